"""The likelihood of one response under a family."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._design.model import Response
from poquim._likelihood.generalised import cautions
from poquim._likelihood.generalised.checks import check_binary_terms, check_varies
from poquim._likelihood.generalised.evaluation import GeneralisedEvaluation
from poquim._likelihood.generalised.quadrature import Groups, effect_count
from poquim._likelihood.generalised.rows import Rows
from poquim._likelihood.generalised.start import FixedFit, fit_fixed, starting_sigma
from poquim._likelihood.protocol import Evaluation, Units
from poquim._likelihood.separation import NO_SEPARATION, Separation, find_separation
from poquim._likelihood.space import Space
from poquim._solver import (
    NotPositiveDefinite,
    Structure,
)

if TYPE_CHECKING:
    from poquim._likelihood.generalised.method import GeneralisedMethod

# The least dispersion of a family that needs one. A fit that ends within the second figure's
# multiple of it is perfect.
FLOOR, PERFECT = 1e-10, 10
# Where the effects could fit every row, a dispersion of zero is a true boundary, and this is it.
SATURATED_FLOOR = 1e-6
# Nodes that leave the log-likelihood further than this from its limit get a caution.
UNSETTLED = 0.01


@dataclass(frozen=True, eq=False)
class GeneralisedLikelihood:
    """The members of `Likelihood`, for the `rows` of the `response`, with the method's nodes.

    Separated rows count for nothing. `fixed` is the fit with no random term, and `ladder` has the
    numbers of nodes that may be tried. `groups` is there if quadrature is used.
    """

    method: "GeneralisedMethod"
    structure: Structure
    response: Response
    rows: Rows
    separation: Separation
    fixed: FixedFit
    ladder: tuple[int, ...]
    _groups: Groups | None

    @staticmethod
    def of(
        method: "GeneralisedMethod", structure: Structure, response: Response, rows: Rows
    ) -> "GeneralisedLikelihood":
        """The likelihood of the rows, after a search for separation and the checks."""
        check_varies(rows, response.name)
        ladder = method.ladder(effect_count(structure))
        with np.errstate(over="ignore", invalid="ignore"):
            fixed, separation = fit_fixed(rows, structure.x), NO_SEPARATION
            edges = rows.family.edges(rows.observed.y)
            if not fixed.has_maximum and (separation := find_separation(structure.x, edges)):
                fixed = fit_fixed(rows := rows.without(separation.rows), structure.x)
        check_binary_terms(rows, structure, response.name)
        groups = Groups(rows, structure) if ladder[-1] > 1 else None
        method = replace(method, used=ladder[0])
        return GeneralisedLikelihood(
            method, structure, response, rows, separation, fixed, ladder, groups
        )

    @property
    def groups(self) -> Groups:
        """The rows in their groups, for quadrature."""
        assert self._groups is not None
        return self._groups

    @property
    def frequencies(self) -> Array | None:
        return self.rows.weights

    @property
    def further_nodes(self) -> list[int]:
        """The larger numbers of nodes that may be tried."""
        return [nodes for nodes in self.ladder if nodes > self.method.used]

    def with_nodes(self, nodes: int) -> "GeneralisedLikelihood":
        """This likelihood, with another number of nodes."""
        return replace(self, method=replace(self.method, used=nodes))

    @lazy
    def anchor(self) -> Array:
        """The information (p, p) that keeps β still along the separated directions."""
        directions = self.separation.directions.reshape(-1, self.structure.rank or 1)
        return np.asarray(directions.T @ directions)[: self.structure.rank, : self.structure.rank]

    @lazy
    def space(self) -> Space:
        layout, family = self.structure.layout, self.rows.family
        space = Space(layout, layout.is_held, 0.0, False, climbs_beta=True)
        if family.without_dispersion is not None:
            return replace(space, noise=float(1 / self.rows.observed.y.mean()))
        if family.has_shape and self.structure.is_saturated:
            return replace(space, floor=SATURATED_FLOOR, saturated=True)
        return replace(space, floor=FLOOR * family.has_shape)

    @lazy
    def units(self) -> Units:
        return Units(np.ones(()), np.zeros(self.structure.rank), np.ones(()))

    @lazy
    def constant(self) -> Array:
        return np.asarray(self.rows.repeats @ self.rows.family.constant(self.rows.observed))

    def start(self) -> Array:
        sigma = starting_sigma(self.rows, self.structure, self.fixed)
        sigma[0] = max(sigma[0], self.space.floor)
        return sigma

    def at(self, sigma: Array, rescale: Array | bool = False) -> GeneralisedEvaluation:
        """The evaluation at σ and at the β of the fit with no random term, to climb from."""
        near = self.rows.at(self.rows.family.start(self.rows.observed), sigma[0])
        try:
            return GeneralisedEvaluation.found(self, sigma, self.fixed.beta, near)
        except NotPositiveDefinite:
            said = self._offset_cautions() or ["Check it, and the covariates, for slips."]
            raise PoquimError(
                f"The likelihood of '{self.response.name}' cannot be computed, as its means differ "
                f"too much in size. {said[0]}"
            ) from None

    def take(self, responses: Array) -> "GeneralisedLikelihood":
        raise NotImplementedError("A family's responses are fitted one by one.")

    def on_rows(self, structure: Structure, keep: Array) -> "GeneralisedLikelihood":
        observed = self.rows.family.observed(self.response, self.structure.residual.repeats)
        rows = replace(self.rows, observed=observed).take(keep)
        return self.of(self.method, structure, self.response, rows)

    def under(self, structure: Structure) -> "GeneralisedLikelihood":
        return replace(self, structure=structure)

    def is_false_peak(self, point: Evaluation) -> bool:
        return False

    def check(self, maximum: Evaluation) -> None:
        if not self.space.saturated and maximum.sigma[0] < PERFECT * self.space.floor:
            raise PoquimError(
                f"The model fits the response '{self.response.name}' perfectly: its shape has no "
                "finite estimate. Check for repeated rows, or fit the group means."
            )

    def cautions(self, maximum: Evaluation) -> list[str]:
        assert isinstance(maximum, GeneralisedEvaluation)
        return [
            *self._offset_cautions(),
            *cautions.weight_cautions(self.rows),
            *cautions.overdispersion_cautions(
                self.rows.family, maximum.overdispersion, bool(self.structure.terms)
            ),
            *cautions.zero_cautions(
                self.rows, maximum.modes.density, maximum.equations.row_variances
            ),
            *cautions.huge_variance_cautions(self.rows, self.structure, maximum.sigma),
            *self._approximation_cautions(maximum),
        ]

    def _offset_cautions(self) -> list[str]:
        """A caution if the offset looks like an exposure that was not logged."""
        source = self.response.offset_name
        return cautions.offset_cautions(self.rows, self.structure.x, source, self.fixed)

    def _approximation_cautions(self, maximum: GeneralisedEvaluation) -> list[str]:
        """A caution if Laplace's approximation is biased here, or the nodes ran out."""
        if self.method.used == 1:
            has_choice = effect_count(self.structure) is not None
            return cautions.laplace_cautions(self.rows, self.structure, has_choice)
        if len(self.ladder) == 1 or self.further_nodes:
            return []
        if (error := maximum.quadrature_error()) < UNSETTLED:
            return []
        return [
            f"Quadrature has not settled at {self.method.used} nodes: more would move the "
            f"log-likelihood by about {error:.1g}, so the estimates are rough. That happens where "
            "the variances are large, and many groups have only zeros or only successes."
        ]
