"""All that is public is documented, with examples that run. The core says what it does."""

import ast
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import poquim
from poquim._likelihood import Evaluation, Likelihood, Method, UnitScores

ROOT = Path(poquim.__file__).parent
DOCS = Path(__file__).parents[2] / "docs"
METHOD = (DOCS / "method.md").read_text(encoding="utf-8")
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


def public_objects():
    """Each public function and class, and each public member of those classes, by name."""
    fit = poquim.fit("Reaction ~ (1 | Subject)", poquim.datasets.load("sleepstudy"))
    results = fit.test("var(Subject) = 0"), fit.jackknife("icc(Subject)"), fit.information()
    found = [getattr(poquim, name) for name in poquim.__all__ if name != "datasets"]
    found += [getattr(poquim.datasets, name) for name in poquim.datasets.__all__]
    found += map(type, [*results, poquim.pedigree({"id": [2], "sire": [1], "dam": [0]})])
    for each in found:
        yield each.__name__, each
        for name, member in vars(each).items() if inspect.isclass(each) else ():
            if not name.startswith("_"):
                yield f"{each.__name__}.{name}", getattr(member, "fget", member)


PUBLIC = dict(public_objects())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_complete_and_its_example_runs(name):
    documented = PUBLIC[name]
    _, *parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(documented), flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    if inspect.isclass(documented):
        expected = list(getattr(documented, "__dataclass_fields__", ()))
    else:
        expected = [each for each in inspect.signature(documented).parameters if each != "self"]
        assert sections["Returns"].strip()
    listed = sections.get("Attributes" if inspect.isclass(documented) else "Parameters", "")
    assert re.findall(r"^\*?(\w+) : .+\n +\S", listed, re.M) == expected
    example = doctest.DocTestParser().get_doctest(sections["Examples"], {}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.DocTestRunner(optionflags=flags).run(example)
    assert attempted and not failed


def test_the_reference_lists_all_that_is_public():
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^::: .*\.(\w+)$", page, re.M)) == {n for n in PUBLIC if "." not in n}
