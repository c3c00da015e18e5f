"""Everything that a summary shows, as plain values for text, HTML and JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from poquim._common.arrays import Array
from poquim._covariance.protocol import Estimator
from poquim._inference.hypotheses.testing import TestResult
from poquim._inference.summaries.exactness import Exactness
from poquim._likelihood import Method


@dataclass(frozen=True, slots=True)
class Interval:
    """`edges` names the limits, "lower" or "upper", that are the end of the quantity's range."""

    estimate: float
    se: float
    lower: float
    upper: float
    edges: tuple[str, ...] = ()


@dataclass(frozen=True)
class ComponentRow:
    """`share` is NaN where it is not defined."""

    interval: Interval
    normal_se: float
    share: float
    levels: int


@dataclass(frozen=True, eq=False)
class CovarianceMatrix:
    """The covariances `values` (k, k) of some `labels`, with NaN for any that is not estimable.

    It stands for the components in `covariances`, which a summary then leaves out of its table.
    """

    title: str
    labels: list[str]
    values: Array
    covariances: set[str]
    why_missing: str


@dataclass(frozen=True, eq=False)
class Findings:
    """`estimator` is the one that serves on this design. Fields with defaults are on request."""

    formula: str
    title: str
    method: Method
    # Such as "linear mixed model".
    model_name: str
    estimator: type[Estimator]
    level: float
    nobs: int
    omitted: int
    # The names of any traits, and the number of the data's rows that are used.
    traits: tuple[str, ...]
    records: int
    converged: bool
    loglik: float
    aic: float
    bic: float
    # How exact an iterative fit is, or None for an exact one.
    exactness: Exactness | None
    components: dict[str, ComponentRow]
    correlations: dict[str, float]
    matrices: list[CovarianceMatrix]
    coefficients: dict[str, dict[str, float]]
    quantities: dict[str, Interval]
    heterogeneity: dict[str, float] | None
    notes: list[str]
    cautions: list[str]
    # exp of the coefficients, with their limits, where the link makes those ratios.
    ratios: dict[str, dict[str, float]]
    # How any correlated residuals depend on each other: as the user wrote it, and in words.
    correlation: str | None = None
    dependence: str | None = None
    tests: Sequence[TestResult] = ()
    kurtoses: Mapping[str, float] = field(default_factory=dict)
    anova: pd.DataFrame | None = None
    means: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    pairs: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    predictions: pd.DataFrame | None = None
    # The covariate whose slopes the means are, and words for their scale and the predictions'.
    trend: str | None = None
    mean_scale: str | None = None
    prediction_scale: str | None = None
