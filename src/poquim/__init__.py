"""Linear mixed models, with inference for variance components that does not assume normality."""

import importlib
from typing import TYPE_CHECKING, Any

from poquim._errors import PoquimError, PoquimWarning

if TYPE_CHECKING:
    from poquim import datasets
    from poquim._fitting import fit, fit_matrices
    from poquim._many import fit_many
    from poquim._result import Fit

__version__ = "0.1.0"
__all__ = ["Fit", "PoquimError", "PoquimWarning", "datasets", "fit", "fit_many", "fit_matrices"]

# Loaded on first use, so that `poquim --help` imports no numerical library.
_HOMES = {"fit": "_fitting", "fit_matrices": "_fitting", "fit_many": "_many", "Fit": "_result"}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("poquim.datasets")
    if name in _HOMES:
        return getattr(importlib.import_module(f"poquim.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'poquim' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
