"""Each unit's score in a generalised model. See "The covariance"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import remembered
from poquim._likelihood.generalised.gradient import Slopes
from poquim._likelihood.linear.scores import LinearScores, leverage_shares
from poquim._solver import Solution


class GeneralisedScores(LinearScores):
    """The members of `UnitScores`. The working model gives the leverages and deletes the rows.

    A row is a unit of the dispersion's term, with the column 1 / √w of its working `weights` (N,).
    Its leverage there grows with its `noise_slopes` (N,), so large counts say most of a shape.
    """

    def __init__(
        self,
        working: Solution,
        weights: Array,
        noise_slopes: Array,
        slopes: Slopes,
        repeats: Array | None,
    ) -> None:
        super().__init__(working)
        # The repeats of a row share its effects, so they are independent only if it has none.
        if repeats is not None and not working.structure.terms:
            self.copies = np.maximum(repeats, 1.0)
        self.weights, self.noise_slopes, self.slopes = weights, noise_slopes, slopes

    def for_coefficients(self, t: int) -> Array:
        if t in self.slopes.structure.terms:
            return np.asarray(np.add(*self.slopes.of_units(t)))
        return np.asarray(self.slopes.rows / np.sqrt(self.weights))[None]

    @remembered
    def own(self, t: int) -> tuple[Array, Array]:
        if t in self.slopes.structure.terms:
            return self.slopes.of_levels(t), leverage_shares(self.solution.precision(t))
        precision = self.solution.precision(t) * self.noise_slopes
        if self.copies is None:
            return self.slopes.in_dispersion[None], leverage_shares(precision)
        # One copy's score is scaled so that its square is the sum of all the copies' squares.
        roots = np.sqrt(self.copies)
        return self.slopes.in_dispersion[None] / roots, leverage_shares(
            precision * roots
        ) / self.copies
