"""Functions of symmetric matrices, with their slopes. Each acts on a matrix's eigenvalues."""

from collections.abc import Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import eigen, rebuild
from poquim._common.symmetric import diagonal_places, pack, unpack

# Between eigenvalues this close, a difference quotient has lost its digits and the slope stands in.
CLOSE = 1e-6


class Spectra:
    """The eigenvalues of the symmetric matrices that lie end to end in a vector (..., n).

    `wide` has the place and the width k of each matrix with k > 1. Any other entry is a matrix of
    one number. `values` has the vector's shape, with each matrix's eigenvalues in the places of its
    diagonal. A function f is given as its `image` f(values), and its `slopes` f'(values).
    """

    def __init__(self, vector: Array, wide: Sequence[tuple[slice, int]]) -> None:
        self.values = vector.copy()
        self._frames: list[tuple[slice, Array, Array]] = []
        for part, k in wide:
            diagonal = part.start + diagonal_places(k)
            self.values[..., diagonal], axes = eigen(unpack(vector[..., part], k))
            self._frames.append((part, diagonal, axes))

    def mapped(self, image: Array) -> Array:
        """The vector (..., n) with f applied to each of its matrices."""
        out = image.copy()
        for part, diagonal, axes in self._frames:
            out[..., part] = pack(rebuild(image.take(diagonal, -1), axes))
        return out

    def chained(self, gradient: Array, image: Array, slopes: Array) -> Array:
        """The gradient (..., n) in the vector, of what has this `gradient` in the mapped vector.

        On a matrix's own axes, each entry is multiplied by f's difference quotient between the
        eigenvalues of its row and its column (the formula of Daleckii and Krein).
        """
        out: Array = gradient * slopes
        for part, diagonal, axes in self._frames:
            values, heights, tangents = (
                each.take(diagonal, -1)[..., None] for each in (self.values, image, slopes)
            )
            run = values - values.mT
            apart = np.abs(run) > CLOSE
            quotients = (heights - heights.mT) / np.where(apart, run, 1.0)
            quotients = np.where(apart, quotients, tangents)
            turned = axes.mT @ unpack(gradient[..., part], len(diagonal)) @ axes
            out[..., part] = pack(axes @ (turned * quotients) @ axes.mT)
        return out
