"""The errors and cautions that a design gets before it is fitted."""
