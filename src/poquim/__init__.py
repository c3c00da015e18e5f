"""Linear and generalised mixed models, with inference that does not assume normality.

`fit` takes a formula in the style of lme4 and a table, and returns a `Fit`, whose methods finish
the analysis. `fit_matrices` takes matrices, `fit_many` many responses, and `compare` several fits.
Start with `help(poquim.fit)`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from poquim._common.errors import PoquimError, PoquimWarning
from poquim._common.version import VERSION

if TYPE_CHECKING:
    from poquim import datasets
    from poquim._api.compare import compare
    from poquim._api.fit import fit, fit_matrices
    from poquim._api.many.fit_many import fit_many
    from poquim._api.pedigree import pedigree
    from poquim._api.result import Fit

__version__ = VERSION
__all__ = [
    "Fit",
    "PoquimError",
    "PoquimWarning",
    "compare",
    "datasets",
    "fit",
    "fit_many",
    "fit_matrices",
    "pedigree",
]

# Loaded on first use, so that `poquim --help` imports no numerical library.
_HOMES = {
    "Fit": "result",
    "compare": "compare",
    "fit": "fit",
    "fit_many": "many.fit_many",
    "fit_matrices": "fit",
    "pedigree": "pedigree",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("poquim.datasets")
    if name in _HOMES:
        return getattr(importlib.import_module(f"poquim._api.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'poquim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
