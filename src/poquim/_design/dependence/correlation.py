"""What the structures share that are a correlation matrix, scaled by the rows' variances."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array
from poquim._design.dependence.covariance import Covariance, PanelCovariance
from poquim._design.dependence.curves import Curve
from poquim._design.dependence.protocol import Dependence, NewRows
from poquim._design.dependence.scaled import PanelCorrelation, Scaled


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlation(Dependence):
    """A correlation ρ that follows the curve `shape` in z. It is estimated, unless `assumed`."""

    shape: Curve
    assumed: float | None = None

    @property
    def curve(self) -> Curve | None:
        return self.shape if self.assumed is None else None

    def z(self, sigma: Array) -> float:
        """The correlation's parameter, from σ or as it is assumed."""
        return float(sigma[-1]) if self.assumed is None else self.shape.inverse(self.assumed)

    @property
    @abstractmethod
    def trial_values(self) -> list[float]:
        """A few values of z that cover its range, an ordinary one first."""

    @abstractmethod
    def matrices(self, z: float) -> list[PanelCorrelation]:
        """The correlation matrices of each panel, at z."""

    def starts(self, variances: Array, y: Array) -> list[Array]:
        if self.curve is None:
            return [variances]
        return [np.append(variances, z) for z in self.trial_values]

    def tangent_point(self, variances: Array, other: Dependence | None, sigma: Array) -> Array:
        if self.curve is None:
            return variances
        return np.append(variances, other.z(sigma) if isinstance(other, type(self)) else 0.0)

    def covariance(self, sigma: Array, groups: Array) -> Covariance:
        variances, has_z = sigma[: len(groups)], self.curve is not None
        parts: list[PanelCovariance] = [
            Scaled(matrix, variances, panel.take(groups), has_z)
            for matrix, panel in zip(
                self.matrices(self.z(sigma)), self.subjects.panels, strict=True
            )
        ]
        return Covariance(self.subjects, parts)

    def variance_parts(self, parts: Array, new: NewRows | None) -> Array:
        return parts if self.curve is None else np.vstack([parts, np.zeros(parts.shape[1])])
