"""The contract between a node and the runtime."""
