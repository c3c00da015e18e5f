"""The residual structure that the arguments of `fit` ask for."""

from poquim._design.residuals.by_group import ByGroup
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.known import KnownVariances
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._reading.table import Table

# The first whose argument is given is chosen. It refuses the arguments that it cannot go with.
STRUCTURES: tuple[type[Residual], ...] = (KnownVariances, ByGroup, Independent)


def read_residual(arguments: ResidualArguments, table: Table) -> ResidualColumns:
    """The columns of the structure that the arguments ask for."""
    chosen = next(
        each
        for each in STRUCTURES
        if each.argument is None or getattr(arguments, each.argument) is not None
    )
    return chosen.read(arguments, table)
