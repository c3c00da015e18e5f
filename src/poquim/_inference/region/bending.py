"""Moves of σ that bend with each term's χ² scale, as in "Bending" on the method page.

Vectors are (..., n, F), in the units of `Coordinates`: n of them for each response.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.spectra import Spectra
from poquim._inference.region.coordinates import Coordinates

# No variance grows by more than e to this power, so that nothing overflows.
MOST_GROWTH = 100.0
# Smaller chances and quantiles than this underflow.
LEAST = 1e-300


def bent_move(
    coordinates: Coordinates, u: Array, v: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """σ(u, v) − σ̂ (..., n, F), and the function that takes a gradient in it to those in u and v.

    See "Two parts".
    """
    inverse_root, inverse_diagonal = coordinates.inverse_root, coordinates.inverse_diagonal
    mixing, normal_move = inverse_root @ coordinates.diagonal, u @ inverse_diagonal.mT
    normal = Spectra(normal_move, coordinates.wide)
    plain = _growth(normal.values)
    matched = _growth(normal.values, coordinates.matching[..., None, :])
    excess = Spectra(v @ inverse_root.mT, coordinates.wide)
    damped = _damping(excess.values)
    both = Spectra(normal_move + excess.mapped(damped[0]), coordinates.wide)
    grown = _growth(both.values)

    straight, lines = coordinates.straight, inverse_root[..., coordinates.straight, :]

    def chain(gradient: Array) -> tuple[Array, Array]:
        in_both_alike = gradient[..., straight] @ lines
        gradient = gradient.copy()
        gradient[..., straight] = 0.0
        in_both = both.chained(gradient, *grown)
        in_normal = normal.chained(gradient @ mixing, *matched) - normal.chained(gradient, *plain)
        in_excess = excess.chained(in_both, *damped)
        in_u, in_v = (in_normal + in_both) @ inverse_diagonal, in_excess @ inverse_root
        return in_u + in_both_alike, in_v + in_both_alike

    others = normal.mapped(matched[0]) @ mixing.mT - normal.mapped(plain[0])
    move = others + both.mapped(grown[0])
    move[..., straight] = (u + v) @ lines.mT
    return move, chain


def chi_squared_skew(coordinates: Coordinates, n: Array) -> Array:
    """D bend(D⁻¹n, χ) − n: how far the χ² law's own skew moves the normal law's point n.

    Both are (..., n, F). See "The edge".
    """
    moves = Spectra(n @ coordinates.inverse_diagonal.mT, coordinates.wide)
    matching, variation = coordinates.matching[..., None, :], coordinates.variation[..., None, :]
    bent = _chi(matching * moves.values, np.abs(variation)) / matching
    return np.asarray(moves.mapped(bent) @ coordinates.diagonal.mT - n)


def _growth(w: Array, matching: Array | float = 1.0) -> tuple[Array, Array]:
    """φ(w) = e^w − 1 and its slope at each eigenvalue w, on the scale S_t over `matching`."""
    exponent = np.minimum(matching * w, MOST_GROWTH)
    return np.expm1(exponent) / matching, np.exp(exponent)


def _damping(w: Array) -> tuple[Array, Array]:
    """ψ(w) and its slope at each eigenvalue w: w up to 1, and 1 + log w beyond.

    A large excess then grows in a line.
    """
    beyond = np.maximum(w, 1.0)
    return np.minimum(w, 1.0) + np.log(beyond), 1 / beyond


def _chi(w: Array, variation: Array) -> Array:
    """χ(w): the log of a mean square's true value over its estimate, at the normal law's w.

    The mean square has the coefficient of `variation` a, and so 2/a² degrees of freedom.
    """
    half = np.broadcast_to(variation**-2.0, w.shape)
    tail, low = np.maximum(special.ndtr(-np.abs(w) / variation), LEAST), w > 0
    # Each tail has its own inverse, since 1 − tail would lose its digits.
    quantile = np.empty(w.shape)
    quantile[low] = special.gammaincinv(half[low], tail[low])
    quantile[~low] = special.gammainccinv(half[~low], tail[~low])
    return np.asarray(np.minimum(-np.log(np.maximum(quantile / half, LEAST)), MOST_GROWTH))
