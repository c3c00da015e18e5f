"""Estimated marginal means, and their comparisons in pairs. See "Marginal means"."""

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
from poquim._prediction.scales import transformed

MEAN_COLUMNS = ["estimate", "se", "df", "lower", "upper"]
MOST_PAIRS = 200_000
# Each pair's tail takes a few hundred numbers, so this many are found at once.
PAIRS_AT_ONCE = 2000


def mean_table(
    analysis: Analysis, grid: Grid, level: float, cov: str, back: BackTransform
) -> pd.DataFrame:
    """The table of the grid's marginal means, with their errors and limits, transformed `back`."""
    estimates = _estimates(analysis, grid.rows, grid.offset)
    numbers = _t_table(analysis, grid.rows, estimates, level, cov)[MEAN_COLUMNS]
    return _labelled(grid.labels, transformed(numbers, back), "mean")


def pair_table(
    analysis: Analysis, grid: Grid, level: float, cov: str, back: BackTransform, factors: int
) -> pd.DataFrame:
    """Each cell of the first `factors` against each later one, within each cell of the others.

    Where the way `back` turns a difference into a ratio, that is given. Otherwise the differences
    are those of the back-transformed means, by the delta method.
    """
    cells, by = grid.labels.iloc[:, :factors], grid.labels.iloc[:, factors:]
    a, b, family = _pairs(cells, by)
    check_memory(
        8 * GRID_COPIES * len(a) * len(grid.rows),
        f"{len(a):,} pairs",
        "Choose some levels with at.",
    )
    means, rows = _estimates(analysis, grid.rows, grid.offset), grid.rows
    if back.is_outside(means[analysis.design.fixed.estimable(rows)]).any():
        raise PoquimError(
            "Some of these means lie where the transformed response cannot, as a root cannot below "
            "zero. Compare them on the formula's own scale."
        )
    if back.ratio is None:
        means, slopes = back(means)
        rows = rows * np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    numbers = _t_table(analysis, rows[:, a] - rows[:, b], means[a] - means[b], level, cov)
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
    return _labelled(pd.concat([pairs, within], axis=1), numbers, contrast)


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


def _estimates(analysis: Analysis, rows: Array, offset: Array) -> Array:
    """The combinations `rows` (columns of X, n) of the coefficients, plus the `offset`."""
    out: Array = offset + analysis.parameters[: analysis.rank] @ rows[analysis.design.fixed.kept]
    return out


def _t_table(
    analysis: Analysis, rows: Array, estimates: Array, level: float, cov: str
) -> pd.DataFrame:
    """The t table of `estimates` whose gradients are `rows` (columns of X, n), where estimable."""
    basis = analysis.design.fixed
    errors = analysis.combinations(cov).errors(rows[basis.kept].T @ analysis.to_coefficients)
    numbers = t_columns(estimates, errors.se, errors.degrees, level)
    numbers[~basis.estimable(rows)] = np.nan
    return pd.DataFrame(numbers, columns=COLUMNS)


def _labelled(labels: pd.DataFrame, numbers: pd.DataFrame, noun: str) -> pd.DataFrame:
    """The labels beside the numbers, with a warning that names each row that is NaN."""
    if (lost := numbers["estimate"].isna()).any():
        names = (", ".join(map(str, row)) for row in labels[lost].itertuples(index=False))
        warn(
            f"The {noun} for {listing(names)} cannot be estimated, and is NaN: it averages over an "
            "empty cell, a combination of levels that no row has, or needs a dropped column."
        )
    # A factor that is named like one of the results gives way.
    return pd.concat([labels.rename(columns={n: f"{n}_" for n in numbers}), numbers], axis=1)
