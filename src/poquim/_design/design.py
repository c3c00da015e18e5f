"""The design in the solver's units, with the way back to the user's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memo import lazy
from poquim._common.phrases import listing
from poquim._common.symmetric import congruence
from poquim._design.checks.terms import check_terms, check_width
from poquim._design.components import Component, list_components
from poquim._design.dependence.curves import Curve
from poquim._design.groups import Grouping
from poquim._design.layout import Layout
from poquim._design.residuals.protocol import Residual
from poquim._design.scaling import Basis, binary_unit, invert, orthogonalise
from poquim._design.term import Term
from poquim._formula.formula import check_term_count


@dataclass(frozen=True, eq=False)
class Design:
    """X, the random terms and the residual, on weighted rows and scaled columns.

    `groupings` names each term's levels, and `index` the rows that are used. `omitted` counts the
    others, and `notes` has the cautions that reading them gave. `offset` (N,) is added to Xβ.
    """

    fixed: Basis
    all_fixed_names: tuple[str, ...]
    terms: tuple[Term, ...]
    groupings: tuple[Grouping, ...]
    residual: Residual
    index: pd.Index
    omitted: int
    notes: tuple[str, ...]
    offset: Array | float = 0.0

    def __post_init__(self) -> None:
        check_term_count(len(self.terms))
        _check_distinct(self.component_names)
        _check_distinct([f"the coefficient '{name}'" for name in self.all_fixed_names])
        check_terms(self.fixed.columns, self.terms, self.residual)

    @lazy
    def fixed_names(self) -> list[str]:
        """The names of the coefficients that are kept."""
        return [self.all_fixed_names[i] for i in self.fixed.kept]

    @property
    def cautions(self) -> list[str]:
        """The notes, and a caution for any columns of X that were dropped."""
        out = list(self.notes)
        if dropped := [self.all_fixed_names[i] for i in self.fixed.dropped]:
            out.append(
                f"The fixed effect(s) {listing(dropped, 20)} were dropped: they are all zero or "
                "collinear with earlier ones."
            )
        return out

    @lazy
    def layout(self) -> Layout:
        return self.residual.layout(self.terms)

    @lazy
    def numbered(self) -> dict[int, Term]:
        """The terms by their numbers in the layout."""
        return dict(enumerate(self.terms, self.layout.residuals))

    @lazy
    def factors(self) -> dict[int, Term]:
        """The terms by their numbers, and as term 0 any factor within which residuals depend."""
        dependence = self.residual.dependence
        return self.numbered if dependence is None else self.numbered | {0: dependence.factor[0]}

    def grouping(self, t: int) -> Grouping:
        """The labels of the levels of term t, which is numbered as in `factors`."""
        if t == 0 and self.residual.dependence is not None:
            return self.residual.dependence.factor[1]
        return self.groupings[t - self.layout.residuals]

    def along(self, variance: Component) -> Array:
        """The combination (k,) of its term's effects whose variance this is."""
        own = [c for c in self.components if c.term == variance.term and c.is_variance]
        return np.asarray(self.transform(variance.term)[own.index(variance)])

    def transform(self, t: int) -> Array:
        """The map (k, k) from the effects of any term of the layout to the user's."""
        if t in self.numbered:
            return self.numbered[t].transform
        return self.residual.transform(self.layout.widths[t])

    def plain_values(self, t: int) -> Array:
        """The columns (k, N) of random term t as the user gave them: unscaled and unweighted."""
        term = self.numbered[t]
        return np.asarray(np.linalg.inv(term.transform).T @ self.residual.unweighted(term.values))

    @lazy
    def components(self) -> list[Component]:
        return list_components(self.residual, self.numbered)

    @lazy
    def component_names(self) -> list[str]:
        return [component.name for component in self.components]

    @lazy
    def is_variance(self) -> Array:
        """Whether each component is a variance, and not a covariance or a correlation."""
        return self.layout.is_variance[self.layout.estimated]

    @lazy
    def is_reciprocal(self) -> Array:
        """Whether users see one over each parameter: the coefficients, and then the components."""
        own = [component.reciprocal_name is not None for component in self.components]
        return np.array([False] * len(self.fixed_names) + own)

    @lazy
    def curves(self) -> dict[int, Curve]:
        """The curve of each parameter that users see as a correlation, by its place among all."""
        own = enumerate(self.components, len(self.fixed_names))
        return {i: component.curve for i, component in own if component.curve is not None}

    @lazy
    def variances_of(self) -> Array:
        """For each component, those that are the variances of its two effects."""
        estimated = self.layout.estimated
        return np.searchsorted(estimated, self.layout.variances_of[estimated])

    @lazy
    def to_components(self) -> Array:
        """The map from σ to the user's components, for a response in its own units."""
        out = np.diag(self.layout.multiples(self.residual.mean_weight))
        for t, part in enumerate(self.layout.slices):
            own = congruence(self.transform(t))
            out[part, part] = own if t in self.numbered else own @ out[part, part]
        out[self.layout.is_covariance] *= np.sqrt(0.5)
        return out[self.layout.estimated]

    @lazy
    def held_values(self) -> Array:
        """σ (J,) with each held entry at its value, for a response in its own units, and 0 else."""
        return np.asarray(
            (self.layout.is_held & ~self.layout.is_unseen) / self.residual.mean_weight
        )

    @lazy
    def to_coefficients(self) -> Array:
        """The map (p, p) from coefficients on the orthogonal columns to the user's."""
        return invert(self.fixed.root)

    def rotated(self, axes: Mapping[int, Array]) -> "Design":
        """The same model, with term t's columns along the orthogonal `axes[t]`."""
        terms = dict(self.numbered)
        for t, q in axes.items():
            terms[t] = replace(
                terms[t], transform=terms[t].transform @ q, values=q.T @ terms[t].values
            )
        return replace(self, terms=tuple(terms.values()))


def _check_distinct(names: list[str]) -> None:
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise PoquimError(f"The model has {name} twice. Rename a column or drop a term.")


def grouped_term(
    group: str, effects: Sequence[str], values: Array, codes: Array, levels: int, residual: Residual
) -> Term:
    """A term from its (k, N) columns in the user's units."""
    if len(effects) == 1:
        scaled = residual.weighted(values)
        unit = 1.0 if scaled.strides[1] == 0 else binary_unit(scaled, len(codes))
        scaled = scaled if unit == 1 else scaled / unit
        return Term(group, tuple(effects), levels, np.array([[1 / unit]]), codes, scaled)
    check_width(f"The term for '{group}'", len(effects))
    basis = orthogonalise(values, residual.root_weights)
    if basis.dropped:
        raise PoquimError(
            f"The slope on {listing(effects[i] for i in basis.dropped)} for '{group}' cannot be "
            "estimated: it is collinear with the term's other effects."
        )
    return Term(group, tuple(effects), levels, invert(basis.root), codes, basis.columns)
