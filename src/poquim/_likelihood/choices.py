"""The method behind each name that `method` takes."""

from poquim._common.arguments import choice
from poquim._likelihood.linear.likelihood import ML, REML
from poquim._likelihood.protocol import Method

METHODS: dict[str, Method] = {"reml": REML, "ml": ML}


def choose_method(name: object) -> Method:
    """The method that a user's argument names."""
    return METHODS[choice("method", name, METHODS)]
