"""One estimate, seen in the user's units, with its covariances."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from poquim._arrays import Array, pack
from poquim._covariance.base import Gaussian
from poquim._covariance.paper import Paper
from poquim._covariance.robust import Robust
from poquim._design.design import Design, Response
from poquim._errors import PoquimError, choice, warn
from poquim._estimation.ascent import Estimate
from poquim._estimation.cone import Constraints
from poquim._inference.quantity import Equation, Quantity, Vocabulary
from poquim._solver.point import Point
from poquim._solver.structure import Problem, Structure
from poquim._estimation.maximise import maximise

ESTIMATORS: dict[str, type[Gaussian]] = {"robust": Robust, "poquim": Paper, "gaussian": Gaussian}


def why_no_shares(design: Design) -> str | None:
    """Why a component has no one share of the total variance, or None if it has."""
    for term in design.terms:
        if term.effects != ("Intercept",):
            return (
                f"with the slope in {term.label}, the total variance depends on the covariate. "
                "Write the share at a value that you choose, from var() and cov()."
            )
        squares = (
            (term.matrix**2).sum(axis=1) * term.transform[0, 0] ** -2.0 if not term.plain else 1.0
        )
        if design.weights.roots is None and not np.allclose(squares, 1.0, rtol=0.0, atol=1e-6):
            return (
                f"the rows of Z '{term.group}' do not have unit length, so its variance is not its "
                "share of each row's. Write the ratio that you mean with var()."
            )
    return None


@dataclass(frozen=True)
class Zero:
    """A hypothesis that the variance `component` is zero, which zeroes all the `entries`."""

    component: int
    term: int
    entries: list[int]


class Analysis:
    """The *parameters* are the user's coefficients and then components."""

    def __init__(self, design: Design, response: Response, estimate: Estimate) -> None:
        self.design, self.response, self.estimate = design, response, estimate
        self.point = estimate.point
        self.rank = self.point.structure.rank
        self.to_components = design.to_components * response.unit**2
        self.to_coefficients = design.to_coefficients * response.unit
        self.parameters = self.parameters_at(self.point)
        self._covariances: dict[str, Gaussian] = {}

    def moved_to(self, estimate: Estimate) -> "Analysis":
        return Analysis(self.design, self.response, estimate)

    def parameters_at(self, point: Point) -> Array:
        beta = (
            self.design.to_coefficients @ self.response.least_squares
            + self.to_coefficients @ point.beta
        )
        return np.concatenate([beta, self.to_components @ point.sigma])

    def with_sigma(self, sigma: Array) -> Array:
        """The parameters with another σ. Rounding is not let take a variance below zero."""
        components = self.to_components @ sigma
        np.maximum(components, 0.0, out=components, where=self.design.layout.is_variance)
        return np.concatenate([self.parameters[: self.rank], components])

    @cached_property
    def loglik(self) -> float:
        problem = self.point.problem
        shift = self.design.loglik_shift(problem.reml) - problem.degrees * np.log(
            self.response.unit
        )
        return float(self.point.loglik + shift)

    def criterion(self, penalty: float) -> float:
        """AIC or BIC, counting every coefficient and component as lme4 does."""
        return penalty * len(self.parameters) - 2 * self.loglik

    @cached_property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(
            self.design.fixed_names, self.design.components, why_no_shares(self.design)
        )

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
        out: Array = along @ inner @ along.T
        return (out + out.T) / 2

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
        noise = (self.covariance("gaussian").inverse @ slopes * slopes).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            out: Array = 2 * (pulled * along).sum(axis=1) ** 2 / noise
        return out

    def on_components(self, quantity: Quantity) -> bool:
        return quantity.uses[0] >= self.rank

    def on_coefficients(self, quantity: Quantity) -> bool:
        return quantity.uses[-1] < self.rank

    def constraints(self, equations: Sequence[Equation]) -> Constraints:
        """The equations as constraints on σ. A zero variance takes its covariances with it."""
        zeros = [self.zero(equation) for equation in equations]
        rows = self.to_components[sorted({j for zero in zeros if zero for j in zero.entries})]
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

    @cached_property
    def generic(self) -> Array:
        """Parameters inside the space, at which no quantity vanishes or repeats by accident."""
        layout = self.design.layout
        sigma = np.sqrt(np.arange(2.0, layout.size + 2)) * np.where(layout.is_variance, 1.0, 0.01)
        return self.with_sigma(sigma)

    def zero(self, equation: Equation) -> Zero | None:
        """The variance that the equation sets to zero, however it is spelt, if that is all it does."""
        involved = np.flatnonzero(equation.gap(self.generic)[1:]) - self.rank
        if len(involved) != 1 or involved[0] < 0:
            return None
        components = self.design.components
        own, parameters = components[involved[0]], self.generic.copy()
        parameters[self.rank + involved[0]] = 0.0
        if not own.is_variance or equation.gap(parameters)[0] != 0:
            return None
        entries = [
            j
            for j, c in enumerate(components)
            if c.term == own.term and own.first in (c.first, c.second)
        ]
        return Zero(int(involved[0]), own.term, entries)

    def extent(self, quantity: Quantity) -> tuple[float, float]:
        """The range of a quantity, as far as the corners of the parameter space show it."""
        if not self.on_components(quantity):
            return -np.inf, np.inf
        components, rank = self.design.components, self.rank
        variance = {(c.term, c.first): j for j, c in enumerate(components, rank) if c.is_variance}
        pairs = {
            j: [variance[c.term, c.first], variance[c.term, c.second]]
            for j, c in enumerate(components, rank)
            if j in quantity.uses and not c.is_variance
        }
        varied = sorted({*quantity.uses, *itertools.chain(*pairs.values())})
        if len(varied) <= 5:
            corners = np.array(list(itertools.product(range(3), repeat=len(varied))))
        else:
            lone = np.eye(len(varied), dtype=int)
            corners = np.vstack(
                [
                    2 * lone,
                    2 - 2 * lone,
                    np.random.default_rng(0).integers(3, size=(200, len(varied))),
                ]
            )
        values = []
        for corner in corners:
            parameters = self.generic.copy()
            parameters[varied] *= np.array([0.0, 1.0, 1e60])[corner]
            for j, pair in pairs.items():
                parameters[j] = (corner[varied.index(j)] - 1) * np.sqrt(parameters[pair].prod())
            values.append(quantity.number(parameters))
        typical = abs(quantity.number(self.generic))
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        ends = np.where(np.abs(ends) < 1e14 * typical, ends, [-np.inf, np.inf])
        low, high = (float(f"{end:.13g}") * (abs(end) > 1e-14 * typical) for end in ends)
        return low + 0.0, high + 0.0


def analyse(design: Design, structure: Structure, values: Array, name: str, reml: bool) -> Analysis:
    """Fit one response, from which any offset has been taken."""
    response = design.standardise(values, name)
    estimate = maximise(Problem(structure, response.y, reml))
    if not estimate.space.saturated and estimate.point.rounding > 1e-3:
        raise PoquimError(
            f"The model fits the response '{name}' perfectly: within the groups no residual "
            "variance is left. Check for repeated rows, or fit the group means."
        )
    return Analysis(design, response, estimate)


def negative_variance(subject: str) -> str:
    return (
        f'cov="poquim" gives a negative variance for {subject}, so its standard error, interval and '
        "test are NaN. The paper's estimator uses raw residuals, in which one term's noise can swamp "
        'another\'s kurtosis. Use cov="robust".'
    )
