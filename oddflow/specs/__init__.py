"""The settings of every built-in node type. Nothing heavy is imported here."""
