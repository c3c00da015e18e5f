"""Estimators of the covariance of the estimates, as peers of one protocol."""
