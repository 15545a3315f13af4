"""Import an optional dependency, or name the extra that brings it."""

from importlib import import_module
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]} ({error}); "
            f"in a clone of gpuvol, run pip install '.[{extra}]'"
        ) from None
