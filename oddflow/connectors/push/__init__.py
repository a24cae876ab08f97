"""What the sources that are sent their data have in common, and the sinks that send messages."""
