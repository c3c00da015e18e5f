"""Imports point only backwards, and later stages do not know which kind of model they have."""

import ast
from pathlib import Path

import pytest

import poquim
from poquim._covariance.choices import ESTIMATORS
from poquim._design.residuals.choices import STRUCTURES
from poquim._likelihood.choices import METHODS

ROOT = Path(poquim.__file__).parent
STAGES = [
    "_reading",
    "_formula",
    "_design",
    "_solver",
    "_likelihood",
    "_estimation",
    "_covariance",
    "_quantities",
    "_inference",
    "_prediction",
    "_report",
]
# "__init__" is the public interface, which an import of plain `poquim` reaches.
ORDER = ["_common", *STAGES, "_api", "datasets", "__init__", "_studies", "_cli", "__main__"]


def imports(path):
    """The modules of poquim that a file imports, each as its parts after the first."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            whole = node.module == "poquim"
            names = [f"poquim.{alias.name}" for alias in node.names] if whole else [node.module]
        for first, *parts in (name.split(".") for name in names):
            if first == "poquim":
                yield parts if parts and parts[0] in ORDER else ["__init__"]


def package_of(path):
    return path.relative_to(ROOT).parts[0].removesuffix(".py")


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports(path):
    own = package_of(path)
    assert own in ORDER
    for package, *inside in imports(path):
        assert ORDER.index(package) <= ORDER.index(own), f"imports the later {package}"
        assert own not in ("_cli", "_studies") or package not in STAGES, f"reaches into {package}"
        assert own == package or package != "_solver" or not inside, "reaches into the solver"


def test_no_later_stage_reads_a_points_own_arrays():
    for path in ROOT.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        inside = any(word in text for word in ("._factor.", "._projection", ".pattern", ".links"))
        assert "_solver" in path.parts or not inside, path


# The stages above the likelihood, up to the public functions. The commands use only those.
ABOVE = ORDER[ORDER.index("_likelihood") + 1 : ORDER.index("_api") + 1]
KINDS = {*METHODS, *ESTIMATORS, *(each.argument for each in STRUCTURES if each.argument)}
PROTOCOLS = ("Method", "Likelihood", "Evaluation", "Residual", "Estimator")
CLASSES = {*PROTOCOLS, *(each.__name__ for each in (*ESTIMATORS.values(), *STRUCTURES))}


def knowledge_of_kinds(source):
    """Each place at which the code finds out its likelihood, its residual or its estimator."""
    for node in ast.walk(ast.parse(source)):
        inside = list(ast.walk(node))
        if isinstance(node, ast.ImportFrom):
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            knows = (
                node.module.startswith("poquim._likelihood.")
                or "poquim._solver.Problem" in names
                or any("._design.residuals." in n and ".protocol." not in n for n in names)
            )
        elif isinstance(node, ast.Compare | ast.MatchValue):
            knows = any(isinstance(n, ast.Constant) and n.value in KINDS for n in inside)
            knows |= any(isinstance(n, ast.Attribute) and n.attr == "argument" for n in inside)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
            knows = any(isinstance(n, ast.Name) and n.id in CLASSES for n in inside)
        else:
            knows = isinstance(node, ast.Attribute) and node.attr in ("reml", "problem")
        if knows:
            yield ast.unparse(node)


def test_no_later_stage_knows_its_likelihood_its_residual_or_its_estimator():
    """`test_protocols.py` checks the same as the code runs."""
    paths = [path for path in ROOT.rglob("*.py") if package_of(path) in ABOVE]
    found = [(p, code) for p in paths for code in knowledge_of_kinds(p.read_text("utf-8"))]
    assert len(paths) > 80 and found == []


@pytest.mark.parametrize(
    "source",
    [
        "from poquim._likelihood.linear.likelihood import REML",
        "from poquim._design.residuals.known import KnownVariances",
        "from poquim._design.residuals import known",
        "from poquim._solver import Problem",
        "method.name == 'reml'",
        "cov in ('gaussian', 'poquim')",
        "residual.argument is None",
        "isinstance(estimator, Cluster)",
        "method.reml",
    ],
)
def test_such_knowledge_is_found(source):
    assert list(knowledge_of_kinds(source))
