"""A family's likelihood, by Laplace's approximation or quadrature. See "Generalised models"."""
