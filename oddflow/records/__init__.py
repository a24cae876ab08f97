"""The records that flow between nodes."""
