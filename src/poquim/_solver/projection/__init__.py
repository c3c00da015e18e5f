"""Entries of P, and derivatives in σ, from the factored equations."""
