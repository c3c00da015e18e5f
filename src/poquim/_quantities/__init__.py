"""Quantities such as icc(g), as functions of the parameters with their gradients."""
