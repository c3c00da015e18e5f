"""One estimate, seen in the user's units, with its covariances."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from poquim._common.arrays import EPSILON, Array
from poquim._common.linear import outer, symmetric
from poquim._common.memo import lazy, remembered
from poquim._covariance.choices import estimator_for
from poquim._covariance.protocol import Estimator
from poquim._design.design import Design
from poquim._estimation.estimate import Estimate
from poquim._estimation.restore import Constraints
from poquim._inference.coefficients.combinations import Combinations, Errors
from poquim._likelihood import Evaluation
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.quantity import Equation, Quantity

# The most error that an iterative block's probes should leave in a reported log-likelihood.
LOGLIK_ERROR = 0.25


class Criteria(NamedTuple):
    """The log-likelihood, Akaike's and Schwarz's criteria, and any `error` in the first."""

    loglik: float
    aic: float
    bic: float
    error: float


def parameters_at(design: Design, point: Evaluation) -> Array:
    """The *parameters* (..., p + J) at a point: the user's coefficients, and then components."""
    units = point.likelihood.units
    beta = units.coefficients(point.beta) @ design.to_coefficients.T
    components = (units.of_sigma(design.layout) * point.sigma) @ design.to_components.T
    return np.concatenate([beta, components], axis=-1)


class Analysis:
    """An estimate in the user's units, for one response or with leading axes for a batch.

    `parameters` has its `rank` coefficients and then its components. `to_coefficients` and
    `to_components` take changes in β and σ to the user's units. The parameters are always
    finite, and have a dispersion where users see a shape, and z where they see a correlation.
    `shown` has them as users see them.
    """

    def __init__(self, catalogue: Catalogue, estimate: Estimate) -> None:
        self.catalogue, self.estimate = catalogue, estimate
        self.design, self.point, self.rank = catalogue.design, estimate.point, catalogue.rank
        self.method, self.units = self.point.likelihood.method, self.point.likelihood.units
        self.to_components = (
            self.design.to_components * self.units.of_sigma(self.design.layout)[..., None, :]
        )
        self.to_coefficients = self.design.to_coefficients * self.units.unit[..., None, None]
        self.parameters = parameters_at(self.design, self.point)
        self.separation = self.point.likelihood.separation

    @lazy
    def limiting(self) -> Array:
        """The parameters, with ±∞ or NaN for those that separation leaves no estimate."""
        if not self.separation:
            return self.parameters
        of_components = np.nan if self.separation.rows.all() else 0.0
        ends = self.separation.ends(self.design.to_coefficients)
        return np.asarray(
            self.parameters + np.append(ends, [of_components] * len(self.design.components))
        )

    @lazy
    def shown(self) -> Array:
        """The estimates (..., p + J) as users see them."""
        with np.errstate(divide="ignore"):
            out = np.divide(
                1, self.limiting, out=self.limiting.copy(), where=self.design.is_reciprocal
            )
        for i, curve in self.design.curves.items():
            out[i] = curve.at(self.parameters[i])[0]
        return np.asarray(out)

    @lazy
    def shown_slopes(self) -> Array:
        """The slope (..., p + J) of each shown estimate in its parameter, or NaN if not finite."""
        slopes = -np.square(
            self.shown, out=-np.ones_like(self.shown), where=self.design.is_reciprocal
        )
        for i, curve in self.design.curves.items():
            slopes[i] = curve.at(self.parameters[i])[1]
        return np.where(np.isfinite(self.shown), slopes, np.nan)

    def shown_covariance(self, cov: str, start: int = 0) -> Array:
        """The covariance of the shown estimates from this place on, by the delta method."""
        slopes = self.shown_slopes[start:]
        return np.asarray(self.spread(np.eye(len(self.shown))[start:], cov) * outer(slopes, slopes))

    def is_undetermined(self, quantity: Quantity) -> bool:
        """Whether separation leaves the quantity with no finite estimate."""
        if not self.separation:
            return False
        beta, _ = self.in_solver_units(
            np.nan_to_num(quantity.gradient(self.parameters), posinf=0, neginf=0)
        )
        return bool(self.separation.rows.all() or self.separation.is_undetermined(beta))

    def moved_to(self, estimate: Estimate) -> "Analysis":
        """The analysis of the same response at another estimate, such as a constrained one."""
        return Analysis(self.catalogue, estimate)

    def with_sigma(self, sigma: Array) -> Array:
        """The parameters with the components of another σ (J,), and no variance below zero."""
        components = self.to_components @ sigma
        np.maximum(components, 0.0, out=components, where=self.design.is_variance)
        return np.concatenate([self.parameters[: self.rank], components])

    @lazy
    def logliks(self) -> Array:
        """The log-likelihood (...) of each response, in its own units."""
        return np.asarray(self.point.loglik + self.point.likelihood.constant)

    @remembered
    def criteria_within(self, error: float) -> Criteria:
        """A single response's log-likelihood in its own units, within this `error` if work allows.

        As in lme4, AIC and BIC count every parameter, and the rows are the sample size.
        """
        found, count = self.point.loglik_within(error), len(self.parameters)
        loglik = found.value + float(self.point.likelihood.constant)
        bic = float(np.log(self.point.structure.rows)) * count - 2 * loglik
        return Criteria(loglik, 2 * count - 2 * loglik, bic, found.error)

    @property
    def criteria(self) -> Criteria:
        """The criteria as a fit reports them."""
        return self.criteria_within(LOGLIK_ERROR)

    @remembered
    def covariance(self, cov: str) -> Estimator:
        """The estimator of this name at the estimate, or its stand-in on this design."""
        return estimator_for(cov, self.point.structure)(self.point)

    @remembered
    def combinations(self, cov: str) -> Combinations:
        """The errors and tests of combinations Lβ, under the estimator of this name."""
        return Combinations(self.point, self.estimate.space, self.covariance(cov))

    @remembered
    def coefficient_errors(self, cov: str) -> Errors:
        """The user's coefficients' standard errors (..., p), with their degrees of freedom."""
        return self.combinations(cov).errors(self.to_coefficients)

    def in_solver_units(self, gradients: Array) -> tuple[Array, Array]:
        """The gradients in β (..., p) and in σ (..., J), from those in the parameters."""
        beta, sigma = gradients[..., : self.rank], gradients[..., self.rank :]
        return beta @ self.to_coefficients, sigma @ self.to_components

    def spread(self, gradients: Array, cov: str) -> Array:
        """The covariance (..., r, r) of functions with these gradients (..., r, parameters)."""
        estimator, (beta, sigma) = self.covariance(cov), self.in_solver_units(gradients)
        out = np.zeros((*sigma.shape[:-1], sigma.shape[-2]))
        if beta.any():
            out += beta @ estimator.coefficients @ beta.mT
        if sigma.any():
            out += sigma @ estimator.components @ sigma.mT
        if beta.any() and sigma.any():
            out += 2 * beta @ estimator.cross @ sigma.mT
        return symmetric(out)

    @np.errstate(all="ignore")
    def standard_error(self, gradient: Array, cov: str) -> tuple[Array, bool]:
        """A function's standard error (...), and whether its variance came out negative.

        The function has this `gradient` (..., 1, parameters). The error is NaN for a negative
        variance or an infinite slope, whose variance is judged along the infinite entries alone.
        """
        finite = np.isfinite(gradient).all(axis=-1, keepdims=True)
        variance = self.spread(np.where(finite, gradient, np.isinf(gradient)), cov)
        negative = self.covariance(cov).can_be_negative and bool((variance < 0).any())
        errors = np.where(finite & (not negative), np.sqrt(np.maximum(variance, 0.0)), np.nan)
        return errors[..., 0, 0], negative

    def constraints(self, equations: Sequence[Equation]) -> Constraints:
        """The function from σ to the equations' gaps (r,) and their slopes (r, J).

        An equation that sets a correlated effect's variance to zero is left out, since the caller
        confines its term instead.
        """
        zeros = [self.catalogue.zero(equation) for equation in equations]
        rows = self.to_components[[z.component for z in zeros if z and len(z.entries) == 1]]
        others = [equation for equation, zero in zip(equations, zeros, strict=True) if not zero]

        def evaluate(sigma: Array) -> tuple[Array, Array]:
            if not others:
                return rows @ sigma, rows
            parameters = self.with_sigma(sigma)
            jets = np.array([equation.gap(parameters) for equation in others])
            with np.errstate(invalid="ignore"):
                slopes = jets[:, 1 + self.rank :] @ self.to_components
                # With a covariate far from zero, the user's components cancel in their sum.
                rounding = 8 * EPSILON * np.abs(jets[:, 1:]) @ np.abs(parameters)
            jets[np.isfinite(rounding) & (np.abs(jets[:, 0]) < rounding), 0] = 0.0
            return np.concatenate([jets[:, 0], rows @ sigma]), np.vstack([slopes, rows])

        return evaluate
