"""Quantities, tests, intervals and the jackknife."""
