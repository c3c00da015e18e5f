"""Estimated marginal means, and their differences in pairs."""

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.phrases import listing
from poquim._design.contrasts.reference_grid import Grid
from poquim._inference.analysis import Analysis
from poquim._inference.summaries.tidy import COLUMNS, t_columns

MEAN_COLUMNS = ["estimate", "se", "df", "lower", "upper"]
MOST_PAIRS = 200_000


def mean_table(analysis: Analysis, grid: Grid, level: float, cov: str) -> pd.DataFrame:
    """The table of the grid's marginal means, with their errors and limits."""
    numbers = _estimated(analysis, grid.rows, grid.offset, level, cov)
    return _labelled(grid.labels, numbers[MEAN_COLUMNS], "mean")


def pair_table(analysis: Analysis, grid: Grid, level: float, cov: str) -> pd.DataFrame:
    """Each level less each later one, with Tukey's adjustment within each level of `by`."""
    from poquim._inference.coefficients.tukey import (
        Tukey,  # Its imports are slow, and needed only here.
    )

    factor, *by = grid.labels.columns
    size = grid.labels[factor].nunique()
    if not 0 < (count := len(grid.labels) * (size - 1) // 2) <= MOST_PAIRS:
        raise PoquimError(
            f"'{factor}' has {size:,} level(s) here, which make {count:,} pairs. There must be "
            f"from 1 to {MOST_PAIRS:,}: choose the levels with at."
        )
    starts = np.arange(0, len(grid.labels), size)[:, None]
    a, b = ((starts + places).ravel() for places in np.triu_indices(size, 1))
    rows, offset = grid.rows[:, a] - grid.rows[:, b], grid.offset[a] - grid.offset[b]
    numbers = _estimated(analysis, rows, offset, level, cov)
    estimate, se, degrees = (numbers[name].to_numpy() for name in ("estimate", "se", "df"))
    half, tails = np.full((2, count), np.nan)
    for family in np.arange(count).reshape(len(starts), -1):
        # A mean that cannot be compared is no part of the family.
        if len(family := family[se[family] > 0]):
            law = Tukey(len(np.union1d(a[family], b[family])))
            half[family] = law.critical(level, degrees[family]) * se[family]
            tails[family] = law.tail(estimate[family] / se[family], degrees[family])
    numbers = numbers[MEAN_COLUMNS].assign(
        lower=estimate - half, upper=estimate + half, p_value=tails
    )
    levels = grid.labels[factor].to_numpy()
    pairs = pd.DataFrame({"a": levels[a], "b": levels[b]})
    within = grid.labels[by].iloc[a].reset_index(drop=True).rename(columns={"a": "a_", "b": "b_"})
    return _labelled(pd.concat([pairs, within], axis=1), numbers, "difference")


def _estimated(
    analysis: Analysis, rows: Array, offset: Array, level: float, cov: str
) -> pd.DataFrame:
    """The t table of the combinations `rows` (columns of X, n) plus `offset`, where estimable."""
    basis = analysis.design.fixed
    kept = rows[basis.kept].T
    errors = analysis.combinations(cov).errors(kept @ analysis.to_coefficients)
    estimates = offset + kept @ analysis.parameters[: analysis.rank]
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
