"""The durable outbox, through which a sink reaches receivers without ever holding the flow up."""
