"""Slow, independent calculations that the tests compare with."""
