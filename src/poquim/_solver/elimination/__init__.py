"""Factor and solve the mixed-model equations at one σ."""
