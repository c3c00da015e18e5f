"""Maximise the Gaussian likelihood, with or without constraints."""
