"""The oddflow command."""
