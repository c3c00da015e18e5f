"""Predicted random effects, predictions, and the shape of each term's law."""

import numpy as np
import pandas as pd

from poquim._arrays import Array, pack
from poquim._covariance.robust import Robust
from poquim._design.coding import recode
from poquim._design.from_formula import Recipe
from poquim._errors import PoquimError
from poquim._inference.analysis import Analysis
from poquim._reading.table import Table


def term_effects(analysis: Analysis, t: int) -> Array:
    """The best linear predictions (k, L) of term t's effects, in the user's units."""
    point, transform = analysis.point, analysis.design.terms[t - 1].transform
    covariance = point.layout.matrices(point.sigma)[t]
    out: Array = analysis.response.unit * transform @ covariance @ point.scores(t)
    return out


def effect_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """For each grouping factor: its effects by level, and then their conditional deviations."""
    design = analysis.design
    columns: dict[str, tuple[dict[str, pd.Series], dict[str, pd.Series]]] = {}
    for t, (term, grouping) in enumerate(zip(design.terms, design.groupings, strict=True), 1):
        index, order = grouping.index()
        covariances = analysis.point.conditional_covariances(t)
        variances = np.einsum("ab,bcl,ac->al", term.transform, covariances, term.transform)
        deviations = analysis.response.unit * np.sqrt(np.maximum(variances, 0.0))
        effects, spreads = columns.setdefault(term.group, ({}, {}))
        for name, effect, deviation in zip(
            term.effects, term_effects(analysis, t), deviations, strict=True
        ):
            effects[name] = pd.Series(effect[order], index)
            spreads[f"sd({name})"] = pd.Series(deviation[order], index)
    return {group: pd.DataFrame(effects | spreads) for group, (effects, spreads) in columns.items()}


def residuals(analysis: Analysis) -> Array:
    out: Array = analysis.point.scores(0)[0] * analysis.point.scale * analysis.response.unit
    roots = analysis.design.weights.roots
    return out if roots is None else out / roots


def fixed_part(analysis: Analysis) -> Array:
    response, roots = analysis.response, analysis.design.weights.roots
    beta = response.least_squares + response.unit * analysis.point.beta
    out: Array = beta @ analysis.design.fixed.columns
    return out if roots is None else out / roots


def standardised(analysis: Analysis) -> dict[str, Array]:
    """Each effect's decorrelated residuals over their standard deviations, by variance name."""
    out, point = {}, analysis.point
    variances = iter(c for c in analysis.design.components if c.is_variance)
    for t, transform in enumerate([np.eye(1), *(term.transform for term in analysis.design.terms)]):
        covariance = point.layout.matrices(point.sigma)[t]
        # Along each predicted effect; where its variance is zero, along its column instead.
        for along, column in zip(transform @ covariance, np.linalg.inv(transform).T, strict=True):
            along = along if along.any() else column
            spread = np.einsum("a,abl,b->l", along, point.precision(t), along)
            informed = spread > 1e-10 * spread.max()
            scores = (along @ point.scores(t))[informed]
            out[next(variances).subject] = scores / np.sqrt(spread[informed])
    return out


def moments(analysis: Analysis, skewness: bool = True) -> pd.DataFrame:
    robust, point = analysis.covariance("robust"), analysis.point
    assert isinstance(robust, Robust)
    rows = []
    for t, transform in enumerate([np.eye(1), *(term.transform for term in analysis.design.terms)]):
        for along in transform / np.abs(transform).max(axis=1, keepdims=True):
            square = pack(np.outer(along, along))
            variance = float(square @ point.sigma[point.layout.slices[t]])
            variance = variance if variance > 1e-14 * point.scale else np.nan
            third = along @ robust.third_cumulants[t] @ square if skewness else np.nan
            rows.append(
                (third / variance**1.5, square @ robust.fourth_cumulants[t] @ square / variance**2)
            )
    index = pd.Index([c.subject for c in analysis.design.components if c.is_variance], name="term")
    return pd.DataFrame(rows, index=index, columns=["skewness", "kurtosis"])


def predict(
    analysis: Analysis, recipe: Recipe, table: Table, new_groups: str, random: bool
) -> Array:
    design = analysis.design
    out: Array = (
        analysis.parameters[: analysis.rank] @ recode(recipe.fixed, table)[design.fixed.kept]
    )
    for offset in recipe.offsets:
        out += recode(offset, table)[0]
    for t, (coding, chosen) in enumerate(recipe.terms if random else (), 1):
        grouping = design.groupings[t - 1]
        levels, missing = grouping.locate(table)
        unseen = (levels < 0) & ~missing
        if unseen.any() and new_groups == "error":
            row = int(unseen.argmax())
            label = ":".join(
                repr(table.raw(name).iloc[row : row + 1].tolist()[0]) for name in grouping.columns
            )
            raise PoquimError(
                f"'{':'.join(grouping.columns)}' has the new level {label} in {table.where(row)}. "
                'Pass new_groups="zero" to give new levels an effect of zero.'
            )
        effects = np.where(levels < 0, 0.0, term_effects(analysis, t)[:, levels])
        out += np.where(missing, np.nan, (recode(coding, table)[chosen] * effects).sum(axis=0))
    return out
