"""The plan of the elimination, which is made once for a design."""
