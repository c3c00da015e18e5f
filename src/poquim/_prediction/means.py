"""Estimated marginal means, and their comparisons in pairs. See "Marginal means"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array, slices
from poquim._common.errors import PoquimError, warn
from poquim._common.memory import check_memory
from poquim._common.phrases import listing
from poquim._design.contrasts.reference_grid import GRID_COPIES, Grid
from poquim._formula.left_side import BackTransform
from poquim._inference.analysis import Analysis
from poquim._inference.summaries.tidy import COLUMNS, t_columns
from poquim._prediction.population import averaged, grid_weights
from poquim._prediction.scales import Scale, transformed

MEAN_COLUMNS = ["estimate", "se", "df", "lower", "upper"]
MOST_PAIRS = 200_000
# Each pair's tail takes a few hundred numbers, so this many are found at once.
PAIRS_AT_ONCE = 2000
_EMPTY = (
    "cannot be estimated, and is NaN: it averages over an empty cell, a combination of levels that "
    "no row has, or needs a dropped column."
)
_SEPARATED = (
    "has no standard error or interval, since it involves separated rows. To average over other "
    "levels only, choose them with at."
)


@dataclass(frozen=True, eq=False)
class _Estimates:
    """Finite `values` (n,), with their gradients in the columns of X, `rows` (columns, n).

    Means over the population also have gradients `in_sigma` (n, J).
    """

    values: Array
    rows: Array
    in_sigma: Array | None = None

    def differences(self, a: Array, b: Array) -> "_Estimates":
        """The estimates at the places a less those at the places b."""
        in_sigma = None if self.in_sigma is None else self.in_sigma[a] - self.in_sigma[b]
        return _Estimates(
            self.values[a] - self.values[b], self.rows[:, a] - self.rows[:, b], in_sigma
        )

    def chained(self, values: Array, slopes: Array) -> "_Estimates":
        """A function of each estimate, which has these `values` and `slopes` (n,)."""
        in_sigma = None if self.in_sigma is None else self.in_sigma * slopes[:, None]
        return _Estimates(values, self.rows * slopes, in_sigma)

    def in_beta(self, analysis: Analysis) -> Array:
        """The gradients (n, p) in the solver's β."""
        return np.asarray(self.rows[analysis.design.fixed.kept].T @ analysis.to_coefficients)

    def limiting(self, analysis: Analysis) -> Array:
        """The values (n,), with ±∞ or NaN for any that separation leaves no estimate."""
        return np.asarray(self.values + analysis.separation.ends(self.in_beta(analysis)))


def mean_table(
    analysis: Analysis, grid: Grid, level: float, cov: str, scale: Scale
) -> pd.DataFrame:
    """The table of the grid's means, whose limits are found before they are transformed back."""
    means = _means(analysis, grid, scale)
    numbers = _t_table(analysis, means, means.limiting(analysis), level, cov)[MEAN_COLUMNS]
    return _labelled(analysis, means, grid.labels, transformed(numbers, scale.back), "mean")


def pair_table(
    analysis: Analysis, grid: Grid, level: float, cov: str, scale: Scale, factors: int
) -> pd.DataFrame:
    """Each cell of the first `factors` against each later one, within each cell of the others.

    Where the way back turns a difference into a ratio, that is given. Otherwise the differences
    are those of the back-transformed means, by the delta method.
    """
    cells, by = grid.labels.iloc[:, :factors], grid.labels.iloc[:, factors:]
    a, b, family = _pairs(cells, by)
    check_memory(
        8 * GRID_COPIES * len(a) * len(grid.rows),
        f"{len(a):,} pairs",
        "Choose some levels with at.",
    )
    means, back = _means(analysis, grid, scale), scale.back
    if back.is_outside(means.values)[analysis.design.fixed.estimable(grid.rows)].any():
        raise PoquimError(
            "Some of these means lie where the transformed response cannot, as a root cannot below "
            "zero. Compare them on the formula's own scale."
        )
    if back.ratio is None and back.steps:
        slopes = np.nan_to_num(back(means.values)[1], posinf=0.0, neginf=0.0)
        differences = means.chained(back(means.limiting(analysis))[0], slopes).differences(a, b)
        values = differences.values
    else:
        differences = means.differences(a, b)
        values = differences.limiting(analysis)
    numbers = _t_table(analysis, differences, values, level, cov)
    numbers = _with_tukey(numbers, a, b, family, level)
    contrast = "difference"
    if back.ratio is not None:
        contrast, multiple = back.ratio
        numbers = transformed(numbers, BackTransform.exponential(multiple))
    if back.steps:
        numbers = numbers.assign(contrast=contrast)
    names = cells.iloc[:, 0] if factors == 1 else cells.map(str).agg(":".join, axis=1)
    pairs = pd.DataFrame({"a": names.to_numpy()[a], "b": names.to_numpy()[b]})
    within = by.iloc[a].reset_index(drop=True).rename(columns={"a": "a_", "b": "b_"})
    return _labelled(analysis, differences, pd.concat([pairs, within], axis=1), numbers, contrast)


