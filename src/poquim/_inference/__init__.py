"""Tests and intervals, for components and for combinations of the coefficients."""
