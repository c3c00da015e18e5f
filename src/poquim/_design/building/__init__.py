"""Build a model from a formula and a table, or from matrices."""
