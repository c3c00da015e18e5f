"""The laws that a row can have given the effects, with their links."""
