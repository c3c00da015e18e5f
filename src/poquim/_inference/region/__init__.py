"""The region round the estimate, and a quantity's range over it."""
