"""Standard errors and F tests for combinations Lβ of the coefficients."""
