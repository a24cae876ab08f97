"""The runtime: actors on Ray or in one process, and their checkpoints."""
