"""Genotypes, and the fit of a genomic relationship matrix."""

import numpy as np
import pandas as pd

import poquim


def markers(seed, lines, count):
    """Centred and scaled genotypes (lines, count), and a trait whose heritability is a half."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, 0.4, (lines, count))
    scaled = (calls - calls.mean(axis=0)) / calls.std(axis=0)
    return scaled, scaled @ rng.normal(0, count**-0.5, count) + rng.normal(size=lines)


def genomic_fit(matrix, y, method="reml", fixed="1"):
    data = {"y": y, "line": np.arange(len(y)), "x": np.sin(np.arange(len(y)))}
    related = {"line": pd.DataFrame(matrix)}
    return poquim.fit(f"y ~ {fixed} + (1|line)", data, method, related=related)
