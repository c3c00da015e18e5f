"""The residual structure that the arguments of `fit` ask for."""

from dataclasses import replace
from functools import partial

from poquim._common.arrays import Index
from poquim._common.errors import PoquimError
from poquim._design.dependence.choices import DependenceColumns
from poquim._design.residuals.by_group import ByGroup
from poquim._design.residuals.independent import Independent
from poquim._design.residuals.known import KnownVariances
from poquim._design.residuals.known_covariance import KnownCovariance
from poquim._design.residuals.of_family import OfFamily
from poquim._design.residuals.protocol import Residual, ResidualArguments, ResidualColumns
from poquim._formula.correlation import parse_correlation
from poquim._reading.table import Table

# The first whose argument is given is chosen, so the default comes last.
STRUCTURES: tuple[type[Residual], ...] = (
    OfFamily,
    KnownCovariance,
    KnownVariances,
    ByGroup,
    Independent,
)


def read_residual(arguments: ResidualArguments, table: Table) -> ResidualColumns:
    """The columns of the structure that the arguments ask for."""
    chosen = choose_residual(arguments)
    if arguments.correlation is None:
        return chosen.read(arguments, table)
    part = parse_correlation(arguments.correlation)
    if chosen.is_known and part.assumed is None:
        raise PoquimError(
            f"With known_variance the sampling errors are known, so {part.text} cannot be "
            'estimated. Assume a correlation, as in "cs(study, 0.6)", or pass known_covariance.'
        )
    if part.kind == "us" and chosen.argument is not None:
        raise PoquimError(
            f"{chosen.argument} cannot be used with {part.text}, which already gives each visit "
            "its own variance. A matrix for each group is not offered."
        )
    variances, dependence = chosen.read(arguments, table), DependenceColumns.read(part, table)
    absent = [*variances.absent, *dependence.absent]
    return ResidualColumns(absent, partial(_with_dependence, variances, dependence))


def _with_dependence(
    variances: ResidualColumns, dependence: DependenceColumns, rows: Index
) -> Residual:
    """The structure of the variances on the rows that are used, with the dependence on those."""
    return replace(variances.on_rows(rows), dependence=dependence.on_rows(rows))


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
