"""Dependencies that come with an extra."""

import importlib
from types import ModuleType

from poquim._common.errors import PoquimError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PoquimError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the '{extra}' extra: "
            f'pip install "poquim[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from None
