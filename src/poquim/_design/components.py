"""The variance components, by the names that users see."""

from collections.abc import Mapping
from dataclasses import dataclass

from poquim._common.symmetric import triangle
from poquim._design.residuals.protocol import Residual
from poquim._design.term import INTERCEPT, Term

RESIDUAL = "residual"


@dataclass(frozen=True, slots=True)
class Component:
    """The covariance of two of a term's effects, or the variance of one.

    With a `reciprocal_name`, users see one over it, under that name.
    """

    term: int
    group: str
    first: str
    second: str
    reciprocal_name: str | None = None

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
        return self.reciprocal_name or f"{'var' if self.is_variance else 'cov'}({self.subject})"


def list_components(residual: Residual, terms: Mapping[int, Term]) -> list[Component]:
    """The components in the order of σ. A held residual variance is none."""
    names, reciprocal = residual.names, residual.reciprocal_name
    estimated = (t for t, held in enumerate(residual.held) if not held)
    return [Component(t, RESIDUAL, names[t], names[t], reciprocal) for t in estimated] + [
        Component(t, term.group, term.effects[a], term.effects[b])
        for t, term in terms.items()
        for a, b in triangle(term.width)
    ]
