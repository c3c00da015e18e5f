"""The structures that the residual's covariance R can have."""
