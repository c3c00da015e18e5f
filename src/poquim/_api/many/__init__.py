"""`fit_many`: many responses on one design."""
