"""The Wald test of Jiang's eq. 27."""

from typing import Any

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._estimation.maximise import signed_root
from poquim._inference.analysis import Analysis
from poquim._inference.hypotheses.null_fit import checked_null_fit
from poquim._quantities.quantity import Equation, Program, Quantity

# Constraints whose correlation matrix has an eigenvalue below this cannot be told apart.
SINGULAR = 1e-12


def linear_equations(analysis: Analysis, k: Any, phi: Any) -> list[Equation]:
    """The equations K'θ = φ, from the user's `k` and `phi`.

    θ is the paper's (λ, γ), or (β, λ, γ) if K has rows for those.
    """
    analysis.design.residual.check_additive("K", "Write the hypothesis as text.")
    analysis.design.residual.check_independent("K", "Write the hypothesis as text.")
    try:
        matrix = np.array(k, dtype=float)
        values = np.array(0.0 if phi is None else phi, dtype=float)
        matrix = matrix.reshape(len(matrix), -1)
        values = np.broadcast_to(values.ravel(), matrix.shape[1])
    except (TypeError, ValueError):
        raise PoquimError(
            "K must be a matrix with a column for each constraint, and phi must match."
        ) from None
    size, rank = len(analysis.parameters), analysis.rank
    if len(matrix) not in (size - rank, size):
        raise PoquimError(
            f"K has {len(matrix)} rows. It needs {size - rank}, for λ and the ratios γ, or {size} "
            "with the coefficients first."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=0).all()):
        raise PoquimError("K and phi must be finite, and no column of K may be all zero.")
    # A held scale leaves no λ, and the components then stand for the ratios.
    out, is_ratio = [], analysis.design.layout.has_scale
    for column, value in zip(matrix.T, values, strict=True):
        program: Program = (0.0,)
        for i, weight in enumerate(column.tolist(), size - len(matrix)):
            if weight:
                theta: Program = ((i,), (rank,), "/") if is_ratio and i > rank else ((i,),)
                program += (*theta, weight, "*", "+")
        out.append(Quantity("K'θ", program).equal_to(float(value)))
    return out


def linearised(
    text: str, equations: list[Equation], at_estimate: Array, at_null: Array
) -> tuple[Array, Array]:
    """Each equation's left side less its right (r,), and the gradients (r, parameters) of those.

    The first are taken at the parameters `at_estimate`, and the gradients `at_null`.
    """
    values = np.array([e.difference.number(at_estimate) for e in equations])
    gradients = np.array([e.difference.gradient(at_null) for e in equations])
    if not (
        np.isfinite(values).all() and np.isfinite(gradients).all() and gradients.any(axis=1).all()
    ):
        raise PoquimError(
            f"The Wald test of '{text}' is undefined here: it has no finite, non-zero slope, as at "
            "a variance of zero under a root or a division. State it in variances, or test one "
            "constraint with the default statistic."
        )
    return values, gradients


def wald(
    analysis: Analysis, text: str, equations: list[Equation], cov: str, plug_in_null: bool
) -> tuple[float, Array]:
    """Wald's statistic for the equations, and each one's left side less its right, (r,).

    With `plug_in_null` the covariance is taken at the fit under the equations. The statistic is NaN
    if that covariance has a negative variance.
    """
    at_estimate = at_null = _at_root(analysis, text, equations)
    if plug_in_null:
        imposed = [e for e in equations if not analysis.catalogue.on_coefficients(e.difference)]
        if not imposed or not all(analysis.catalogue.on_components(e.difference) for e in imposed):
            raise PoquimError(
                f"plug_in_null refits under the constraints on components alone, and '{text}' has "
                "none, or ties them to coefficients."
            )
        at_null = analysis.moved_to(checked_null_fit(analysis, text, imposed))
    values, gradients = linearised(text, equations, at_estimate.parameters, at_null.parameters)
    spread = at_null.spread(gradients, cov)
    unit = np.sqrt(np.abs(spread.diagonal())) + 1e-300
    roots, axes = np.linalg.eigh(spread / unit / unit[:, None])
    if roots[0] < 0 and analysis.covariance(cov).can_be_negative:
        statistic = np.nan
    elif roots[0] <= SINGULAR:
        raise PoquimError(
            f"The {cov} covariance of '{text}' is singular: there are too few levels to test it."
        )
    else:
        statistic = float(((values / unit @ axes) ** 2 / roots).sum())
    return statistic, values


def _at_root(analysis: Analysis, text: str, equations: list[Equation]) -> Analysis:
    """The analysis in which each variance that is tested against zero may be estimated below it.

    That is the root of the likelihood equations, as in the paper's section 7.
    """
    zeros = [zero for zero in map(analysis.catalogue.zero, equations) if zero]
    if not zeros:
        return analysis
    analysis.design.residual.check_additive(
        f"The Wald test of a zero variance, as in '{text}',",
        "Test it alone, with the default statistic.",
    )
    if any(zero.term not in analysis.design.numbered or len(zero.entries) > 1 for zero in zeros):
        raise PoquimError(
            f"'{text}' sets to zero the residual variance or that of a correlated effect, which "
            "the Wald test does not cover. Test it alone, with the default statistic, or test "
            "several by poquim.compare with the model that lacks them."
        )
    root = signed_root(
        analysis.estimate, [analysis.design.layout.estimated[zero.component] for zero in zeros]
    )
    if not root.converged:
        raise PoquimError(
            f"The Wald test of '{text}' needs a root of the likelihood equations, and they have "
            "none at which V is positive definite. Use the default statistic."
        )
    return analysis.moved_to(root)
