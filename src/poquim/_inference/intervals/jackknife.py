"""The delete-group jackknife of Arvesen (1969), as in section 6.1 of Jiang (2005)."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import remembered
from poquim._common.partitions import enclosing
from poquim._common.progress import track
from poquim._design.term import Term
from poquim._estimation.maximise import maximise
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value, upper_tail
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.parser import is_hypothesis
from poquim._quantities.quantity import Quantity
from poquim._quantities.ranges import value_range
from poquim._solver import Structure


@dataclass(frozen=True)
class JackknifeResult:
    """The result of `Fit.jackknife`. For an equation, it describes the left side.

    Attributes
    ----------
    quantity : str
        The quantity or the equation, as it was given.
    estimate : float
        The estimate, corrected for bias.
    se : float
        Its standard error.
    lower : float
        The lower limit, from Student's t.
    upper : float
        The upper limit.
    df : int
        The degrees of freedom: one less than the number of groups.
    statistic : float
        For an equation, its t statistic, and otherwise NaN.
    p_value : float
        For an equation, its two-sided p-value, and otherwise NaN.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
    >>> fit.jackknife("icc(Subject)").df
    17
    """

    quantity: str
    estimate: float
    se: float
    lower: float
    upper: float
    df: int
    statistic: float
    p_value: float


def jackknife(analysis: Analysis, text: str, level: float) -> JackknifeResult:
    """The jackknife's estimate and interval for a quantity, and its test if `text` is an equation.

    The balanced one-way model has a closed form on the paper's scale. Any other is refitted without
    each top-level group in turn.
    """
    catalogue = analysis.catalogue
    quantity, null = _subject(catalogue, text)
    top = _top_level(catalogue)
    critical = critical_value(level, top.levels - 1)
    if scale := _paper_scale(catalogue, quantity, null):
        centre, se = _pseudo_values(*_mean_square_ratios(analysis.point.working.response, top))
        statistic = (centre - scale.null) / se * scale.direction
        lower, upper = sorted(scale.back(centre + side * critical * se) for side in (-1, 1))
        inside = max(centre, 1e-5)
        se *= abs(scale.back(inside + 1e-6) - scale.back(inside - 1e-6)) / 2e-6
        estimate = scale.back(centre)
    else:
        refits = (_without(analysis, top, group) for group in track(range(top.levels), "Jackknife"))
        values = np.array([_value(each, quantity) for each in chain([analysis], refits)])
        if not np.isfinite(values).all():
            raise PoquimError(
                f"'{quantity.text}' is undefined in a refit, where a variance is zero, or a "
                "shape or a coefficient is infinite."
            )
        estimate, se = _pseudo_values(values[0], values[1:])
        if not se > 0:
            warn(
                f"Every refit gives the same '{quantity.text}', so the jackknife has no standard "
                "error."
            )
            se = np.nan
        statistic = np.nan if null is None else (estimate - null) / se
        lower, upper = estimate - critical * se, estimate + critical * se
    estimate, lower, upper = np.clip(
        [estimate, lower, upper], *value_range(catalogue, quantity)
    ).tolist()
    p_value = 2 * float(upper_tail(abs(statistic), top.levels - 1))
    return JackknifeResult(
        text, estimate, float(se), lower, upper, top.levels - 1, float(statistic), p_value
    )


@remembered
def _subject(catalogue: Catalogue, text: str) -> tuple[Quantity, float | None]:
    """The quantity that the text names, and its value under the hypothesis or else None."""
    if not is_hypothesis(text, catalogue.vocabulary):
        return catalogue.quantity(text), None
    equation, *others = catalogue.equations(text)
    if others:
        raise PoquimError(f"The jackknife tests one constraint, and '{text}' has several.")
    if equation.right.uses:
        return equation.difference, 0.0
    return equation.left, equation.right.number(catalogue.generic)


def _pseudo_values(whole: float, left_out: Array) -> tuple[float, float]:
    """The mean of the pseudo-values and its standard error.

    They come from the estimate on the `whole` data, and those (groups,) with each group `left_out`.
    """
    count = len(left_out)
    pseudo = count * whole - (count - 1) * left_out
    return float(pseudo.mean()), float(pseudo.std(ddof=1) / np.sqrt(count))


@remembered
def _top_level(catalogue: Catalogue) -> Term:
    """The term whose levels hold all the others', and so are independent. Refused if none does."""
    terms = catalogue.structure.factors.values()
    top = min(terms, key=lambda term: term.levels)
    for term in terms:
        if not term.is_factor:
            raise PoquimError(
                "The jackknife needs independent groups, but rows share the effects of "
                f"'{term.group}' across groups. Use confint or test."
            )
    for term in terms:
        if enclosing(term.codes, term.levels, top.codes) is None:
            raise PoquimError(
                f"The jackknife needs independent groups, but '{term.group}' and '{top.group}' are "
                "crossed, so deleting a level of one changes the other's. Use confint or test."
            )
    if top.levels < 3:
        raise PoquimError(
            f"The jackknife needs at least 3 groups, and '{top.group}' has {top.levels}."
        )
    return top


