"""Compare fits of one response."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._api.result import Fit
from poquim._common.errors import PoquimError, warn
from poquim._common.memory import within_memory
from poquim._common.progress import working
from poquim._common.threads import blas_threads
from poquim._covariance.choices import check_cov
from poquim._design.contrasts.nesting import nesting, same_fixed_effects
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail
from poquim._inference.from_response import analyse
from poquim._inference.hypotheses.nested_models import nested_p_value
from poquim._inference.summaries.exactness import loglik_cautions
from poquim._likelihood import Method

_COLUMNS = ["parameters", "loglik", "aic", "bic", "statistic", "df", "p_chi2", "p_value"]
# The most error that an iterative fit's probes should leave in a log-likelihood that is compared.
LOGLIK_ERROR = 0.05


@within_memory
def compare(*fits: Fit, cov: str = "robust") -> pd.DataFrame:
    """A table that compares fits of one response, each with the next smaller.

    Nesting is judged from the matrices, not from the formulas. Fits that are not nested get no
    test, and fits of different rows or responses are refused. A Poisson fit is nested in a negative
    binomial one. Other families are compared by AIC, those for counts only with each other.

    Parameters
    ----------
    *fits : Fit
        Two or more fits, in any order.
    cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
        The covariance estimator, as described under `Fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, smallest first, with `parameters`, `loglik`, `aic` and `bic`. Against
        the row above it has the likelihood ratio `statistic`, its `df`, and two p-values. `p_chi2`
        is that of the plain χ² test. `p_value` tests the smaller model's constraints on the larger
        fit, under `cov` and allowing for a boundary. Where the fixed effects differ, all the
        likelihoods are from refits by ML, and the table's `attrs["method"]` says so. If
        any fit has Laplace's approximation, those with quadrature are refitted with it, and
        `attrs["nodes"]` has each row's nodes. An iterative fit's log-likelihood is found to ±0.05.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> small = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
    >>> large = poquim.fit("Reaction ~ Days + (Days | Subject)", data)
    >>> poquim.compare(small, large)[["aic", "statistic", "df", "p_value"]].round(3)
                                             aic  statistic   df  p_value
    model
    Reaction ~ Days + (1 | Subject)     1794.465        NaN  NaN      NaN
    Reaction ~ Days + (Days | Subject)  1755.628     42.837  2.0      0.0
    """
    cov = check_cov(cov)
    _check_comparable(fits)
    ordered = sorted(fits, key=lambda each: len(each._analysis.parameters))
    names = _names(ordered)
    dense_size = max(each._analysis.point.structure.dense_size for each in fits)
    with working("Comparing"), blas_threads(dense_size):
        analyses, method = _on_one_scale(ordered)
        criteria = list(map(_criteria, analyses, names))
        tests = [[np.nan] * 4]
        for i, (small, large) in enumerate(itertools.pairwise(ordered)):
            ratio = 2 * (criteria[i + 1][0] - criteria[i][0])
            tests.append(_tests(small, large, ratio, cov, names[i : i + 2]))
    rows = [
        [len(each._analysis.parameters), *own, *test]
        for each, own, test in zip(ordered, criteria, tests, strict=True)
    ]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), _COLUMNS)
    table.attrs["method"] = method
    if any(nodes := [None if a is None else a.method.facts.get("nodes") for a in analyses]):
        table.attrs["nodes"] = nodes
    return table


def _criteria(analysis: Analysis | None, name: str) -> list[float]:
    """A fit's log-likelihood, AIC and BIC, which are NaN if it has no estimate."""
    if analysis is None:
        return [np.nan] * 3
    *out, error = analysis.criteria_within(LOGLIK_ERROR)
    for caution in loglik_cautions(error, LOGLIK_ERROR, f"The log-likelihood of {name}"):
        warn(caution)
    return out


def _check_comparable(fits: tuple[Fit, ...]) -> None:
    """Refuse anything but two or more fits of the same response on the same rows."""
    if len(fits) < 2 or not all(isinstance(each, Fit) for each in fits):
        raise PoquimError("compare takes two or more fits, as in poquim.compare(small, large).")
    if len({each._model.trait_names for each in fits}) > 1:
        raise PoquimError("The fits must have the same traits in cbind(), in the same order.")
    first = fits[0]._model.response
    for other in (each._model.response for each in fits[1:]):
        if len(other.values) != len(first.values):
            raise PoquimError(
                f"The fits use different rows: {len(first.values):,} and {len(other.values):,}. "
                "If one has missing values, leave those rows out of both."
            )
        if not np.allclose(first.values, other.values, rtol=1e-12, atol=0.0):
            raise PoquimError(
                f"The fits have different responses ('{first.name}' and "
                f"'{other.name}'), or different rows or orders of them, so their "
                "likelihoods cannot be compared."
            )
    families = [each._analysis.method.family for each in fits]
    if len({family is not None and family.is_discrete for family in families}) > 1:
        raise PoquimError(
            "One fit gives the response a density and another gives it chances, so their "
            "likelihoods cannot be compared. Compare families for counts only with each other."
        )
    counts = [each._model.frequencies for each in fits]
    if any(families) and not all(np.array_equal(counts[0], each) for each in counts):
        raise PoquimError(
            "The fits have different trials or weights, so their likelihoods cannot be compared."
        )


def _on_one_scale(fits: list[Fit]) -> tuple[list[Analysis | None], str]:
    """The fits as they are if their likelihoods are comparable, or else refits, and the method."""
    method = fits[0]._analysis.method
    if not any(each._analysis.method.has_coefficients for each in fits) and all(
        same_fixed_effects(fits[0]._model, each._model) for each in fits[1:]
    ):
        return [each._analysis for each in fits], method.name
    methods = [each._analysis.method for each in fits]
    refits = [
        _by(each, own.with_coefficients().beside(methods))
        for each, own in zip(fits, methods, strict=True)
    ]
    return refits, method.with_coefficients().name


def _by(fit: Fit, method: Method) -> Analysis | None:
    """The fit by this method, which may be its own, or None if that has no estimate."""
    if method is fit._analysis.method:
        return fit._analysis
    refit = f"The refit of {fit._model.description} by {method.name.upper()}"
    try:
        analysis = analyse(fit._analysis.catalogue, fit._model.response, method)
    except PoquimError as error:
        warn(f"{refit} failed, so its likelihood is NaN, but p_value does not need it. {error}")
        return None
    if failure := analysis.estimate.record.failure():
        warn(f"{refit} did not converge. {failure}")
    return analysis


def _tests(small: Fit, large: Fit, ratio: float, cov: str, names: list[str]) -> list[float]:
    """The statistic, its degrees of freedom, and the two p-values."""
    count = len(large._analysis.parameters) - len(small._analysis.parameters)
    # The fit may have rotated its terms' columns, and the constraints are on those.
    fitted = replace(large._model, design=large._analysis.design)
    has_family = large._analysis.method.contains(small._analysis.method)
    if (
        not has_family
        or (constraints := nesting(small._model, fitted, small._analysis.point.sigma)) is None
    ):
        warn(
            f"{names[0]} is not nested in {names[1]}, so there is no p-value. Compare them by AIC."
        )
        return [np.nan] * 4
    ratio = float(np.maximum(ratio, 0.0))
    plain = chi_tail(ratio, count) if count else np.nan
    return [
        ratio,
        count,
        plain,
        nested_p_value(large._analysis, constraints, large._use(cov)),
    ]


def _names(fits: list[Fit]) -> list[str]:
    """Each fit's title, with its family or link if those differ, and else its number if need be."""
    names = [each._model.title for each in fits]
    for key, default in (("family", "gaussian"), ("link", "identity")):
        if len(set(own := [each._analysis.method.facts.get(key, default) for each in fits])) > 1:
            names = [f"{name}; {value}" for name, value in zip(names, own, strict=True)]
    return [f"{n} [{i}]" if names.count(n) > 1 else n for i, n in enumerate(names, 1)]
