"""cov="robust": observe each cluster's score."""
