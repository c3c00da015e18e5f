"""The predicted random effects, with their errors."""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._design.groups import Relatives
from poquim._inference.analysis import Analysis
from poquim._prediction.targets import member_loadings


def effect_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """For each grouping factor: its effects by level, and then their errors, kind by kind."""
    design, columns = analysis.design, dict[str, dict[str, dict[str, pd.Series]]]()
    for t, term in design.numbered.items():
        (index, order), kinds = design.grouping(t).index(), columns.setdefault(term.group, {})
        for pattern, values in _columns(analysis, t).items():
            for name, row in zip(term.effects, values, strict=True):
                kinds.setdefault(pattern, {})[pattern.format(name)] = pd.Series(row[order], index)
    return {
        group: pd.DataFrame({name: each for kind in kinds.values() for name, each in kind.items()})
        for group, kinds in columns.items()
    }


def _columns(analysis: Analysis, t: int) -> dict[str, Array]:
    """Arrays (k, levels) in the user's units, by the pattern of their columns' names."""
    point, relatives = analysis.point, analysis.design.grouping(t).relatives
    transform = analysis.units.unit * analysis.design.transform(t)
    if relatives is None:
        variances = np.einsum(
            "ab,bcl,ac->al", transform, point.working.conditional_covariances(t), transform
        )
        return {
            "{}": transform @ point.working.effects(t),
            "sd({})": np.sqrt(np.maximum(variances, 0.0)),
        }
    effects, conditional, errors = _related(analysis, t, relatives)
    whole = relatives.diagonal * point.layout.matrix(point.sigma, t)[0]
    unexplained = np.divide(errors, whole, out=np.ones_like(errors), where=whole > 0)
    return {
        "{}": transform * effects,
        "sd({})": np.abs(transform) * np.sqrt(np.maximum(conditional, 0.0)),
        "pev({})": transform**2 * errors,
        "accuracy({})": np.sqrt(np.maximum(1 - unexplained, 0.0))[None],
    }


def _related(analysis: Analysis, t: int, relatives: Relatives) -> tuple[Array, Array, Array]:
    """Each member's effect, its conditional variance and its prediction error variance."""
    point = analysis.point
    if relatives.loadings is None:
        variances = (
            point.working.conditional_covariances(t)[0, 0],
            point.working.error_covariances(t)[0, 0],
        )
        return point.working.effects(t)[0], *variances
    loadings, rest = member_loadings(relatives, np.arange(len(relatives.ids)))
    variance, fixed = (
        point.layout.matrix(point.sigma, t)[0, 0],
        loadings @ point.working.effects_of_x(t)[:, 0].T,
    )
    conditional = (point.working.conditional_variances({t: loadings}) + rest * variance) * (
        variance > 0
    )
    errors = conditional + np.vecdot(fixed @ point.beta_covariance, fixed)
    return loadings @ point.working.effects(t)[0], conditional, errors
