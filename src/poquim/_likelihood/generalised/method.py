"""Maximum likelihood for a family, with its choice of approximation."""

from collections.abc import Sequence
from dataclasses import dataclass

from poquim._common.errors import PoquimError
from poquim._design.design import Design
from poquim._design.model import Response
from poquim._likelihood.families.link import Link
from poquim._likelihood.families.protocol import Family
from poquim._likelihood.generalised.likelihood import GeneralisedLikelihood
from poquim._likelihood.generalised.quadrature import LADDERS
from poquim._likelihood.generalised.rows import Rows
from poquim._likelihood.protocol import Method
from poquim._solver import Structure

LAPLACE = "Laplace's approximation"


@dataclass(frozen=True)
class GeneralisedMethod:
    """The members of `Method`, for a `family` and the `nodes` that the user asked for, if any.

    `used` is the number of nodes that a likelihood has come to, where 1 is Laplace's approximation.
    It is 0 with no random term, where there is nothing to integrate.
    """

    family: Family
    nodes: int | None
    used: int = 1
    name, full_name, has_coefficients = "ml", "maximum likelihood", True

    @property
    def model_name(self) -> str:
        return self.family.title

    @property
    def detail(self) -> str:
        if not self.used:
            return f"the {self.link.name} link"
        how = f"adaptive quadrature on {self.used} nodes for each effect"
        return f"the {self.link.name} link and {how if self.used > 1 else LAPLACE}"

    @property
    def facts(self) -> dict[str, str | int]:
        nodes = {"nodes": self.used} if self.used else {}
        return {"family": self.family.name, "link": self.link.name, **nodes}

    @property
    def link(self) -> Link:
        return self.family.link

    @property
    def ratio_name(self) -> str | None:
        return self.family.ratio_names.get(self.link.name)

    def ladder(self, effects: int | None) -> tuple[int, ...]:
        """The numbers of nodes to try in turn, where quadrature would be over so many `effects`."""
        if effects == 0:
            return (0,)
        if effects is not None:
            return LADDERS[effects] if self.nodes is None else (self.nodes,)
        if self.nodes not in (None, 1):
            raise PoquimError(
                f"nodes={self.nodes} asks for quadrature, which needs one grouping factor with "
                "one or two effects and no relatives. Leave out nodes, for Laplace's approximation."
            )
        return (1,)

    def with_coefficients(self) -> "GeneralisedMethod":
        return self

    def contains(self, other: Method) -> bool:
        names = self.family.name, self.family.without_dispersion
        return other.link == self.link and other.family is not None and other.family.name in names

    def beside(self, others: Sequence[Method]) -> "GeneralisedMethod":
        is_laplace = any(each.facts.get("nodes") == 1 for each in others)
        return GeneralisedMethod(self.family, 1) if is_laplace and self.used > 1 else self

    def likelihood(
        self, design: Design, structure: Structure, response: Response
    ) -> GeneralisedLikelihood:
        observed = self.family.observed(response, design.residual.repeats)
        rows = Rows(self.family, observed, response.offset)
        return GeneralisedLikelihood.of(self, structure, response, rows)

    def cautions(self, response: Response) -> list[str]:
        return []

    def notes(self, design: Design, response: Response) -> list[str]:
        out = self.family.notes(response)
        if self.family.observed(response, design.residual.repeats).repeats is not None:
            out.append("Each row counts as many times as its weight.")
        if not design.terms:
            return [*out, f"Coefficients are on the {self.link.name} scale."]
        return [
            *out,
            f"Coefficients and variances are on the {self.link.name} scale, and a coefficient "
            "compares rows that have the same random effects. Shares are of the latent variance.",
        ]
