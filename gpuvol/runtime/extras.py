"""Optional dependencies, which pip installs as extras."""

from importlib import import_module
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    """Import and return a module, or raise an ImportError that names the extra to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"this needs {package} ({error}); in a clone of gpuvol, run pip install '.[{extra}]'"
        ) from None
