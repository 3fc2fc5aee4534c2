"""Optional dependencies, loaded on first use."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra provides it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this feature needs {error.name or module}, which comes with tubal's "
            f"'{extra}' extra: run pip install \".[{extra}]\" in a clone of tubal"
        ) from error
