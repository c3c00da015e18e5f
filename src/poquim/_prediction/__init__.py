"""Effects, predictions with their errors, marginal means and diagnostics."""
