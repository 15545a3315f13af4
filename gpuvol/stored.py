"""What pickles refer to. This module and `blank` must never move or change their meaning.

A pickle names only `blank`, and holds plain values with a format version. So any other file can
move, once `_HOMES` follows it. Pickles of version 1 came before this, and name their classes in
`api.estimator`, `tables.design` and `tables.encoders`, where those must stay importable.
"""

from importlib import import_module
from typing import Any

VERSION = 3

_HOMES = {"VolumeRegressor": "gpuvol.api.estimator", "Design": "gpuvol.tables.design"}


def blank(name: str) -> Any:
    """An object for pickle to fill in."""
    return object.__new__(getattr(import_module(_HOMES[name]), name))


def version_of(state: dict[str, Any]) -> int:
    if (version := int(state.get("format_version", 1))) > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, and this gpuvol reads up to {VERSION}; "
            "upgrade gpuvol"
        )
    return version
