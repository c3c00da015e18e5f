"""The method that the arguments `method`, `family`, `link` and `nodes` choose."""

import numbers
import reprlib

from poquim._common.arguments import choice
from poquim._common.errors import PoquimError
from poquim._likelihood.families.choices import FAMILIES, with_link
from poquim._likelihood.generalised.method import GeneralisedMethod
from poquim._likelihood.generalised.quadrature import MOST_NODES
from poquim._likelihood.linear.likelihood import ML, REML
from poquim._likelihood.protocol import Method

METHODS: dict[str, Method] = {"reml": REML, "ml": ML}
GAUSSIAN = "gaussian"


def choose_method(
    name: object, family: object = GAUSSIAN, link: object = None, nodes: object = None
) -> Method:
    """The method that a user's arguments name. With no `name`, it is the family's default."""
    name = None if name is None else choice("method", name, METHODS)
    if (family := choice("family", family, (GAUSSIAN, *FAMILIES))) == GAUSSIAN:
        _check_linear(link, nodes)
        return METHODS[name or "reml"]
    if name == "reml":
        raise PoquimError(
            f'REML belongs to the linear model. family="{family}" is fitted by maximum likelihood, '
            "so leave out method."
        )
    return GeneralisedMethod(with_link(FAMILIES[family], link), _checked_nodes(nodes))


def _check_linear(link: object, nodes: object) -> None:
    """Refuse a link or a number of nodes for the linear model."""
    if link is not None and str(link).lower() != "identity":
        raise PoquimError(
            f"The link {reprlib.repr(link)} needs a family that takes it. The linear model, which "
            "is the default, has only the link 'identity'."
        )
    if nodes is not None:
        raise PoquimError("nodes needs a family. The linear model's likelihood is exact.")


def _checked_nodes(nodes: object) -> int | None:
    """The user's number of nodes, if it is possible."""
    if nodes is None:
        return None
    is_whole = isinstance(nodes, numbers.Integral) and not isinstance(nodes, bool)
    if not (is_whole and 1 <= (count := int(str(nodes))) <= MOST_NODES):
        raise PoquimError(
            f"nodes must be a whole number from 1 to {MOST_NODES}, not {reprlib.repr(nodes)}."
        )
    return count
