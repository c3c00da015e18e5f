"""The normal-theory, paper and robust covariances of the estimates."""
