"""The exact gradient of the approximate log-likelihood, unit by unit. See "Its gradient"."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._common.symmetric import pack, pack_levels
from poquim._likelihood.generalised.modes import Effects, on_rows
from poquim._likelihood.generalised.quadrature import Correction
from poquim._likelihood.generalised.rows import Rows
from poquim._solver import Reweighted


class Slopes:
    """The derivatives at the `modes`, where the `equations` were factored, with any `correction`.

    The log-likelihood depends on the modes only through w. One more solve finds how they respond:
    `pulls` has each term's Z'q as a score (1, k, L), and `shift` (N,) is Z times their effects.
    `rows` (N,) is s + q, whose product with X is the score for β.
    """

    def __init__(
        self,
        rows: Rows,
        modes: Effects,
        equations: Reweighted,
        correction: Correction | None,
        places: dict[int, slice],
    ) -> None:
        self._rows, self._modes, self._equations = rows, modes, equations
        self._correction, self._places, self.structure = correction, places, equations.structure
        density = modes.density
        self._in_curvature, pull = equations.row_variances / -2, density.slope
        if correction is not None:
            self._in_curvature, pull = (
                self._in_curvature + correction.in_curvature,
                pull + correction.in_eta,
            )
        pull = pull + self._in_curvature * density.weighted(density.kernel.curvature_slope())
        # Starting from the gap in Z's = Σ⁻¹α also takes out what error the modes have left.
        effects, self.pulls = equations.solve(modes.gap(self.structure, pull))
        self.shift = on_rows(self.structure, effects)
        self.rows: Array = pull - density.curvature * self.shift

    @lazy
    def in_dispersion(self) -> Array:
        """Each row's score (N,) for φ, in a family that has a shape."""
        density, correction = self._modes.density, self._correction
        in_slope, in_curvature = density.kernel.slopes_in_dispersion()
        if correction is None:
            own, shift = density.weighted(density.kernel.value_in_dispersion()), self.shift
        else:
            own, shift = correction.value_in_dispersion, self.shift + correction.in_slope
        through = density.weighted(shift * in_slope + self._in_curvature * in_curvature)
        return np.asarray(own + through + self._rows.normaliser(density.dispersion)[1])

    def of_units(self, t: int) -> tuple[Array, Array]:
        """r_l and Z_l'q for each unit of term t, (k, L)."""
        term = self.structure.terms[t]
        return term.to_units(self._modes.scores[t][0]), term.to_units(self.pulls[t][0])

    def _observed(self, t: int) -> Array:
        """Each unit's score (k, k, L) for term t's covariance, before ½ H_l is taken from it."""
        scores, pulls = self.of_units(t)
        out: Array = (scores / 2 + pulls)[:, None] * scores
        if self._correction is not None:
            out += self._correction.in_covariance[self._places[t], self._places[t]]
        return out

    def of_levels(self, t: int) -> Array:
        """Each level's score (m, L) for the parameters of the grouping factor t."""
        return pack_levels(self._observed(t) - self._equations.precision(t) / 2)

    @property
    def gradient(self) -> Array:
        """The slope (J + p,) of the log-likelihood in σ, and then in β."""
        structure, out = self.structure, np.zeros(self.structure.layout.size)
        if self._rows.family.has_shape:
            out[0] = self.in_dispersion.sum()
        for t in structure.terms:
            whole = self._observed(t).sum(axis=-1) - self._equations.precision_total(t) / 2
            out[structure.layout.slices[t]] = pack(whole)
        return np.append(out, structure.x @ self.rows)
