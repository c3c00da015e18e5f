"""Derivatives of P in σ, which give B_j = PV_jP/2 and G. See "Derivatives" on the method page.

The imaginary part of f(γ + ih) is h·f'(γ), with no subtraction and so no loss of digits. The first
residual variance is 1 here, and its derivative follows from the others, since Σσ_jB_j = P/2.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import apply, eigen, rebuild, symmetric
from poquim._common.symmetric import congruence, pack
from poquim._solver.elimination.dense_block import DenseBlock
from poquim._solver.elimination.factor import Factor
from poquim._solver.projection.projection import Projection

STEP = 1e-30
# A pedigree's derivatives divide by its variance ratio twice, so they are taken no lower than this.
LEAST_RELATED = 1e-5

# Entries of P, and the same entries of every B_j along a new first axis.
Entries = tuple[Array, Array]


def away_from_zero(projection: Projection) -> Projection:
    """The projection, or if a pedigree's covariance is near singular, that at a larger one."""
    factor, structure = projection.factor, projection.structure
    ratios = factor.ratios.copy()
    for t in structure.pedigrees:
        least = LEAST_RELATED * structure.related_scale(ratios)
        values, axes = eigen(structure.layout.matrix(ratios, t))
        lacking = (least - values) * (np.abs(values) < least)
        ratios[structure.layout.slices[t]] += pack(rebuild(lacking, axes))
    if np.array_equal(ratios, factor.ratios):
        return projection
    return type(projection)(Factor(factor.problem, ratios))


def _complex_step(projection: Projection, direction: Array) -> Projection:
    """The projection after a tiny imaginary step in a `direction` (J,) whose first entry is 0."""
    factor = projection.factor
    return type(projection)(Factor(factor.problem, factor.ratios + 1j * STEP * direction, factor))


def _information_times(projection: Projection, direction: Array) -> Array:
    """G times a `direction` (J,) whose first entry is 0, (..., J). Ignore the result's first."""
    return np.asarray(_complex_step(projection, direction).traces().imag * (-0.5 / STEP))


def differentiate(
    projection: Projection, read: Callable[[Projection], Sequence[Array]]
) -> list[Entries]:
    """For each array of entries of P that `read` returns: it, and the same entries of the B_j.

    Those have a new first axis for j. Each j but the first costs one factorisation.
    """
    factor = (smooth := away_from_zero(projection)).factor
    size, slopes, steps = len(factor.ratios), list[Array](), np.eye(len(factor.ratios))
    for j in range(1, size):
        entries = read(_complex_step(smooth, steps[j]))
        slopes = slopes or [np.zeros((size, *entry.shape)) for entry in entries]
        for slope, entry in zip(slopes, entries, strict=True):
            np.multiply(entry.imag, -0.5 / STEP, out=slope[j])
    if size == 1:
        entries = read(projection)
        slopes = [np.zeros((1, *entry.shape)) for entry in entries]
    for slope, entry in zip(slopes, entries, strict=True):
        slope[0] = entry.real / 2 - np.tensordot(factor.shares, slope, 1)
    return [(entry.real.copy(), slope) for entry, slope in zip(entries, slopes, strict=True)]


def expected_information(projection: Projection, traces: Array) -> Array:
    """G (..., J, J), which is minus half the derivative of the `traces` tr(PV_k) in σ_j.

    Terms for which it is a sum of squares at hand are filled in first. Each other parameter costs a
    complex step.
    """
    smooth = away_from_zero(projection)
    traces = traces if smooth is projection else smooth.traces()
    factor, layout = smooth.factor, smooth.structure.layout
    out = np.zeros((*factor.ratios.shape, layout.size))
    direct = _add_dense_terms(smooth, out) or _add_top_term(smooth, out)
    for j in range(1, layout.size):
        if layout.term_of[j] not in direct:
            out[..., j, :] = out[..., :, j] = _information_times(
                smooth, np.arange(layout.size) == j
            )
    out[..., 0, :] = out[..., :, 0] = 0.0
    first = traces / 2 - apply(out, factor.shares)
    first[..., 0] -= np.vecdot(first[..., 1:], factor.shares[..., 1:])
    out[..., 0, :] = out[..., :, 0] = first
    return symmetric(out)


