"""Factor the covariance of the data at given variances, and read blocks of P from it."""
