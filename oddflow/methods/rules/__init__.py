"""Nodes that work by the expressions in a flow."""
