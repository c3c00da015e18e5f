"""Imports point only backwards along the flow of data."""

import ast
from pathlib import Path

import pytest

import poquim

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


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports(path):
    own = path.relative_to(ROOT).parts[0].removesuffix(".py")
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
