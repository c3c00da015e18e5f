"""The residual's covariance, which is diagonal."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import ALL, Array, Index
from poquim._common.memo import lazy


@dataclass(frozen=True, eq=False)
class Residual:
    """A row's residual variance is a parameter over its weight.

    The weights have the mean `weight`, and `roots` (N,) are the square roots of their ratios to it.
    Rows are multiplied by these, so the solver never sees them. If the variances are `known`, the
    weights are their inverses and the parameter is held at 1. Otherwise each of the `labels` of
    `column` has its own parameter, and `codes` (N,) says which each row takes.
    """

    mean_weight: float = 1.0
    root_weights: Array | None = None
    known: bool = False
    column: str | None = None
    labels: tuple[str, ...] = ()
    codes: Array | None = None

    @staticmethod
    def of_weights(weights: Array | None, known: bool = False) -> "Residual":
        if weights is None:
            return Residual()
        if (weights == weights[0]).all():
            return Residual(float(weights[0]), None, known)
        return Residual(float(weights.mean()), np.sqrt(weights / weights.mean()), known)

    @property
    def count(self) -> int:
        return len(self.labels) or 1

    @lazy
    def members(self) -> list[Index]:
        """The rows of each parameter."""
        if self.codes is None:
            return [ALL]
        order = np.argsort(self.codes, kind="stable")
        return list(np.split(order, np.cumsum(np.bincount(self.codes))[:-1]))

    def weighted(self, values: Array) -> Array:
        return values if self.root_weights is None else values * self.root_weights

    def unweighted(self, values: Array) -> Array:
        return values if self.root_weights is None else values / self.root_weights
