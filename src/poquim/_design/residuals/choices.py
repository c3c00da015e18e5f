"""The residual structure that the arguments of `fit` ask for."""

from poquim._common.errors import PoquimError
from poquim._design.residuals.by_group import ByGroup
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.known import KnownVariances
from poquim._design.residuals.of_family import OfFamily
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._reading.table import Table

# The first whose argument is given is chosen, so the default comes last.
STRUCTURES: tuple[type[Residual], ...] = (OfFamily, KnownVariances, ByGroup, Independent)


def read_residual(arguments: ResidualArguments, table: Table) -> ResidualColumns:
    """The columns of the structure that the arguments ask for."""
    return choose_residual(arguments).read(arguments, table)


def choose_residual(arguments: ResidualArguments) -> type[Residual]:
    """The structure that the arguments ask for, which must read them all."""
    chosen = next(
        each
        for each in STRUCTURES
        if each.argument is None or getattr(arguments, each.argument) is not None
    )
    for name, value in vars(arguments).items():
        if value is not None and name not in (chosen.argument, *chosen.also_reads):
            raise PoquimError(f"{name} cannot be used with {chosen.argument}, {chosen.refusal}.")
    return chosen
