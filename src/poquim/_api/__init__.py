"""The public functions and classes: check the arguments, and call the stages."""
