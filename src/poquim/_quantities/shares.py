"""Shares of a row's variance, averaged over the rows: icc, r2 and i2."""

import numpy as np

from poquim._common.arrays import ALL, Array, Index
from poquim._common.memo import lazy
from poquim._common.symmetric import pack
from poquim._design.components import RESIDUAL
from poquim._design.design import Design
from poquim._design.residuals.protocol import LatentVariance
from poquim._design.term import INTERCEPT, Term
from poquim._quantities.quantity import Program, weighted_sum

# A latent variance's slopes are central differences over this step, at an η no further from zero
# than the second figure.
STEP, FARTHEST = 1e-5, 30.0
_NO_I2 = "it compares the random terms with known sampling variances, so it needs both."


def share_words(
    design: Design, frequencies: Array | None
) -> tuple[dict[str, Program], dict[str, str]]:
    """The program of each share by name, and why icc, r2 or i2 has none.

    Each row counts for its `frequencies` (N,), or once.
    """
    if reason := _why_no_shares(design):
        return {}, dict.fromkeys(("icc", "r2", "i2"), reason)
    if design.residual.traits:
        return _trait_shares(design)
    rank, weights = len(design.fixed_names), _row_weights(design, frequencies)
    typical = design.residual.typical_variance(design.fixed.columns)
    groups = np.array([component.group for component in design.components], dtype=str)
    is_random = ~design.layout.is_residual[design.layout.estimated]
    random = weighted_sum(weights * is_random, rank)
    if (latent := design.residual.latent) is None:
        total = weighted_sum(weights, rank) + (() if typical is None else (typical, "+"))
        parts = {group: weighted_sum(weights * (groups == group), rank) for group in groups}
    else:
        parts = {g: weighted_sum(weights * (groups == g), rank) for g in groups[is_random]}
        parts[RESIDUAL] = _latent_program(design, latent, frequencies)
        total = (*random, *parts[RESIDUAL], "+")
    words: dict[str, Program] = {f"icc({g})": (*own, *total, "/") for g, own in parts.items()}
    fixed: Program = (
        (FixedVariance(design, frequencies),) if rank > design.fixed.constant else (0.0,)
    )
    words["r2(marginal)"] = (*fixed, *fixed, *total, "+", "/")
    words["r2(conditional)"] = (*fixed, *random, "+", *fixed, *total, "+", "/")
    if typical is None or not design.terms:
        return words, {"i2": _NO_I2}
    return words | {"i2": (*random, *total, "/")}, {}


def _trait_shares(design: Design) -> tuple[dict[str, Program], dict[str, str]]:
    """The results of `share_words` for several traits, each of which has shares of its own."""
    rank, names, words = len(design.fixed_names), design.residual.traits, dict[str, Program]()
    groups = np.array([component.group for component in design.components], dtype=str)
    for a, name in enumerate(names):
        weights = _row_weights(design, None, a)
        total, random = (weighted_sum(w, rank) for w in (weights, weights * (groups != RESIDUAL)))
        for group in dict.fromkeys(groups):
            own = weighted_sum(weights * (groups == group), rank)
            words[f"icc({group}, {name})"] = (*own, *total, "/")
        variance = FixedVariance(design, None, a)
        fixed: Program = (variance,) if variance.uses else (0.0,)
        words[f"r2(marginal, {name})"] = (*fixed, *fixed, *total, "+", "/")
        words[f"r2(conditional, {name})"] = (*fixed, *random, "+", *fixed, *total, "+", "/")
    bare = [*(f"icc({group})" for group in groups), "r2(marginal)", "r2(conditional)"]
    undefined = {word: f"name the trait, as in {word[:-1]}, {names[0]})." for word in bare}
    return words, undefined | {"i2": _NO_I2}


def _rows_of(design: Design, trait: int | None) -> Index:
    """The rows of one trait, or all the rows for None."""
    dependence = design.residual.dependence
    return ALL if trait is None or dependence is None else dependence.subjects.places == trait


def _row_weights(design: Design, frequencies: Array | None, trait: int | None = None) -> Array:
    """What each component adds to a row's variance, on average. A residual's is at weight 1.

    With a `trait`, the average is over its rows.
    """
    layout, rows = design.layout, _rows_of(design, trait)
    out = np.ones(layout.size)
    out[: layout.residual_size] = design.residual.weighted_parts(len(design.index))[:, rows].mean(
        axis=-1
    )
    for t, term in design.numbered.items():
        if term.effects != (INTERCEPT,):
            columns = design.plain_values(t)[:, rows]
            # Another trait's columns are zero here, but for rounding that its units may magnify.
            columns[[a for a, owner in enumerate(term.owners) if owner != trait]] = 0.0
            counted = (
                columns if frequencies is None else columns * (frequencies / frequencies.mean())
            )
            products = pack(counted @ columns.T / columns.shape[1])
            out[layout.slices[t]] = (
                products * np.where(layout.is_variance, 1, 2**0.5)[layout.slices[t]]
            )
    return out[design.layout.estimated]


