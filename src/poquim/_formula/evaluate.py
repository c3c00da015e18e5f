"""Evaluate an expression's tree on a table. No text of a formula is ever run as code."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import nearest
from poquim._formula.call import FALSE, TRUE, Call, Memory, UnseenLevels
from poquim._formula.functions import find_function
from poquim._formula.functions.contrasts import is_contrast
from poquim._formula.syntax import Node
from poquim._formula.values import FACTOR, LABELLED, LOGICAL, NULL, ORDERED, Unfit, Value
from poquim._reading.column import Reading, read_column
from poquim._reading.table import Table

_CONSTANTS = {
    **dict.fromkeys(("TRUE", "T", "True"), TRUE),
    **dict.fromkeys(("FALSE", "F", "False"), FALSE),
    **dict.fromkeys(("NA", "np.nan"), Value.number(np.nan, LOGICAL)),
    **dict.fromkeys(("Inf", "np.inf"), Value.number(np.inf)),
    **dict.fromkeys(("pi", "np.pi"), Value.number(np.pi)),
    **dict.fromkeys(("NULL", "None"), Value(NULL, np.zeros(1))),
    "np.e": Value.number(np.exp(1.0)),
    **{name: Value.text([name]) for name in ("float", "int", "bool", "str")},
}

# The values of columns, by their names and the way that they are read.
Given = dict[tuple[str, Reading], Value]


class Evaluator:
    """With `training`, functions learn from this table. Otherwise they reuse their `memory`.

    Columns that are `given` need no reading, and expressions that are `known` no evaluating.
    """

    def __init__(
        self,
        table: Table,
        memory: Memory,
        training: bool,
        given: Given | None = None,
        known: Mapping[Node, Value] | None = None,
    ) -> None:
        self.table, self.memory, self.training = table, memory, training
        self.cautions: list[str] = []
        self.read: Given = dict(given or {})
        self.known = known

    def absent(self, name: str) -> Array:
        """Which rows lack a value in a column that has been read."""
        return next(value for (column, _), value in self.read.items() if column == name).missing

    def variable(self, node: Node, reading: Reading = "any") -> Value:
        """An expression that must have a value for each row."""
        with np.errstate(all="ignore"):
            value = self.value(node, reading)
        if not value.per_row:
            raise PoquimError(f"'{node.source}' in the formula must give one value for each row.")
        return value

    def value(self, node: Node, reading: Reading) -> Value:
        """The value of any expression, be it a constant or one for each row."""
        if self.known and node in self.known:
            return self.known[node]
        if node.kind == "number":
            return Value.number(float(node.text))
        if node.kind == "text":
            return Value.text([node.text])
        if node.kind == "name" and node.text in _CONSTANTS:
            return _CONSTANTS[node.text]
        if node.kind == "name" and not is_contrast(node.text):
            raise self._no_column(node.text)
        call = Call(node, self.memory, self.training, self.cautions)
        try:
            return (
                self._column(call, reading) if node.kind == "column" else self._call(call, reading)
            )
        except UnseenLevels as error:
            subject = (
                f"Column '{node.columns[0]}'" if len(node.columns) == 1 else f"'{node.source}'"
            )
            raise PoquimError(f"{subject} {error}") from None
        except Unfit as error:
            raise PoquimError(f"Cannot use '{node.source[:200]}' in the formula: {error}") from None

    def _call(self, call: Call, outer: Reading) -> Value:
        """The value of a call, whose arguments are read as its function asks."""
        node = call.node
        function = find_function(node.text)
        reading = outer if function.reading == "inherited" else function.reading
        if reading == "compared":
            # An id such as 007 is compared as it was written, if the other side is in quotes.
            # Without them, a labelled variable is compared by its codes.
            quoted = any(a.kind == "text" for side in node.arguments for a in _listed(side))
            reading = "labels" if quoted else "codes"
        values = [self.value(argument, reading) for argument in node.arguments]
        # NULL by name asks for an argument's default.
        kept = [i for i, v in enumerate(values) if v.kind != NULL or node.keywords[i] is None]
        keywords = tuple(node.keywords[i] for i in kept)
        return function(
            replace(call, node=replace(node, keywords=keywords)), [values[i] for i in kept]
        )

    def _column(self, call: Call, reading: Reading) -> Value:
        """A new table's column is read as the type that it had in training."""
        name = call.node.text
        if (name, reading) in self.read:
            return self.read[name, reading]
        if name not in self.table.names:
            raise self._no_column(name)
        if self.training:
            value = Value.of_column(read_column(self.table, name, reading))
            call.learn(lambda: value.kind, reading)
        else:
            kind = call.learn(str, reading)
            value = Value.of_column(read_column(self.table, name, reading, expected=kind))
            if kind in LABELLED:
                value = replace(value.as_factor().used(), kind=kind)
        if value.kind in (FACTOR, ORDERED):
            value = call.on_learned_levels(value)
        self.read[name, reading] = value
        return value

    def _no_column(self, name: str) -> PoquimError:
        if name == ".":
            return PoquimError("'.' for all other columns is not supported. List the columns.")
        spaced = [other for other in self.table.names if name in re.split(r"[^\w.]+", other)]
        hint = f"Put a name like that in backticks: `{spaced[0]}`." if spaced else ""
        return PoquimError(
            f"The data have no column '{name}'. {hint or nearest(name, self.table.names)}"
        )


def _listed(node: Node) -> tuple[Node, ...]:
    return node.arguments if (node.kind, node.text) == ("call", "c") else (node,)
