"""Maximise any likelihood, with some parameters held or under constraints."""
