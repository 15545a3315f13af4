"""What pickles refer to. This module and `blank` must never move or change their meaning.

A pickle names only `blank`, and holds plain values with a format version. So any other file can
move, once `_MODULE_OF_CLASS` follows it. `old_formats` upgrades the values of earlier versions.
"""

from importlib import import_module
from typing import Any

VERSION = 5

_MODULE_OF_CLASS = {"VolumeRegressor": "gpuvol.api.estimator", "Design": "gpuvol.tables.design"}


def blank(name: str) -> Any:
    """Return an empty instance of the class of this name, for pickle to fill in."""
    module = import_module(_MODULE_OF_CLASS[name])
    return object.__new__(getattr(module, name))


def version_of(state: dict[str, Any]) -> int:
    """Return the format version of a pickled state, unless it is too new to read."""
    version = int(state.get("format_version", 1))
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, and this gpuvol reads up to {VERSION}; "
            "upgrade gpuvol"
        )
    return version
