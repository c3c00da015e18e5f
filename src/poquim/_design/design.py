"""The design in the solver's units, and the way back to the user's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg

from poquim._arrays import Array, congruence, triangle
from poquim._design.checks import check_terms, check_width
from poquim._design.formula import check_term_count
from poquim._design.groups import Grouping
from poquim._design.scaling import ROUNDING, Basis, binary_unit, invert, orthogonalise
from poquim._design.term import INTERCEPT, Layout, Term
from poquim._errors import PoquimError, listing


@dataclass(frozen=True, slots=True)
class Component:
    """A variance parameter: the covariance of two of a term's effects, or the variance of one."""

    term: int
    group: str
    first: str
    second: str

    @property
    def is_variance(self) -> bool:
        return self.first == self.second

    @property
    def subject(self) -> str:
        """What stands in the brackets of its name."""
        if not self.is_variance:
            return f"{self.group}, {self.first}, {self.second}"
        return self.group if self.first == INTERCEPT else f"{self.group}, {self.first}"

    @property
    def name(self) -> str:
        return f"{'var' if self.is_variance else 'cov'}({self.subject})"


@dataclass(frozen=True, eq=False)
class Weights:
    """Prior weights: their mean, and the square roots (N,) of their ratios to it."""

    mean: float = 1.0
    roots: Array | None = None

    @staticmethod
    def of(values: Array | None) -> "Weights":
        if values is None:
            return Weights()
        if (values == values[0]).all():
            return Weights(float(values[0]))
        return Weights(float(values.mean()), np.sqrt(values / values.mean()))

    def apply(self, values: Array) -> Array:
        return values if self.roots is None else values * self.roots


@dataclass(frozen=True, eq=False)
class Response:
    """Weighted and less its offset, the response is unit·y + least_squares @ X."""

    y: Array
    unit: float
    least_squares: Array


@dataclass(frozen=True, eq=False)
class Design:
    """`groupings` names each term's levels, and `index` the rows that are used."""

    fixed: Basis
    all_fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    groupings: tuple[Grouping, ...]
    weights: Weights
    index: pd.Index
    omitted: int
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        check_term_count(len(self.terms))
        names = [component.name for component in self.components]
        for name in names:
            if names.count(name) > 1:
                raise PoquimError(f"The model has {name} twice. Rename a column or drop a term.")
        check_terms(self.fixed.columns, self.terms)

    @cached_property
    def fixed_names(self) -> list[str]:
        return [self.all_fixed_names[i] for i in self.fixed.kept]

    @property
    def cautions(self) -> list[str]:
        out = list(self.notes)
        if dropped := [n for i, n in enumerate(self.all_fixed_names) if i not in self.fixed.kept]:
            out.append(
                f"The fixed effect(s) {listing(dropped, 20)} were dropped: they are all zero or "
                "collinear with earlier ones."
            )
        return out

    @cached_property
    def layout(self) -> Layout:
        return Layout([term.width for term in self.terms])

    @cached_property
    def components(self) -> list[Component]:
        return [Component(0, "residual", INTERCEPT, INTERCEPT)] + [
            Component(t, term.group, term.effects[a], term.effects[b])
            for t, term in enumerate(self.terms, 1)
            for a, b in triangle(term.width)
        ]

    @cached_property
    def to_components(self) -> Array:
        """The (J, J) map from σ to the user's components, for a response in its own units."""
        blocks = [np.array([[self.weights.mean]]), *(congruence(t.transform) for t in self.terms)]
        entries = np.where(self.layout.is_variance, 1.0, np.sqrt(0.5))
        out: Array = entries[:, None] * linalg.block_diag(*blocks)
        return out

    @cached_property
    def to_coefficients(self) -> Array:
        return invert(self.fixed.root)

    def turned(self, axes: Mapping[int, Array]) -> "Design":
        """The same model, with term t's columns along the orthogonal `axes[t]`."""
        terms = list(self.terms)
        for t, q in axes.items():
            term = terms[t - 1]
            terms[t - 1] = replace(term, transform=term.transform @ q, values=q.T @ term.values)
        return replace(self, terms=tuple(terms))

    def loglik_shift(self, reml: bool) -> float:
        """What rescaling the rows and X took from the log-likelihood."""
        rows = 0.0 if self.weights.roots is None else np.log(self.weights.roots).sum()
        return float(rows - reml * np.log(np.abs(self.fixed.root.diagonal())).sum())

    def standardise(self, values: Array, name: str) -> Response:
        x, n = self.fixed.columns, len(values)
        low, high = values.min(), values.max()
        if low == high:
            raise PoquimError(
                f"The response '{name}' is constant, so it has no variance to explain."
            )
        if not 1e-60 < max(high, -low) < 1e60:
            raise PoquimError(f"The response '{name}' is beyond 1e±60 in size. Change its units.")
        mean = values.mean() * self.fixed.constant
        y = self.weights.apply(values - mean)
        spread = np.sqrt(y @ y / n)
        least_squares = x @ y / n
        y -= least_squares @ x
        if self.fixed.constant:
            least_squares[0] += mean * np.sign(self.fixed.root[0, 0] * x[0, 0])
        unit = float(np.sqrt(y @ y / n))
        if unit <= max(1e-10 * spread, ROUNDING * max(high, -low) / 10):
            raise PoquimError(
                f"The fixed effects fit the response '{name}' perfectly: no variance is left."
            )
        y /= unit
        return Response(y, unit, least_squares)


def grouped_term(
    group: str, effects: Sequence[str], values: Array, codes: Array, levels: int, weights: Weights
) -> Term:
    """A term from its (k, N) columns in the user's units."""
    if len(effects) == 1:
        scaled = weights.apply(values)
        unit = 1.0 if scaled.strides[1] == 0 else binary_unit(scaled, len(codes))
        return Term(
            group,
            tuple(effects),
            levels,
            np.array([[1 / unit]]),
            codes,
            scaled if unit == 1 else scaled / unit,
        )
    check_width(f"The term for '{group}'", len(effects))
    basis = orthogonalise(values, weights.roots)
    if lost := [name for i, name in enumerate(effects) if i not in basis.kept]:
        raise PoquimError(
            f"The slope on {listing(lost)} for '{group}' cannot be estimated: it is collinear with "
            "the term's other effects."
        )
    return Term(group, tuple(effects), levels, invert(basis.root), codes, basis.columns)
