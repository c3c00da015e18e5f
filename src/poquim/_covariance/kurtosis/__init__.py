"""cov="kurtosis": estimate one fourth cumulant for each term."""
