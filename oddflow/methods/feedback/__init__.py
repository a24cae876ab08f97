"""What `incidents` does with commands from people: it learns from false alarms, and keeps muted sensors quiet."""
