"""The contrasts that C() takes. They are formulaic's, which is imported only if one is used."""

from typing import Any

import numpy as np

from poquim._formula.call import FALSE, FUNCTIONS, TRUE, Call, Function, offers
from poquim._formula.values import CONTRAST, Value


def _contrast(kind: str, **options: Any) -> Value:
    from formulaic.transforms import contrasts

    return Value(CONTRAST, np.zeros(1), contrast=getattr(contrasts, f"{kind}Contrasts")(**options))


def polynomial_contrast() -> Any:
    return _contrast("Poly").contrast


@offers("contr.treatment", "Treatment")
def _treatment(_: Call, base: Value | None = None, *, reference: Value | None = None) -> Value:
    """The base is a level's label, as in formulaic."""
    chosen = base or reference
    if chosen is None:
        return _contrast("Treatment")
    label = chosen.word("base")
    return _contrast("Treatment", base=label.capitalize() if chosen.kind == "logical" else label)


@offers("contr.helmert", "Helmert")
def _helmert(_: Call, *, reverse: Value = TRUE, scale: Value = FALSE) -> Value:
    return _contrast("Helmert", reverse=reverse.flag("reverse"), scale=scale.flag("scale"))


@offers("contr.diff", "Diff")
def _differences(_: Call, *, backward: Value = TRUE) -> Value:
    return _contrast("Diff", backward=backward.flag("backward"))


@offers("contr.poly", "Poly")
def _polynomial(_: Call, scores: Value | None = None) -> Value:
    return _contrast("Poly", scores=scores.constants("scores").tolist() if scores else None)


FUNCTIONS["contr.sum"] = FUNCTIONS["Sum"] = Function(lambda _: _contrast("Sum"), "number")
FUNCTIONS["contr.SAS"] = Function(lambda _: _contrast("SAS"), "number")


def is_contrast(name: str) -> bool:
    """Whether this names a contrast, which may then be written without its brackets."""
    return name in FUNCTIONS and (
        name.startswith("contr.") or (name[0].isupper() and len(name) > 1)
    )
