"""Everything that a summary shows, gathered once for text, HTML and JSON."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from poquim._design.from_formula import Model
from poquim._inference.analysis import negative_variance
from poquim._inference.cautions import boundary_notes, design_cautions
from poquim._inference.effects import moments
from poquim._inference.hypothesis import TestResult
from poquim._inference.interval import Interval, Intervals
from poquim._inference.tidy import COLUMNS, component_errors, tidy_numbers


@dataclass(frozen=True)
class ComponentRow:
    """`share` and `kurtosis` are NaN where they are not defined."""

    interval: Interval
    normal_se: float
    share: float
    levels: int
    kurtosis: float


@dataclass(frozen=True)
class Findings:
    formula: str
    method: str
    cov: str
    level: float
    nobs: int
    omitted: int
    converged: bool
    loglik: float
    aic: float
    bic: float
    components: dict[str, ComponentRow]
    correlations: dict[str, float]
    coefficients: dict[str, dict[str, float]]
    quantities: dict[str, Interval]
    tests: Sequence[TestResult]
    cautions: list[str]


def gather(
    model: Model,
    intervals: Intervals,
    cautions: Sequence[str],
    cov: str,
    level: float,
    with_limits: bool,
    quantities: Sequence[str],
    tests: Sequence[TestResult],
) -> Findings:
    analysis, design = intervals.analysis, model.design
    names, p, nobs = [c.name for c in design.components], analysis.rank, len(model.response)
    extra = dict(zip(quantities, intervals.of(quantities, level, cov), strict=True))
    numbers = tidy_numbers(analysis, cov, level, [])
    limits = [Interval(estimate, se, np.nan, np.nan) for estimate, se in numbers[p:, :2].tolist()]
    limits = intervals.of(names, level, cov) if with_limits else limits
    estimates, normal = numbers[p:, 0], component_errors(analysis, "gaussian")
    shares = estimates / (np.nan if analysis.vocabulary.no_shares else estimates.sum())
    kurtoses = moments(analysis, skewness=False)["kurtosis"]
    levels = analysis.point.structure.levels
    components = {
        c.name: ComponentRow(
            limits[j], normal[j], shares[j], levels[c.term], kurtoses.get(c.subject, np.nan)
        )
        for j, c in enumerate(design.components)
    }
    correlations = [f"cor({c.subject})" for c in design.components if not c.is_variance]
    every = [
        *cautions,
        *boundary_notes(analysis),
        *design_cautions(analysis, cov),
        *(negative_variance(name) for name, row in components.items() if np.isnan(row.interval.se)),
        *(caution for each in (*limits, *extra.values()) for caution in each.cautions),
    ]
    return Findings(
        model.description,
        "reml" if analysis.point.problem.reml else "ml",
        cov,
        level,
        nobs,
        design.omitted,
        analysis.estimate.converged,
        analysis.loglik,
        analysis.criterion(2.0),
        analysis.criterion(float(np.log(nobs))),
        components,
        {
            name: analysis.vocabulary.quantity(name).number(analysis.parameters)
            for name in correlations
        },
        {
            n: dict(zip(COLUMNS, row, strict=True))
            for n, row in zip(design.fixed_names, numbers[:p].tolist(), strict=True)
        },
        extra,
        tests,
        list(dict.fromkeys(every)),
    )