class _PaperScale:
    """The paper's θ = log(1 + nγ) for groups of n rows, as a scale for a function of γ.

    Its estimate in the balanced one-way model is log(MSA / MSE). `direction` is the sign of the
    quantity's slope in θ, and `null` is θ under the hypothesis, or NaN.
    """

    def __init__(self, quantity: Quantity, term: Term, weight: float, null: float | None) -> None:
        self.quantity, self.size, self.weight = quantity, term.sizes[0], weight
        self.direction, self.null = np.sign(self.back(1.0) - self.back(0.5)), np.nan
        if null is not None:
            if not (self.back(0.0) - null) * (self.back(60.0) - null) <= 0:
                raise PoquimError(f"No variances give '{quantity.text}' the value {null:g}.")
            from scipy.optimize import brentq  # Slow to import, and needed only here.

            self.null = brentq(lambda theta: self.back(theta) - null, 0.0, 60.0, xtol=1e-14)

    def back(self, theta: float) -> float:
        """The quantity's value at this θ."""
        ratio = max(np.expm1(theta), 0.0) / self.size
        return self.quantity.number(np.array([0.0, self.weight, ratio]))


@remembered
def _paper_scale(
    catalogue: Catalogue, quantity: Quantity, null: float | None
) -> _PaperScale | None:
    """The paper's scale for a quantity, or None where it does not apply.

    The model must be the balanced one-way one, and the quantity a monotone function of γ alone.
    """
    design = catalogue.design
    if len(design.terms) != 1 or not design.residual.is_homogeneous:
        return None
    term, constant = design.terms[0], design.fixed.constant and catalogue.rank == 1
    if not (constant and term.plain and catalogue.on_components(quantity)) or np.ptp(term.sizes):
        return None
    points = np.array([[0.0, 1.0, gamma] for gamma in (0.01, 0.3, 1.1, 3.0, 100.0)])
    values, doubled = (np.array([quantity.number(c * point) for point in points]) for c in (1, 2))
    steps = np.diff(values)
    if not (np.allclose(values, doubled, rtol=1e-10, atol=0.0) and (steps * steps[0] > 0).all()):
        return None
    return _PaperScale(quantity, term, design.residual.mean_weight, null)


def _mean_square_ratios(y: Array, term: Term) -> tuple[float, Array]:
    """log(MSA / MSE) of a balanced one-way y (N,), for all groups and without each, (groups,)."""
    m, n = term.levels, len(y) // term.levels
    means = np.bincount(term.codes, y) / n
    within = np.bincount(term.codes, (y - means[term.codes]) ** 2)
    between = n * (means - means.mean()) ** 2
    among = np.append(between.sum() / (m - 1), (between.sum() - between * m / (m - 1)) / (m - 2))
    error = np.append(within.sum() / m, (within.sum() - within) / (m - 1)) / (n - 1)
    if min(among.min(), error.min()) < 1e-14:
        raise PoquimError(
            "The jackknife is undefined: a mean square is zero once a group is deleted."
        )
    logs = np.log(among / error)
    return float(logs[0]), logs[1:]


def _value(analysis: Analysis, quantity: Quantity) -> float:
    """The quantity's estimate, or NaN if separation leaves it none."""
    return np.nan if analysis.is_undetermined(quantity) else quantity.number(analysis.parameters)


def _without(analysis: Analysis, top: Term, group: int) -> Analysis:
    """The analysis refitted without one level, `group`, of the top factor."""
    likelihood, keep = analysis.point.likelihood, top.codes != group
    x = likelihood.structure.x[:, keep]
    if np.linalg.eigvalsh(x @ x.T).min(initial=np.inf) < 1e-10 * len(keep):
        raise PoquimError(
            f"The jackknife cannot refit: a fixed effect rests on a single level of '{top.group}'."
        )
    terms = []
    for term in analysis.design.terms:
        used, codes = np.unique(term.codes[keep], return_inverse=True)
        terms.append(replace(term, levels=len(used), codes=codes, values=term.values[:, keep]))
    if lost := analysis.design.residual.lost_without(keep):
        raise PoquimError(
            f"The jackknife cannot refit: {lost} rests on a single level of '{top.group}'."
        )
    residual = analysis.design.residual.subset(keep)
    refit = maximise(likelihood.on_rows(Structure(x, terms, residual), keep))
    if not refit.converged:
        warn(
            f"A refit without one level of '{top.group}' did not converge; the jackknife is not "
            f"reliable. {refit.record.failure()}"
        )
    return analysis.moved_to(refit)
