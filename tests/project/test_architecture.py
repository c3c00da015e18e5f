"""Imports point only backwards along the flow of data."""

import ast
from pathlib import Path

import poquim

SHARED = ["_errors", "_arrays", "_machine", "_progress", "_parallel", "datasets"]
STAGES = ["_reading", "_design", "_solver", "_estimation", "_covariance", "_inference", "_report"]
ORDER = [
    *SHARED,
    *STAGES,
    "_result",
    "_fitting",
    "_many",
    "_studies",
    "_cli",
    "__init__",
    "__main__",
]


def test_imports_point_one_way():
    root = Path(poquim.__file__).parent
    for path in root.rglob("*.py"):
        own = ORDER.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("poquim."):
                assert ORDER.index(node.module.split(".")[1]) <= own, (
                    f"{path} imports {node.module}"
                )
