"""Shares of a row's variance, averaged over the rows: icc, r2 and i2."""

import numpy as np

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._common.symmetric import pack
from poquim._design.design import Design
from poquim._design.term import INTERCEPT, Term
from poquim._quantities.quantity import Program, weighted_sum

_NO_I2 = "it compares the random terms with known sampling variances. Fit with known_variance."


def share_words(design: Design) -> tuple[dict[str, Program], dict[str, str]]:
    """The program of each share by name, and why icc, r2 or i2 has none."""
    if reason := _why_no_shares(design):
        return {}, dict.fromkeys(("icc", "r2", "i2"), reason)
    rank, weights = len(design.fixed_names), _row_weights(design)
    typical = design.residual.typical_variance(design.fixed.columns)
    groups = np.array([component.group for component in design.components])
    is_random = ~design.layout.is_residual[design.layout.estimated]
    random, total = weighted_sum(weights * is_random, rank), weighted_sum(weights, rank)
    if typical is not None:
        total += (typical, "+")
    words: dict[str, Program] = {
        f"icc({group})": (*weighted_sum(weights * (groups == group), rank), *total, "/")
        for group in dict.fromkeys(groups.tolist())
    }
    fixed: Program = (FixedVariance(design),) if rank > design.fixed.constant else (0.0,)
    words["r2(marginal)"] = (*fixed, *fixed, *total, "+", "/")
    words["r2(conditional)"] = (*fixed, *random, "+", *fixed, *total, "+", "/")
    if typical is None:
        return words, {"i2": _NO_I2}
    return words | {"i2": (*random, *total, "/")}, {}


def _row_weights(design: Design) -> Array:
    """What each component adds to a row's variance, on average. A residual's is at weight 1."""
    layout, rows = design.layout, len(design.index)
    out = np.ones(layout.size)
    out[: layout.residuals] = design.residual.parts_times(np.ones(rows)).sum(axis=-1) / rows
    for t, term in design.numbered.items():
        if term.effects != (INTERCEPT,):
            columns = design.plain_values(t)
            products = pack(columns @ columns.T / columns.shape[1])
            out[layout.slices[t]] = (
                products * np.where(layout.is_variance, 1, 2**0.5)[layout.slices[t]]
            )
    return out[design.layout.estimated]


class FixedVariance:
    """The sample variance of Xβ over the rows."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.uses = range(int(design.fixed.constant), len(design.fixed_names))

    @lazy
    def _covariance(self) -> Array:
        """The sample covariance of X's columns, but for the intercept."""
        fixed = self.design.fixed
        columns = self.design.residual.unweighted(fixed.columns)
        root = fixed.root[:, self.uses.start :]
        out: Array = root.T @ np.atleast_2d(np.cov(columns)) @ root
        return out

    def jet(self, parameters: Array, slopes: bool) -> Array:
        beta, out = parameters[..., self.uses], np.insert(np.zeros_like(parameters), 0, 0.0, -1)
        half = beta @ self._covariance
        out[..., 0], out[..., 1:][..., self.uses] = np.vecdot(half, beta), 2 * half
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
