"""Data and checks that several test files use."""
