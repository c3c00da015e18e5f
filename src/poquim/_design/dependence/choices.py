"""The dependence that the argument `correlation` asks for, read from the data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from poquim._common.arrays import Array, Index
from poquim._common.errors import PoquimError
from poquim._design.dependence.exchangeable import Exchangeable
from poquim._design.dependence.protocol import Builder, Dependence
from poquim._design.dependence.serial import Serial
from poquim._design.dependence.unstructured import Unstructured
from poquim._design.groups import Ungrouped, group_rows
from poquim._formula.correlation import CorrelationPart
from poquim._reading.table import Table

STRUCTURES: dict[str, type[Serial | Exchangeable | Unstructured]] = {
    "ar1": Serial,
    "cs": Exchangeable,
    "us": Unstructured,
}


@dataclass(frozen=True, eq=False)
class DependenceColumns:
    """The columns that a structure uses, read before the complete rows are known.

    `groups` has the codes and labels of the subjects' columns. `absent` has the name of any other,
    with the rows that lack it. `build` is the result of the structure's own `read`. The
    table has `count` rows.
    """

    part: CorrelationPart
    groups: dict[str, tuple[Array, pd.Index]]
    absent: list[tuple[str, Array]]
    build: Builder
    count: int

    @staticmethod
    def read(part: CorrelationPart, table: Table) -> "DependenceColumns":
        """The columns that this `part` names."""
        groups = {name: table.labels(name) for name in part.group}
        absent, build = STRUCTURES[part.kind].read(part, table)
        absent = [*((name, codes < 0) for name, (codes, _) in groups.items()), *absent]
        return DependenceColumns(part, groups, absent, build, len(table))

    def on_rows(self, rows: Index) -> Dependence:
        """The structure on the rows that are used."""
        read = {name: (codes[rows], labels) for name, (codes, labels) in self.groups.items()}
        if read:
            found = self.build(rows, *group_rows(self.part.group, read))
        else:
            found = self.build(rows, Ungrouped((), (), ()), np.zeros(self.count, np.intp)[rows])
        if found.curve is not None and found.subjects.sizes.max() < 2:
            raise PoquimError(
                f"The correlation in {self.part.text} cannot be estimated: no level of "
                f"'{found.group}' has more than one row."
            )
        return found
