"""Flow files: loading, validation, the node registry and the plan of a run."""
