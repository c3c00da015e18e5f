"""Check that a released function still takes its arguments."""

import inspect
from operator import attrgetter

import poquim


def keeps_arguments(name, arguments):
    """Assert that poquim's `name` takes these, in this order. Those after * go by name."""
    by_place, _, by_name = (part.split() for part in arguments.partition("*"))
    parameters = inspect.signature(attrgetter(name)(poquim)).parameters
    assert list(parameters)[: len(by_place)] == by_place and set(by_name) <= set(parameters)
    assert all(parameters[each].kind.name == "POSITIONAL_OR_KEYWORD" for each in by_place)
    added = [p for p in parameters.values() if p.name not in by_place + by_name]
    assert all(each.default is not each.empty for each in added)
