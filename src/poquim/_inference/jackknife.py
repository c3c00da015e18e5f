"""The delete-group jackknife of Arvesen (1969), as in section 6.1 of Jiang (2005)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from poquim._arrays import Array
from poquim._design.term import Term, enclosing
from poquim._errors import PoquimError, warn
from poquim._estimation.maximise import maximise
from poquim._inference.analysis import Analysis
from poquim._inference.quantity import Equation, Quantity
from poquim._inference.ratio import critical_value, upper_tail
from poquim._progress import track
from poquim._solver.structure import Problem, Structure


@dataclass(frozen=True)
class JackknifeResult:
    """The bias-corrected estimate with its interval, from Student's t on `df` degrees of freedom.

    For a hypothesis these describe its left side, and `statistic` is t. Otherwise that is NaN.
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
    equation = None
    if analysis.vocabulary.is_hypothesis(text):
        equation, *others = analysis.vocabulary.equations(text)
        if others:
            raise PoquimError(f"The jackknife tests one constraint, and '{text}' has several.")
        if equation.right.uses:
            equation = Equation(equation.difference, Quantity.of_number(0.0))
    quantity = equation.left if equation else analysis.vocabulary.quantity(text)
    null = equation.right.number(analysis.parameters) if equation else np.nan
    top = _top_level(analysis)
    count = top.levels
    critical = critical_value(level, count - 1)
    if _is_balanced_ratio(analysis, quantity):
        # The paper's scale, θ = log(1 + nγ), on which the estimate is log(MSA / MSE).
        size = analysis.point.structure.rows // count

        def back(theta: float) -> float:
            return quantity.number(analysis.with_sigma(np.array([1.0, np.expm1(theta) / size])))

        centre, se = _pseudo_values(*_mean_square_ratios(analysis.point.problem.y, top))
        if equation and not (back(0.0) - null) * (back(60.0) - null) <= 0:
            raise PoquimError(f"No variances satisfy '{text}'.")
        target = (
            optimize.brentq(lambda t: back(t) - null, 0.0, 60.0, xtol=1e-14) if equation else np.nan
        )
        statistic = (centre - target) / se * np.sign(back(1.0) - back(0.0))
        lower, upper = sorted(back(centre + side * critical * se) for side in (-1, 1))
        inside = max(centre, 1e-5)
        estimate, se = back(centre), se * abs(back(inside + 1e-6) - back(inside - 1e-6)) / 2e-6
    else:
        left_out = [_without(analysis, top, group) for group in track(range(count), "Jackknife")]
        values = np.array([quantity.number(each) for each in (analysis.parameters, *left_out)])
        if not np.isfinite(values).all():
            raise PoquimError(
                f"'{quantity.text}' is undefined in a refit, where a variance is zero."
            )
        estimate, se = _pseudo_values(values[0], values[1:])
        if not se > 0:
            warn(
                f"Every refit gives the same '{quantity.text}', so the jackknife has no standard error."
            )
            se = np.nan
        statistic, lower, upper = (
            (estimate - null) / se,
            estimate - critical * se,
            estimate + critical * se,
        )
    estimate, lower, upper = np.clip([estimate, lower, upper], *analysis.extent(quantity)).tolist()
    p_value = 2 * upper_tail(abs(statistic), count - 1)
    return JackknifeResult(
        text, estimate, float(se), lower, upper, count - 1, float(statistic), p_value
    )


def _pseudo_values(whole: float, left_out: Array) -> tuple[float, float]:
    """Their mean and its standard error."""
    count = len(left_out)
    pseudo = count * whole - (count - 1) * left_out
    return float(pseudo.mean()), float(pseudo.std(ddof=1) / np.sqrt(count))


def _top_level(analysis: Analysis) -> Term:
    """The factor whose levels hold all the others', so that they are independent."""
    terms = analysis.design.terms
    top = min(terms, key=lambda term: term.levels)
    for term in terms:
        if not term.grouped:
            raise PoquimError(
                f"The jackknife needs independent groups, but rows share the effects of '{term.group}' "
                "across groups. Use confint or test."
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


def _is_balanced_ratio(analysis: Analysis, quantity: Quantity) -> bool:
    """Whether this is the balanced one-way model, and the quantity a monotone function of γ alone."""
    design = analysis.design
    (term, *others), constant = design.terms, design.fixed.constant and analysis.rank == 1
    if (
        others
        or not (constant and term.plain and analysis.on_components(quantity))
        or np.ptp(term.sizes)
    ):
        return False
    ratios = [[1.0, gamma] for gamma in (0.01, 0.3, 1.1, 3.0, 100.0)]
    values = np.array(
        [[quantity.number(analysis.with_sigma(c * np.array(r))) for r in ratios] for c in (1, 2)]
    )
    steps = np.diff(values[0])
    return bool(np.allclose(*values, rtol=1e-10, atol=0.0) and (steps * steps[0] > 0).all())


def _mean_square_ratios(y: Array, term: Term) -> tuple[float, Array]:
    """log(MSA / MSE) for all groups, and without each in turn."""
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


def _without(analysis: Analysis, top: Term, group: int) -> Array:
    """The parameters refitted without one group."""
    problem, keep = analysis.point.problem, top.codes != group
    x = problem.structure.x[:, keep]
    if np.linalg.eigvalsh(x @ x.T).min(initial=np.inf) < 1e-10 * len(keep):
        raise PoquimError(
            f"The jackknife cannot refit: a fixed effect rests on a single level of '{top.group}'."
        )
    terms = []
    for term in analysis.design.terms:
        used, codes = np.unique(term.codes[keep], return_inverse=True)
        terms.append(replace(term, levels=len(used), codes=codes, values=term.values[:, keep]))
    refit = maximise(Problem(Structure(x, terms), problem.y[keep], problem.reml))
    if not refit.converged:
        warn(
            f"A refit without one level of '{top.group}' did not converge; the jackknife is not reliable."
        )
    return analysis.parameters_at(refit.point)
