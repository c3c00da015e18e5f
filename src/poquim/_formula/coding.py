"""Terms as columns of a model, coded for new rows exactly as for the training rows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import lazy
from poquim._common.memory import SMALL, check_memory
from poquim._formula.call import Memory
from poquim._formula.evaluate import Evaluator
from poquim._formula.syntax import Node
from poquim._formula.terms import FixedTerm, Piece, Terms
from poquim._formula.values import LABELLED, LOGICAL, NUMBER, Value
from poquim._formula.variable import Variable
from poquim._reading.table import Table

INTERCEPT = "Intercept"
# The arrays of X's size, and of its square's, that a fit with its covariances holds at once.
ROW_COPIES = 5
SQUARE_COPIES = 20


@dataclass(frozen=True, eq=False)
class Coding:
    """The `variables` that the `terms` use, by number, and what their functions learned."""

    variables: dict[int, Variable]
    terms: tuple[FixedTerm, ...]
    memory: Memory

    @staticmethod
    def of(terms: Terms, values: Sequence[Value], rows: Array | slice, memory: Memory) -> "Coding":
        spans = tuple(value.spans and value.kind not in (NUMBER, "date") for value in values)
        expanded = terms.expand(spans)
        used = sorted({number for term in expanded for number in term.variables})
        return Coding(
            {i: Variable.of(terms.variables[i], values[i], rows) for i in used}, expanded, memory
        )

    def label(self, term: FixedTerm) -> str:
        return ":".join(self.variables[i].label for i in term.variables) or INTERCEPT

    def width(self, piece: Piece) -> int:
        return math.prod(self.variables[i].size - reduced for i, reduced in piece)

    @lazy
    def pieces(self) -> list[Piece]:
        return [piece for term in self.terms for piece in term.pieces]

    @lazy
    def names(self) -> tuple[str, ...]:
        """Within a piece, the first variable changes fastest."""
        out = []
        for piece in self.pieces:
            parts = [self.variables[i].names(reduced) for i, reduced in reversed(piece)]
            out += [":".join(names[::-1]) or INTERCEPT for names in itertools.product(*parts)]
        return tuple(out)

    def check_size(self, rows: int) -> None:
        """Refuse, before building it, a matrix that cannot be held."""
        sizes = {term: sum(map(self.width, term.pieces)) for term in self.terms}
        count = sum(sizes.values())
        if (needed := matrix_bytes(count, rows)) <= SMALL:
            return
        term = max(sizes, key=sizes.__getitem__)
        levels = math.prod(self.variables[i].size for i in term.variables)
        check_memory(
            needed,
            f"'{self.label(term)}' has {levels:,} levels or columns, and the formula makes "
            f"{count:,} columns in all. With {rows:,} rows those",
            "A factor with many levels is better as a random term, such as (1 | f).",
        )

    def matrix(
        self,
        values: Mapping[int, Value] | Sequence[Value],
        rows: Array | slice,
        count: int,
        pieces: Sequence[Piece] | None = None,
    ) -> Array:
        """The (columns, count) matrix of the chosen rows, for all pieces or for some."""
        pieces = self.pieces if pieces is None else pieces
        if list(pieces) == [()]:
            return np.broadcast_to(1.0, (1, count))
        out, start = np.empty((sum(map(self.width, pieces)), count)), 0
        for piece in pieces:
            parts = [self.variables[i].columns(values[i], rows, reduced) for i, reduced in piece]
            with np.errstate(all="ignore"):
                out[start : start + self.width(piece)] = reduce(_interact, parts) if parts else 1.0
            start += self.width(piece)
        return out

    def recode(self, table: Table) -> Array:
        """The (columns, n) matrix of new rows, with NaN in those that lack a value."""
        evaluator = Evaluator(table, self.memory, training=False)
        values = {i: evaluator.variable(each.node) for i, each in self.variables.items()}
        keep = np.ones(len(table), dtype=bool)
        for i, value in values.items():
            keep &= ~missing_rows(self.variables[i].node, value, evaluator)
        width = len(self.names)
        check_memory(
            8 * ROW_COPIES * width * len(table),
            f"{len(table):,} new rows of {width:,} columns",
            "Take fewer rows at a time.",
        )
        out = np.full((width, len(table)), np.nan)
        out[:, keep] = self.matrix(values, keep, int(keep.sum()))
        for i, value in values.items():
            check_finite(self.variables[i].node, value, keep, table)
        for caution in evaluator.cautions:
            warn(caution)
        return out


def matrix_bytes(columns: int, rows: int) -> int:
    """The memory that a fit takes for an X of this size."""
    return 8 * columns * (ROW_COPIES * rows + SQUARE_COPIES * columns)


def _interact(fast: Array, slow: Array) -> Array:
    out: Array = (slow[:, None] * fast).reshape(len(slow) * len(fast), fast.shape[1])
    return out


def missing_rows(node: Node, value: Value, evaluator: Evaluator) -> Array:
    """Rows whose value is missing because an input is, or because the formula says NA.

    Any other NaN, such as the log of a negative number, is an error and not a row to drop.
    """
    missing = value.missing
    if node.kind == "column" or not missing.any():
        return missing
    if any(each.kind == "name" and each.text in ("NA", "np.nan") for each in node.walk()):
        return missing
    out: Array = missing & np.any([evaluator.absent(name) for name in node.columns], axis=0)
    return out


def check_finite(node: Node, value: Value, keep: Array, table: Table, advice: str = "") -> None:
    if node.kind == "column":
        return
    coded = value.kind in (*LABELLED, LOGICAL)
    bad = keep & (value.missing if coded else ~np.isfinite(np.atleast_2d(value.data)).all(axis=0))
    if bad.any():
        raise PoquimError(
            f"'{node.source}' is infinite or undefined in {bad.sum():,} row(s), the first being "
            f"{table.where(int(bad.argmax()))}.{advice}"
        )
