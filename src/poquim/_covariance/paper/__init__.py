"""cov="poquim": the estimator of Jiang (2005)."""
