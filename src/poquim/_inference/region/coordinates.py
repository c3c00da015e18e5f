"""A nearly χ² coordinate for each term, as in "Coordinates" on the method page."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.linear import (
    apply,
    diagonal,
    eigen,
    floored,
    inverse_root,
    outer,
    pseudo_inverse,
    rebuild,
)
from poquim._common.memo import remembered
from poquim._common.symmetric import congruence, pack, unpack
from poquim._design.term import INTERCEPT
from poquim._likelihood import Evaluation
from poquim._solver import Structure

# G with a unit diagonal is raised to this eigenvalue, so that rounding cannot leave it singular.
LEAST_INFORMATION = 1e-12
# The slope of G is taken over a step of this share of each term's scale.
STEP = 1e-3
# With a coefficient of variation nearer to zero than this, nothing bends.
LEAST_VARIATION = 1e-4
# A scale's shape is corrected once its errors in two directions differ by the first factor, and in
# full from the second. No direction shrinks to less than the last figure.
UNEVEN, LEAST_RATIO = (1.5, 2.0), 0.1


class Coordinates:
    """The F entries of the estimated terms in the region's order, each in units of its scale S_t.

    `to_sigma` (..., J, F) takes F such entries to a change in σ, and `from_sigma` back. `root` and
    `diagonal` (..., F, F) are R and D. `variation` (..., F) is the a_t of each entry's term.
    `matching` is its ratio to the a_t that S_t implies: 1 unless a_t is from the third moment.
    `wide` has the place and the width of each term with correlated effects. `straight`
    has the place of a correlation's z, which does not bend.
    """

    def __init__(self, point: Evaluation) -> None:
        layout, terms = point.layout, _fewest_levels_first(point.structure)
        order = np.array([j for t in terms for j in np.flatnonzero(layout.term_of == t)], np.intp)
        term_of, self.is_variance = layout.term_of[order], layout.is_variance[order]
        self.straight = np.flatnonzero(layout.is_correlation[order])
        widths, same_term = np.array(layout.widths)[term_of], term_of[:, None] == term_of
        self.wide = [
            (slice(places[0], places[-1] + 1), layout.widths[t])
            for t in terms
            if len(places := np.flatnonzero(term_of == t).tolist()) > 1
        ]
        scales = np.zeros_like(point.information) + np.eye(layout.size)
        for t in terms:
            scales[..., layout.slices[t], layout.slices[t]] = congruence(_scale_root(point, t))
        self.to_sigma, self.from_sigma = scales[..., order], np.linalg.inv(scales)[..., order, :]
        information = self.to_sigma.mT @ point.information @ self.to_sigma
        if layout.is_unseen.any():
            # No move goes along an unseen covariance, so any information there will do.
            unseen = np.linalg.qr(self.from_sigma[:, layout.is_unseen])[0]
            information += information.diagonal().mean() * unseen @ unseen.T
            self.from_sigma -= unseen @ unseen.T @ self.from_sigma
        self.root = _upper_root(information)
        self.diagonal = self.root * same_term
        self.inverse_root, self.inverse_diagonal = map(np.linalg.inv, (self.root, self.diagonal))
        # In these units each S_t is the identity, so this holds every D_t vec(S_t).
        sizes = apply(self.diagonal, 1.0 * ~layout.is_covariance[order])
        lengths = np.sqrt(sizes**2 @ same_term)
        implied = np.sqrt(widths) / lengths
        self.variation = implied.copy()
        if not all(term.is_factor for term in point.structure.terms.values()):
            bent = [t for t in terms if t not in term_of[self.straight]]
            owners = np.array(bent)[:, None] == term_of
            moves = (owners * sizes / lengths) @ self.inverse_root.T
            found = np.sqrt(widths) / 2 * (self._third_moments(point, moves) @ owners)
            self.variation = np.where(np.abs(found) > LEAST_VARIATION, found, LEAST_VARIATION)
        self.variation[..., self.straight] = LEAST_VARIATION
        self.matching = self.variation / implied

    def _third_moments(self, point: Evaluation, moves: Array) -> Array:
        """tr((P V_d)³) (T,) for each row d of `moves` (T, F), which have d'Gd = 1.

        It is minus the slope of d'Gd along d. The difference is taken in (d'Gd)^(−½), which for a
        mean square is linear.

        See "With relatives".
        """
        share = max(STEP, point.structure.least_step)
        steps, directions = share / np.linalg.norm(moves, axis=1), moves @ self.to_sigma.T
        # A start just inside the space keeps every step within it.
        inside = point.sigma + self.to_sigma @ (2 * share * self.is_variance)
        start, out = point.working_at(inside), np.empty(len(moves))
        for t, (step, d) in enumerate(zip(steps, directions, strict=True)):
            end = point.working_at(inside + step * d).information_along(d)
            out[t] = 2 * (abs(end) ** -0.5 - abs(start.information_along(d)) ** -0.5) / step
        return out


@remembered
def release(point: Evaluation) -> Array:
    """The step (..., J) that σ̂ would take if its correlated terms were free to be indefinite.

    It is G⁻¹ times those terms' score, and is zero unless the fit is on the boundary. σ̂ plus this
    step is the *released estimate*, as in "A singular term" on the method page. A family's is also
    freed of ML's bias.
    """
    layout = point.layout
    correlated = np.array(layout.widths)[layout.term_of] > 1
    released = correlated & point.likelihood.space.on_boundary(point.sigma)[..., None]
    step = apply(point.inverse_information, released * point.gradient[..., : layout.size])
    return step - point.neglected_bias


def _fewest_levels_first(structure: Structure) -> list[int]:
    """The estimated terms in the region's order: fewest levels first, and the residual's last.

    A correlation comes before them all. No tie rests on the order of the formula.
    """

    def rank(t: int) -> tuple[int, bool, bool, str]:
        term = structure.terms[t]
        return term.levels, not term.is_factor, INTERCEPT not in term.effects, term.label

    layout = structure.layout
    first = layout.term_of[layout.is_correlation].tolist()
    last = (t for t in layout.estimated_terms if t not in (*structure.terms, *first))
    return [
        *first,
        *sorted(structure.terms, key=rank),
        *sorted(last, key=lambda t: structure.units[t]),
    ]


def _scale_root(point: Evaluation, t: int) -> Array:
    """A root (..., k, k) of S_t, the term's covariance plus its noise, from (Σ_l H_l)⁻¹.

    A correlation's z keeps its own units.
    """
    layout, part = point.layout, point.layout.slices[t]
    if layout.is_correlation[part.start]:
        return np.ones((1, 1))
    root = inverse_root(layout.matrix(point.working.derivatives.expected, t))
    shape = pack(root @ root.mT)
    curvature = 2 * np.vecdot(shape, apply(point.working.information[..., part, part], shape))
    size = layout.widths[t] * (point.residual_scale if t < layout.residuals else 1.0)
    root = root * np.sqrt(size / np.abs(curvature))[..., None, None]
    return np.asarray(root if layout.widths[t] == 1 else root @ _unevenness(point, t, root))


def _unevenness(point: Evaluation, t: int, root: Array) -> Array:
    """The factor (..., k, k) that takes the `root` of (Σ_l H_l)⁻¹, as scaled, to that of S_t.

    It is the identity if the levels are about alike. An effect that few levels show has a small
    Σ_l H_l for that reason, and not because its variance is large. See "Uneven effects".
    """
    part, k = point.layout.slices[t], point.layout.widths[t]
    to_sigma, even = congruence(root), pack(np.eye(k))
    information = to_sigma.mT @ point.working.information[..., part, part] @ to_sigma
    gap = apply(to_sigma.mT, point.working.derivatives.expected[..., part]) / 2
    gap -= apply(information, even)
    values, axes = eigen(unpack(even + apply(pseudo_inverse(information), gap), k))
    values = np.maximum(values, LEAST_RATIO)
    share = np.interp(values[..., -1:] / values[..., :1], UNEVEN, (0.0, 1.0))
    return rebuild(values ** (share / 2), axes)


def _upper_root(information: Array) -> Array:
    """The upper triangular R (..., F, F) for which R'R is the information G."""
    sizes = np.sqrt(np.abs(diagonal(information)))
    sound = floored(information / outer(sizes, sizes), LEAST_INFORMATION)
    return np.asarray(np.linalg.cholesky(sound).mT * sizes[..., None, :])
