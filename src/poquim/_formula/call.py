"""What a function in a formula is given besides its arguments, and how it joins the table."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from poquim._common.phrases import listing
from poquim._formula.syntax import Node
from poquim._formula.values import Unfit, Value
from poquim._reading.column import Reading

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Value])


@dataclass
class Memory:
    """All that a formula learned from the training rows: means, knots, levels and the like."""

    learned: dict[Hashable, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Call:
    """One call in a formula. It is `training` on the rows of the fit, and otherwise predicting."""

    node: Node
    memory: Memory
    training: bool
    cautions: list[str]

    def learn(self, compute: Callable[[], T], what: str = "") -> T:
        """Anything that depends on more rows than one must come through here.

        It is computed from the training rows, and new rows get that same value.
        """
        if (self.node, what) not in self.memory.learned:
            assert self.training
            self.memory.learned[self.node, what] = compute()
        out: T = self.memory.learned[self.node, what]
        return out

    def on_learned_levels(self, factor: Value) -> Value:
        """The factor on the levels that it had in training."""
        levels = self.learn(lambda: factor.labels, "levels")
        out = factor.relabelled(levels)
        if (unseen := out.missing & ~factor.missing).any():
            raise UnseenLevels(factor.used(unseen).labels.tolist(), levels.tolist())
        return out


class UnseenLevels(Unfit):
    def __init__(self, unseen: list[str], known: list[str]) -> None:
        super().__init__(
            f"has the level(s) {listing(unseen)}, which the fit has not seen. Its levels are "
            f"{listing(known)}."
        )


@dataclass(frozen=True)
class Function:
    """`run` takes the `Call` and then R's arguments, with _ for a dot in their names.

    `reading` says how to read a column that is given directly as an argument.
    """

    run: Callable[..., Value]
    reading: Reading

    def __call__(self, call: Call, values: list[Value]) -> Value:
        pairs = list(zip(call.node.keywords, values, strict=True))
        named = {name.replace(".", "_"): value for name, value in pairs if name}
        rest = [value for name, value in pairs if not name]
        if len(named) + len(rest) < len(values):
            raise Unfit("an argument is given twice.")
        _, *parameters = inspect.signature(self.run).parameters.values()
        # As in R, named arguments are matched first, and the others fill the remaining places.
        places = [p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        spread = any(p.kind is p.VAR_POSITIONAL for p in parameters)
        names = [p.name for p in parameters if p.kind is not p.VAR_POSITIONAL]
        known = f"Its arguments are {listing((n.replace('_', '.') for n in names), 12)}."
        if unknown := set(named) - set(names):
            raise Unfit(f"it has no argument {listing(sorted(unknown))}. {known * bool(names)}")
        for place in places:
            if rest and place.name not in named:
                named[place.name] = rest.pop(0)
            elif place.default is place.empty and place.name not in named:
                raise Unfit(f"the argument {place.name} is missing.")
        if rest and not spread:
            raise Unfit(f"it has too many arguments. {known}")
        first = [named.pop(place.name) for place in places] if spread else []
        return self.run(call, *first, *rest, **named)


FUNCTIONS: dict[str, Function] = {}


def offers(*names: str, reading: Reading = "number") -> Callable[[F], F]:
    """Offer a function to formulas under these names. A pandas method's starts with a dot."""

    def register(run: F) -> F:
        FUNCTIONS.update(dict.fromkeys(names, Function(run, reading)))
        return run

    return register


TRUE, FALSE = Value.number(1, "logical"), Value.number(0, "logical")
