"""The linear mixed model, by REML or ML. It is its own working model."""
