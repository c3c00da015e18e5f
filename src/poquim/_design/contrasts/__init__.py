"""The rows L of marginal means, type III tests and nested models."""