def _pairs(cells: pd.DataFrame, by: pd.DataFrame) -> tuple[Array, Array, Array]:
    """The places a < b (n,) of each pair of cells that agree in `by`, and that group's number."""
    starts = np.flatnonzero(~by.duplicated()) if by.shape[1] else np.zeros(1, dtype=int)
    sizes = np.diff(starts, append=len(cells))
    if not 0 < (count := int(sizes @ (sizes - 1)) // 2) <= MOST_PAIRS:
        raise PoquimError(
            f"{listing(cells.columns)} has up to {sizes.max():,} level(s) here, which make "
            f"{count:,} pairs. There must be from 1 to {MOST_PAIRS:,}: choose the levels with at."
        )
    within = [
        start + np.array(np.triu_indices(n, 1)) for start, n in zip(starts, sizes, strict=True)
    ]
    a, b = np.hstack(within)
    return a, b, np.searchsorted(starts, a, side="right")


def _with_tukey(
    numbers: pd.DataFrame, a: Array, b: Array, family: Array, level: float
) -> pd.DataFrame:
    """The differences' table, with limits and p-values that have Tukey's adjustment by `family`."""
    from poquim._inference.coefficients.tukey import Tukey  # Its imports are slow.

    estimate, se, degrees = (numbers[name].to_numpy() for name in ("estimate", "se", "df"))
    half, tails = np.full((2, len(a)), np.nan)
    # A mean that cannot be compared is no part of its family.
    compared = np.flatnonzero(se > 0)
    members = np.unique(np.append(a[compared], b[compared]), return_index=True)[1]
    sizes = np.bincount(np.tile(family[compared], 2)[members])[family[compared]]
    for size in np.unique(sizes).tolist():
        law, alike = Tukey(size), compared[sizes == size]
        for some in (alike[part] for part in slices(len(alike), PAIRS_AT_ONCE)):
            half[some] = law.critical(level, degrees[some]) * se[some]
            tails[some] = law.tail(estimate[some] / se[some], degrees[some])
    return numbers[MEAN_COLUMNS].assign(lower=estimate - half, upper=estimate + half, p_value=tails)


def _means(analysis: Analysis, grid: Grid, scale: Scale) -> _Estimates:
    """The grid's means on the scale of the effects, averaged over them if the `scale` does that."""
    coefficients = analysis.parameters[: analysis.rank]
    means = _Estimates(
        grid.offset + coefficients @ grid.rows[analysis.design.fixed.kept], grid.rows
    )
    if not scale.averages:
        return means
    found = averaged(analysis, means.values, grid_weights(analysis, means.in_beta(analysis).T))
    return _Estimates(found.values, grid.rows * found.in_eta, found.in_sigma)


def _t_table(
    analysis: Analysis, estimates: _Estimates, values: Array, level: float, cov: str
) -> pd.DataFrame:
    """The t table of the `estimates`, shown with these `values` (n,), where they are estimable."""
    combinations, rows = analysis.combinations(cov), estimates.in_beta(analysis)
    if estimates.in_sigma is None:
        errors = combinations.errors(rows)
    else:
        errors = combinations.joint_errors(rows, estimates.in_sigma)
    numbers = t_columns(values, errors.se, errors.degrees, level)
    numbers[~analysis.design.fixed.estimable(estimates.rows)] = np.nan
    return pd.DataFrame(numbers, columns=COLUMNS)


def _labelled(
    analysis: Analysis,
    estimates: _Estimates,
    labels: pd.DataFrame,
    numbers: pd.DataFrame,
    noun: str,
) -> pd.DataFrame:
    """The labels beside the numbers, with a warning that names each row that has no estimate."""
    empty = ~analysis.design.fixed.estimable(estimates.rows)
    separated = analysis.separation.is_undetermined(estimates.in_beta(analysis)) & ~empty
    for lost, why in ((empty, _EMPTY), (separated, _SEPARATED)):
        if lost.any():
            names = (", ".join(map(str, row)) for row in labels[lost].itertuples(index=False))
            warn(f"The {noun} for {listing(names)} {why}")
    # A factor that is named like one of the results gives way.
    return pd.concat([labels.rename(columns={n: f"{n}_" for n in numbers}), numbers], axis=1)