def information_along(projection: Projection, direction: Array) -> float:
    """d'Gd for one `direction` d (J,), from one complex step however many parameters there are."""
    smooth = away_from_zero(projection)
    shares, first = smooth.factor.shares, direction[0]
    # d is a multiple of V, along which G is half the traces, and a rest with no first entry.
    rest, traces = direction - first * shares, smooth.traces()
    return float(
        first * traces @ (first * shares / 2 + rest) + rest @ _information_times(smooth, rest)
    )


def _squares(flat: Array, k: int, n: int) -> Array:
    """½ Σ_B tr(E_j B E_k B'), (..., m, m'), for all the basis matrices E of two terms.

    `flat` (..., kn, pairs) holds the k × n matrices B = Z_a'PZ_b of the pairs that are summed.
    """
    squares = (flat @ flat.mT).reshape(*flat.shape[:-2], k, n, k, n).swapaxes(-3, -2)
    out: Array = pack(np.moveaxis(pack(squares), -1, -3)).mT / 2
    return out


def _add_top_term(projection: Projection, out: Array) -> list[int]:
    """Fill in G for a term that ends a nested chain, and return a list of it, or an empty one.

    Its Z'V⁻¹Z joins no two levels, so between them Z'PZ is only the layer of X, of low rank.
    """
    factor, structure = projection.factor, projection.structure
    if factor.block is not None or structure.pedigrees or not factor.steps:
        return []
    t, k = factor.steps[-1].part.term, factor.steps[-1].part.width
    if factor.steps[-1].part.count < structure.units[t]:
        return []
    place, own = structure.layout.slices[t], projection.diagonal(t)
    shape = *own.shape[:-3], k * k, -1
    out[..., place, place] = _squares(own.reshape(shape), k, k)
    if projection.reml:
        layer = projection.inverse.precision(t) - own
        sums = factor.x_covariance[..., None, :, :] @ np.moveaxis(
            projection.x_score_products(t), -1, -3
        )
        out[..., place, place] += np.einsum("...jab,...kba->...jk", sums, sums) / 2
        out[..., place, place] -= _squares(layer.reshape(shape), k, k)
    return [t]


def _add_dense_terms(projection: Projection, out: Array) -> list[int]:
    """Fill in G between the terms that lie wholly in the dense block, and return those terms.

    All of their Z'PZ is at hand, so G is a sum of squares and needs no derivative.
    """
    factor, structure = projection.factor, projection.structure
    parts = [
        part
        for part in factor.pattern.block
        if part.count == structure.units[part.term] and part.term not in structure.pedigrees
    ]
    if not parts or not isinstance(factor.block, DenseBlock):
        return []
    whole, lead = factor.block.precision(), out.shape[:-2]
    if projection.reml:
        fixed = factor.joined(factor.scores)[..., :-1, factor.pattern.first_in_block :]
        whole -= fixed.mT @ (factor.x_covariance @ fixed)
    for left, right in itertools.combinations_with_replacement(parts, 2):
        k, n = left.width, right.width
        stack = whole[..., factor.block.place(left), factor.block.place(right)]
        stack = stack.reshape(*lead, k, left.count, n, right.count)
        flat = np.moveaxis(stack, -2, -3).reshape(*lead, k * n, -1)
        between = _squares(flat, k, n)
        if left.term in factor.axes:
            between = congruence(factor.axes[left.term]) @ between
        if right.term in factor.axes:
            between = between @ congruence(factor.axes[right.term]).mT
        rows, columns = (structure.layout.slices[part.term] for part in (left, right))
        out[..., rows, columns], out[..., columns, rows] = between, between.mT
    return [part.term for part in parts]
