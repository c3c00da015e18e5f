"""The ways in which the residuals of one subject can be correlated."""
