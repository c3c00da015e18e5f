"""The core says what it does, and what it cites is on the method page."""

import ast
import importlib
import inspect
import re
from pathlib import Path

import pytest

import poquim
from poquim._likelihood import Evaluation, Likelihood, Method, UnitScores

ROOT = Path(poquim.__file__).parent
METHOD = (Path(__file__).parents[2] / "docs/method.md").read_text(encoding="utf-8")
CORE = ["_solver", "_likelihood", "_estimation", "_covariance", "_inference"]
# A first line that starts so leans on its neighbour.
LEANING = re.compile(r"(The same|Those|These with|Likewise|Also|For each,)\b")


def definitions(package):
    """The name and the node of each class, function and method, but for Python's own hooks."""
    for path in sorted((ROOT / package).rglob("*.py")):
        module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            inner = node.body if isinstance(node, ast.ClassDef) else []
            for each in (node, *inner):
                if isinstance(each, ast.ClassDef | ast.FunctionDef) and each.name[:2] != "__":
                    yield module, node.name, each


def is_in_a_protocol(module, owner, name):
    """Whether a method is documented where its protocol or base class declares it."""
    protocols = [*inspect.getmro(getattr(importlib.import_module(module), owner))[1:]]
    if module.startswith("poquim._likelihood."):
        protocols += [Method, Likelihood, Evaluation, UnitScores]
    return any(name in vars(protocol) for protocol in protocols)


@pytest.mark.parametrize("package", CORE)
def test_each_first_line_is_a_sentence_that_stands_alone(package):
    lacking = []
    for module, owner, node in definitions(package):
        first = (ast.get_docstring(node) or "").partition("\n")[0]
        if not first and owner != node.name and is_in_a_protocol(module, owner, node.name):
            continue
        if not first.endswith(".") or LEANING.match(first):
            lacking.append(f"{module}: {node.name}")
    assert lacking == []


def test_each_citation_is_on_the_method_page():
    places = re.findall(r"^(?:#+ (.+)|\*\*(.+?)[.,]?\*\*)", METHOD, re.M)
    cited = set()
    for path in ROOT.rglob("*.py"):
        text = " ".join(path.read_text(encoding="utf-8").split())
        cited |= set(re.findall(r'(?:See|[Aa]s in|those of) "([A-Z][A-Za-z\' -]+)"', text))
    assert len(cited) > 20 and cited <= {"".join(place) for place in places}
