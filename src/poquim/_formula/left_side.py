"""The way back from a transformed response to its own scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._formula.call import Memory
from poquim._formula.evaluate import Evaluator
from poquim._formula.syntax import Node
from poquim._formula.values import NUMBER, Value
from poquim._reading.table import Table

# Undoing a step must give back the rows' values to this share of the largest.
EXACT = 1e-8
# A shift below this share of the values is rounding error on a zero.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Curve:
    """A monotone function, its inverse, and that inverse's slope.

    A value beyond the function's `range` is taken to lie at that end.
    """

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    range: tuple[float, float] = (-np.inf, np.inf)


def _power(p: float) -> Curve:
    return Curve(
        lambda y: y**p, lambda u: u ** (1 / p), lambda u: u ** (1 / p - 1) / p, (0, np.inf)
    )


def _logistic_density(u: Array) -> Array:
    return np.asarray(special.expit(u) * special.expit(-u))


def _normal_density(u: Array) -> Array:
    return np.asarray(np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi))


LINE = Curve(np.positive, np.positive, np.ones_like)
LOG = Curve(np.log, np.exp, np.exp)
LOGIT = Curve(special.logit, special.expit, _logistic_density)
PROBIT = Curve(special.ndtri, special.ndtr, _normal_density)
_LINEAR = "( I u- u+ + - * scale center standardize as.numeric as.double"
# Each function as a shift and a multiple of a curve. NumPy's names come here without "np.".
_CURVES = {
    **dict.fromkeys(_LINEAR.split(), LINE),
    **dict.fromkeys(("log", "log2", "log10"), LOG),
    "log1p": Curve(np.log1p, np.expm1, np.exp),
    "exp": Curve(np.exp, np.log, np.reciprocal, (0, np.inf)),
    "sqrt": _power(0.5),
    "qlogis": LOGIT,
    "qnorm": PROBIT,
    "asin": Curve(np.arcsin, np.sin, np.cos, (-np.pi / 2, np.pi / 2)),
    "asinh": Curve(np.arcsinh, np.sinh, np.cosh),
    "atanh": Curve(np.arctanh, np.tanh, lambda u: np.cosh(u) ** -2),
}
# Values that these have cut off cannot be restored, so what they give counts as the response.
_BOUNDING = ("pmin", "pmax", "clip", ".clip")


@dataclass(frozen=True)
class Step:
    """One function of the left side, as `shift` + `factor` × `curve` of its argument."""

    curve: Curve
    shift: float
    factor: float


@dataclass(frozen=True)
class BackTransform:
    """The `steps` of a left side, outermost first. With none it is the identity."""

    steps: tuple[Step, ...] = ()

    @staticmethod
    def exponential(k: float) -> "BackTransform":
        """The function exp(k × value)."""
        return BackTransform((Step(LOG, 0.0, 1 / k),))

    @np.errstate(all="ignore")
    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The values on the response's own scale, and their slopes in the given ones."""
        slopes = np.ones_like(values)
        for step in self.steps:
            inner = np.clip((values - step.shift) / step.factor, *step.curve.range)
            values, slopes = (
                step.curve.inverse(inner),
                slopes * step.curve.slope(inner) / step.factor,
            )
        return values, slopes

    @np.errstate(all="ignore")
    def is_outside(self, values: Array) -> Array:
        """Whether each value is one that the left side cannot take, as a negative root is."""
        out = np.zeros(values.shape, dtype=bool)
        for step in self.steps:
            inner = (values - step.shift) / step.factor
            out |= (inner < step.curve.range[0]) | (inner > step.curve.range[1])
            values = step.curve.inverse(inner)
        return out

    @property
    def is_linear(self) -> bool:
        """Whether the steps only shift and stretch."""
        return all(step.curve is LINE for step in self.steps)

    @property
    def ratio(self) -> tuple[str, float] | None:
        """The name of any ratio that is exp(k × a difference on the left side), and that k."""
        curved = [i for i, step in enumerate(self.steps) if step.curve is not LINE]
        if len(curved) != 1 or (curve := self.steps[curved[0]].curve) not in (LOG, LOGIT):
            return None
        outer, inner = self.steps[: curved[0] + 1], self.steps[curved[0] + 1 :]
        if any(step.shift for step in inner):
            return None
        return "ratio" if curve == LOG else "odds ratio", 1 / np.prod([s.factor for s in outer])


@dataclass(frozen=True, eq=False)
class LeftSide:
    """A response that is an expression, with its columns' values in a few rows as `examples`.

    The first two of those rows have its least and its greatest value.
    """

    node: Node
    memory: Memory
    examples: dict[Node, Value]

    @np.errstate(all="ignore")
    def back_transform(self) -> BackTransform:
        """The steps from the left side back to a column, or to a sum or a ratio of several."""
        node, steps = self.node, []
        while found := self._undo(node):
            step, node = found
            steps.append(step)
        names = [_name(each) for each in node.walk() if each.kind == "call"]
        is_curved = any(_CURVES.get(name, LINE) is not LINE for name in names)
        is_whole = len(node.columns) > 1 and not is_curved
        if node.kind == "column" or _name(node) in _BOUNDING or is_whole:
            return BackTransform(tuple(steps))
        raise PoquimError(
            f"'{node.source}' in the response cannot be undone, so it has no scale but the "
            "formula's. These can be, with constants: log(y), sqrt(y), y^k, qlogis(y) and the like."
        )

    def _value(self, node: Node) -> Value:
        evaluator = Evaluator(Table.of_no_columns(0), self.memory, False, known=self.examples)
        return evaluator.value(node, "number")

    def _undo(self, node: Node) -> tuple[Step, Node] | None:
        """The outermost step of an expression and its argument, or None if it has no inverse."""
        if node.kind != "call":
            return None
        varying = [i for i, each in enumerate(node.arguments) if self._value(each).per_row]
        if len(varying) != 1 or (curve := self._curve(node, varying[0])) is None:
            return None
        argument, outer = node.arguments[varying[0]], self._value(node).data
        if self._value(argument).kind != NUMBER:
            return Step(LINE, 0.0, 1.0), Node("column", argument.source)
        if curve is LOG and self._is_odds(argument):
            curve, argument = LOGIT, Node("column", argument.columns[0])
        inner = self._value(argument).data
        bent = curve.forward(inner)
        factor = (outer[1] - outer[0]) / (bent[1] - bent[0])
        shift = outer[0] - factor * bent[0]
        step = Step(curve, shift * (abs(shift) > ROUNDING * np.abs(outer).max()), factor)
        errors = np.abs(BackTransform((step,))(outer)[0] - inner)
        return (step, argument) if (errors <= EXACT * np.abs(inner).max()).all() else None

    def _curve(self, node: Node, place: int) -> Curve | None:
        """The curve of a call, as a function of its argument in this place."""
        if node.text == "/":
            return _power(-1.0) if place else LINE
        if node.text == "^" and place == 0:
            return _power(float(self._value(node.arguments[1]).data[0]))
        return _CURVES.get(_name(node))

    def _is_odds(self, node: Node) -> bool:
        """Whether an expression is p / (1 − p) for its one column p."""
        column = self.examples[Node("column", node.columns[0])].data
        return len(node.columns) == 1 and np.array_equal(
            self._value(node).data, column / (1 - column)
        )


def _name(node: Node) -> str:
    """A call's function by R's name, which has asin for NumPy's arcsin."""
    return node.text.removeprefix("np.").replace("arc", "a")
