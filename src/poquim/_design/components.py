"""The variance components, by the names that users see."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from poquim._common.symmetric import triangle
from poquim._design.dependence.curves import Curve
from poquim._design.residuals.protocol import Residual
from poquim._design.term import INTERCEPT, Term

RESIDUAL = "residual"


@dataclass(frozen=True, slots=True)
class Component:
    """The covariance of two of a term's effects, or the variance of one.

    With a `reciprocal_name`, users see one over it, under that name. With a `curve` it is instead
    the z of the residuals' correlation, and users see the curve's value there.
    """

    term: int
    group: str
    first: str
    second: str
    reciprocal_name: str | None = None
    curve: Curve | None = None

    @property
    def is_variance(self) -> bool:
        return self.first == self.second and self.curve is None

    @property
    def is_covariance(self) -> bool:
        return self.first != self.second

    @property
    def subject(self) -> str:
        """What stands in the brackets of its name."""
        if self.is_covariance:
            return f"{self.group}, {self.first}, {self.second}"
        return self.group if self.first == INTERCEPT else f"{self.group}, {self.first}"

    @property
    def name(self) -> str:
        kind = "var" if self.is_variance else "cov" if self.is_covariance else "cor"
        return self.reciprocal_name or f"{kind}({self.subject})"


def list_components(residual: Residual, terms: Mapping[int, Term]) -> list[Component]:
    """The components in the order of σ. An entry that is held is none."""
    every = residual_entries(residual)
    for t, term in terms.items():
        every += _entries(t, term.group, term.effects)
    return [every[j] for j in residual.layout(list(terms.values())).estimated]


def residual_entries(residual: Residual) -> list[Component]:
    """Each of the residual's entries of σ, as the component that it is unless it is held."""
    dependence, reciprocal = residual.dependence, residual.reciprocal_name
    if dependence is not None and dependence.visits:
        return _entries(0, RESIDUAL, dependence.visits)
    out = [Component(t, RESIDUAL, name, name, reciprocal) for t, name in enumerate(residual.names)]
    if dependence is not None and dependence.curve is not None:
        out.append(Component(len(out), RESIDUAL, INTERCEPT, INTERCEPT, curve=dependence.curve))
    return out


def _entries(t: int, group: str, effects: Sequence[str]) -> list[Component]:
    """The variances and covariances of term t's `effects`."""
    return [Component(t, group, effects[a], effects[b]) for a, b in triangle(len(effects))]
