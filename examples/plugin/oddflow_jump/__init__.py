"""An example of a node type for oddflow."""
