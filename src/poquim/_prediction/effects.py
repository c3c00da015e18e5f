"""The predicted random effects, with their errors."""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import warn
from poquim._inference.analysis import Analysis
from poquim._prediction.targets import member_loadings
from poquim._solver import MOST_EFFECTS_ERROR, Solution


def effect_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """For each grouping factor: its effects by level, and then their errors, kind by kind."""
    design, columns = analysis.design, dict[str, dict[str, dict[str, pd.Series]]]()
    working = with_close_effects(analysis.point.working)
    for t, term in design.numbered.items():
        (index, order), kinds = design.grouping(t).index(), columns.setdefault(term.group, {})
        for pattern, values in _columns(analysis, working, t).items():
            for name, row in zip(term.effects, values, strict=True):
                kinds.setdefault(pattern, {})[pattern.format(name)] = pd.Series(row[order], index)
    return {
        group: pd.DataFrame({name: each for kind in kinds.values() for name, each in kind.items()})
        for group, kinds in columns.items()
    }


def with_close_effects(working: Solution) -> Solution:
    """The solution with enough probes for single effects, after a caution if there are too few."""
    if (error := working.for_effects.effects_error) > MOST_EFFECTS_ERROR:
        warn(
            f"The errors of single effects and predictions may be off by up to {error:.0%} of "
            "their size, since the iterative solver's probes would take too long to reach "
            f"{MOST_EFFECTS_ERROR:.0%}. The effects and predictions themselves are not affected."
        )
    return working.for_effects


def _columns(analysis: Analysis, working: Solution, t: int) -> dict[str, Array]:
    """Arrays (k, levels) in the user's units, by the pattern of their columns' names."""
    relatives = analysis.design.grouping(t).relatives
    transform = analysis.units.unit * analysis.design.transform(t)
    if relatives is not None and relatives.loadings is not None:
        effects, conditional, errors = _of_members(analysis, working, t, transform)
    else:
        effects = transform @ working.effects(t)
        conditional = _variances(transform, working.conditional_covariances(t))
    out = {"{}": effects, "sd({})": np.sqrt(np.maximum(conditional, 0.0))}
    if relatives is None:
        return out
    if relatives.loadings is None:
        errors = _variances(transform, working.error_covariances(t))
    whole = relatives.diagonal * _variances(transform, working.unit_covariance(t)[..., None])
    unexplained = np.divide(errors, whole, out=np.ones_like(errors), where=whole > 0)
    return out | {"pev({})": errors, "accuracy({})": np.sqrt(np.maximum(1 - unexplained, 0.0))}


def _variances(transform: Array, covariances: Array) -> Array:
    """The variances (k, L) of the user's effects, from the `covariances` (k, k, L) of a term's."""
    return np.asarray(np.einsum("ab,bcl,ac->al", transform, covariances, transform))


def _of_members(analysis: Analysis, working: Solution, t: int, transform: Array) -> Array:
    """A kinship matrix's members' effects, conditional variances and error variances, (3, k, n)."""
    relatives, out = analysis.design.grouping(t).relatives, []
    assert relatives is not None
    members, rest = member_loadings(relatives, np.arange(len(relatives.ids)))
    for along in transform:
        loadings, variance = np.kron(along, members), along @ working.unit_covariance(t) @ along
        conditional = working.conditional_variances({t: loadings}) + rest * variance
        conditional *= variance > 0
        fixed = members @ (along @ working.effects_of_x(t)).T
        errors = conditional + np.vecdot(fixed @ analysis.point.beta_covariance, fixed)
        out.append([members @ (along @ working.effects(t)), conditional, errors])
    return np.swapaxes(out, 0, 1)
