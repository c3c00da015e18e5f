"""Pedigrees and kinship matrices, and the terms that they make."""
