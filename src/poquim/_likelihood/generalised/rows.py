"""The rows' log densities, with each row counted for its trials and its weight."""

from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array, Index
from poquim._common.memo import lazy
from poquim._likelihood.families.protocol import Family, Kernel, Observed


@dataclass(frozen=True, eq=False)
class Rows:
    """The `observed` response of a `family`, and the `offset` (N,) of its linear predictor."""

    family: Family
    observed: Observed
    offset: Array | float

    @lazy
    def weights(self) -> Array | None:
        """How many trials (N,) each row's kernel stands for, or None if that is always one."""
        trials, repeats = self.observed.trials, self.observed.repeats
        if trials is None or repeats is None:
            return repeats if trials is None else trials
        return np.asarray(trials * repeats)

    @lazy
    def repeats(self) -> Array:
        """How many times (N,) each row counts."""
        repeats = self.observed.repeats
        return np.broadcast_to(1.0, len(self.observed.y)) if repeats is None else repeats

    def at(self, eta: Array, dispersion: float) -> "Density":
        """The rows' densities at η (..., N) and φ."""
        kernel = self.family.kernel(self.observed.y, eta, dispersion)
        return Density(eta, dispersion, kernel, self.weights)

    def normaliser(self, dispersion: float) -> tuple[Array, Array]:
        """Each row's normaliser (N,) at φ, and its derivative in φ."""
        value, slope = self.family.normaliser(self.observed.y, dispersion)
        return self.repeats * value, self.repeats * slope

    def take(self, rows: Index) -> "Rows":
        """These rows alone, in this order."""
        seen = self.observed
        trials, repeats = (None if v is None else v[rows] for v in (seen.trials, seen.repeats))
        offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset
        return Rows(self.family, Observed(seen.y[rows], trials, repeats), offset)

    def without(self, rows: Array) -> "Rows":
        """The rows, with those that are marked (N,) counting for nothing."""
        return replace(self, observed=replace(self.observed, repeats=self.repeats * ~rows))


class Density:
    """The members of a `kernel` at η and φ, times the rows' `weights`, each kept once found."""

    def __init__(
        self, eta: Array, dispersion: float, kernel: Kernel, weights: Array | None
    ) -> None:
        self.eta, self.dispersion, self.kernel, self.weights = eta, dispersion, kernel, weights

    def weighted(self, values: Array) -> Array:
        """The `values` (..., N) of one trial of each row, as those of the whole row."""
        return values if self.weights is None else values * self.weights

    @lazy
    def value(self) -> Array:
        """The part of each row's log density that depends on η."""
        return self.weighted(self.kernel.value())

    @lazy
    def slope(self) -> Array:
        """Each row's s."""
        return self.weighted(self.kernel.slope())

    @lazy
    def curvature(self) -> Array:
        """Each row's w."""
        return self.weighted(self.kernel.curvature())

    @lazy
    def expected_curvature(self) -> Array:
        """The mean of each row's w over its law."""
        return self.weighted(self.kernel.expected_curvature())
