"""New random effects, drawn as the model has them."""

import numpy as np

from poquim._common.arrays import Array
from poquim._solver import Structure


def drawn_effects(structure: Structure, sigma: Array, rng: np.random.Generator) -> Array:
    """Zα (N,) for normal effects with the covariances in σ (J,)."""
    from scipy.sparse.linalg import spsolve_triangular  # Slow to import, and seldom needed.

    effects = {}
    for t, term in structure.terms.items():
        values, axes = np.linalg.eigh(structure.layout.matrix(sigma, t))
        root = axes * np.sqrt(np.abs(values))
        effects[t] = root @ rng.standard_normal((term.width, term.levels))
        if term.mendelian is not None:
            effects[t] = spsolve_triangular(term.mendelian, effects[t].T, lower=True).T
    return structure.on_rows(effects)