class FixedVariance:
    """The sample variance of Xβ over the rows, each counted for its `frequencies` (N,).

    With a `trait`, it is over that one's rows.
    """

    def __init__(self, design: Design, frequencies: Array | None, trait: int | None = None) -> None:
        self.design, self.frequencies, self.trait = design, frequencies, trait
        self.uses = range(int(design.fixed.constant), len(design.fixed_names))
        if trait is not None:
            names = design.residual.traits
            # Each trait has the same columns in turn, before any are dropped.
            width = len(design.all_fixed_names) // len(names)
            has_intercept = f"{names[trait]}:{INTERCEPT}" in design.all_fixed_names
            ends = trait * width + int(has_intercept), (trait + 1) * width
            self.uses = range(*np.searchsorted(design.fixed.kept, ends))

    @lazy
    def _covariance(self) -> Array:
        """The sample covariance of the columns of X that it `uses`."""
        fixed = self.design.fixed
        columns = self.design.residual.unweighted(fixed.columns)[
            :, _rows_of(self.design, self.trait)
        ]
        root = fixed.root[:, self.uses]
        out: Array = root.T @ np.atleast_2d(np.cov(columns, fweights=self.frequencies)) @ root
        return out

    def jet(self, parameters: Array, slopes: bool) -> Array:
        beta, out = parameters[..., self.uses], np.insert(np.zeros_like(parameters), 0, 0.0, -1)
        half = beta @ self._covariance
        out[..., 0], out[..., 1:][..., self.uses] = np.vecdot(half, beta), 2 * half
        return out


def _latent_program(design: Design, latent: LatentVariance, frequencies: Array | None) -> Program:
    """The program of a family's own variance on the link scale, which may be a plain number."""
    function = FamilyVariance(design, latent.uses_mean, frequencies)
    return (function,) if function.uses else (float(latent.at(np.zeros(()), np.zeros(()))),)


class FamilyVariance:
    """A family's latent variance, at the mean over the rows of Xβ and the offset.

    See "Latent shares".
    """

    def __init__(self, design: Design, uses_mean: bool, frequencies: Array | None) -> None:
        # The latent variance is asked for on each use, since a fit that held it would not pickle.
        self.residual, self.rank = design.residual, len(design.fixed_names)
        self.has_shape = design.layout.has_scale
        self.uses = [*range(self.rank * uses_mean), *[self.rank] * self.has_shape]
        weights = np.ones(len(design.index)) if frequencies is None else frequencies
        weights = weights / weights.sum()
        self.means = design.fixed.root.T @ (design.fixed.columns @ weights)
        self.offset = np.sum(design.offset * weights)

    def jet(self, parameters: Array, slopes: bool) -> Array:
        eta = np.clip(parameters[..., : self.rank] @ self.means + self.offset, -FARTHEST, FARTHEST)
        dispersion = parameters[..., self.rank] if self.has_shape else np.zeros_like(eta)
        assert self.residual.latent is not None
        value = self.residual.latent.at
        out = np.zeros((*eta.shape, parameters.shape[-1] + 1))
        out[..., 0] = value(eta, dispersion)
        in_eta = (value(eta + STEP, dispersion) - value(eta - STEP, dispersion)) / (2 * STEP)
        out[..., 1 : 1 + self.rank] = in_eta[..., None] * self.means
        if self.has_shape:
            step = STEP * (1 + dispersion)
            change = value(eta, dispersion + step) - value(eta, dispersion - step)
            out[..., 1 + self.rank] = change / (2 * step)
        return out


def _why_no_shares(design: Design) -> str | None:
    """The reason that a design's variances are not shares of a row's, or None if they are."""
    for term in design.terms if design.residual.root_weights is None else ():
        if term.effects == (INTERCEPT,) and not (term.plain or term.related or _unit_rows(term)):
            return (
                f"the rows of Z '{term.group}' do not have unit length, so its variance is not "
                "its share of each row's. Write the ratio that you mean with var()."
            )
    return None


def _unit_rows(term: Term) -> bool:
    """Whether each row of the user's Z has unit length."""
    squares = (term.matrix**2).sum(axis=1) / term.transform[0, 0] ** 2
    return np.allclose(squares, 1.0, rtol=0.0, atol=1e-6)
