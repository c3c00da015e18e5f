"""One estimate, seen in the user's units, with its covariances."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from poquim._arrays import Array, symmetric
from poquim._covariance.base import Gaussian
from poquim._covariance.paper import Paper
from poquim._covariance.robust import Robust
from poquim._design.design import Response
from poquim._errors import PoquimError, choice, warn
from poquim._estimation.ascent import Estimate
from poquim._estimation.cone import Constraints
from poquim._estimation.maximise import MOST_RATIO, better_axes, fits_perfectly, maximise
from poquim._inference.geometry import Geometry
from poquim._inference.quantity import Equation, Quantity
from poquim._solver.point import Point
from poquim._solver.structure import Problem, Structure

ESTIMATORS: dict[str, type[Gaussian]] = {"robust": Robust, "poquim": Paper, "gaussian": Gaussian}


class Analysis:
    """The *parameters* are the user's coefficients and then components."""

    def __init__(self, geometry: Geometry, response: Response, estimate: Estimate) -> None:
        self.geometry, self.response, self.estimate = geometry, response, estimate
        self.design = design = geometry.design
        self.vocabulary = geometry.vocabulary
        self.memory: dict[Hashable, Any] = {}
        self.point = estimate.point
        self.rank = self.point.structure.rank
        self.to_components = design.to_components * response.unit**2
        self.to_coefficients = design.to_coefficients * response.unit
        self.parameters = self.parameters_at(self.point)
        self._covariances: dict[str, Gaussian] = {}

    def moved_to(self, estimate: Estimate) -> "Analysis":
        return Analysis(self.geometry, self.response, estimate)

    def parameters_at(self, point: Point) -> Array:
        beta = self.design.to_coefficients @ self.response.least_squares
        beta += self.to_coefficients @ point.beta
        return np.concatenate([beta, self.to_components @ point.sigma])

    def with_sigma(self, sigma: Array) -> Array:
        """The parameters with another σ. Rounding is not let take a variance below zero."""
        components = self.to_components @ sigma
        np.maximum(components, 0.0, out=components, where=self.design.layout.is_variance)
        return np.concatenate([self.parameters[: self.rank], components])

    @cached_property
    def loglik(self) -> float:
        problem, unit = self.point.problem, self.response.unit
        shift = self.design.loglik_shift(problem.reml) - problem.degrees * np.log(unit)
        return float(self.point.loglik + shift)

    def criterion(self, penalty: float) -> float:
        """AIC or BIC, counting every coefficient and component as lme4 does."""
        return penalty * len(self.parameters) - 2 * self.loglik

    def covariance(self, cov: str) -> Gaussian:
        cov = choice("cov", cov, ESTIMATORS)
        if cov not in self._covariances:
            self._covariances[cov] = ESTIMATORS[cov](self.point)
        return self._covariances[cov]

    def spread(self, gradients: Array, cov: str) -> Array:
        """The covariance of functions with these gradients (r, parameters)."""
        estimator = self.covariance(cov)
        beta = gradients[:, : self.rank] @ self.to_coefficients
        sigma = gradients[:, self.rank :] @ self.to_components
        if not beta.any():
            along, inner = sigma, estimator.components
        elif not sigma.any():
            along, inner = beta, self.point.beta_covariance
        else:
            along, inner = np.hstack([beta, sigma]), estimator.joint
        return symmetric(along @ inner @ along.T)

    def standard_error(self, quantity: Quantity, cov: str) -> float:
        gradient = quantity.gradient(self.parameters)
        if not np.isfinite(gradient).all():
            return np.nan
        variance = float(self.spread(gradient[None], cov)[0, 0])
        if variance < 0 and cov == "poquim":
            warn(negative_variance(quantity.text))
            return np.nan
        # The other two are positive semi-definite, short of rounding.
        return float(np.sqrt(max(variance, 0.0)))

    def satterthwaite(self, gradients: Array) -> Array:
        """The degrees of freedom of functions of the coefficients with these gradients (r, p)."""
        along = gradients @ self.to_coefficients
        pulled = along @ self.point.beta_covariance
        slopes = ((pulled @ self.point.beta_information_slopes) * pulled).sum(axis=2)
        noise = (self.point.inverse_information @ slopes * slopes).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            out: Array = 2 * (pulled * along).sum(axis=1) ** 2 / noise
        return out

    def constraints(self, equations: Sequence[Equation]) -> Constraints:
        """The equations as constraints on σ, but for those that confine a correlated term."""
        zeros = [self.geometry.zero(equation) for equation in equations]
        rows = self.to_components[[z.component for z in zeros if z and len(z.entries) == 1]]
        others = [equation for equation, zero in zip(equations, zeros, strict=True) if not zero]

        def evaluate(sigma: Array) -> tuple[Array, Array]:
            if not others:
                return rows @ sigma, rows
            parameters = self.with_sigma(sigma)
            jets = np.array([equation.gap(parameters) for equation in others])
            with np.errstate(invalid="ignore"):
                slopes = jets[:, 1 + self.rank :] @ self.to_components
            return np.concatenate([jets[:, 0], rows @ sigma]), np.vstack([slopes, rows])

        return evaluate


def is_reml(method: str) -> bool:
    return choice("method", method, ("reml", "ml")) == "reml"


def analyse(
    geometry: Geometry, structure: Structure, values: Array, name: str, reml: bool
) -> Analysis:
    """Fit one response, from which any offset has been taken."""
    response = geometry.design.standardise(values, name)
    estimate = maximise(Problem(structure, response.y, reml))
    for _ in range(3):
        if not (axes := better_axes(estimate.point)):
            break
        geometry = Geometry(geometry.design.turned(axes))
        structure = Structure(structure.x, geometry.design.terms)
        estimate = maximise(Problem(structure, response.y, reml))
    if fits_perfectly(estimate):
        raise PoquimError(
            f"The model fits the response '{name}' perfectly: the residual variance is less than "
            f"{1 / MOST_RATIO:g} of a random term's. Check for repeated rows, or fit the group "
            "means."
        )
    return Analysis(geometry, response, estimate)


def negative_variance(subject: str) -> str:
    return (
        f'cov="poquim" gives a negative variance for {subject}, so its standard error, interval '
        "and test are NaN. The paper's estimator uses raw residuals, in which one term's noise can "
        'swamp another\'s kurtosis. Use cov="robust".'
    )
