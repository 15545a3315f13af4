"""Notice a label file that belongs to another pool, while forgiving what spreadsheets do."""

import re

import numpy as np

from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.tables.columns import Columns, as_text
from gpuvol.tables.label_files import outgoing_name
from gpuvol.tables.table import Table

_CURE = "use the pool that it was selected from, unsorted and unedited"
_ANYTHING = "*"


def check_same_pool(returned: Table, own: Table, rows: Positions, target: str | None) -> list[str]:
    """Compare the cells that came back with the pool's `own`, and return notes.

    A few edited cells are only noted. Half of a row or of a column is an error.
    """
    theirs, ours = Columns(returned), Columns(own)
    filled = [name for name in returned.names if not theirs.is_void(name)]
    places = {name: returned.find(outgoing_name(own, name)) for name in own.names if name != target}
    shared = {name: other for name, other in places.items() if other in filled and other}
    if not shared and len(filled) > 3:
        raise ValueError(f"{returned.source} has none of the columns of {own.source}; {_CURE}")
    # Spreadsheets rewrite dates, and text that looks like them, so numbers are the best witnesses.
    numbers, texts = ([n for n in shared if ours.kind(n) == k] for k in ("number", "category"))
    if not (names := numbers or texts):
        return [f"{returned.source} has too few of the pool's cells for its rows to be checked"]
    compare = _numbers_differ if numbers else _texts_differ
    differs = np.array([compare(ours, name, theirs, shared[name]) for name in names])
    if not differs.any():
        return []

    line = int(differs.sum(axis=0).argmax())
    name = names[differs[:, line].argmax()]
    found, expected = (
        as_text(cells)[line].as_py() for cells in (returned[shared[name]], own[name])
    )
    example = f"row {rows[line]} has {name} = {found!r} there but {expected!r} in {own.source}"
    if differs[:, line].mean() >= 0.5 or differs.sum(axis=1).max() > max(len(rows) / 2, 2):
        raise ValueError(f"{returned.source} belongs to a different pool: {example}; {_CURE}")
    return [f"{returned.source} has edited cells, and the pool's are used: {example}"]


def _numbers_differ(ours: Columns, name: str, theirs: Columns, other: str) -> Mask:
    """Numbers may have been saved as displayed: rounded, or to three digits like 1.23E+11."""
    expected, found = ours.values(name, "number"), theirs.values(other, "number")
    with np.errstate(invalid="ignore", over="ignore"):
        decimals = next(
            (k for k in range(12) if not (np.abs(found.round(k) - found) > 0).any()), 12
        )
        relative = np.where(np.abs(expected) < 1e11, 1e-6, 5e-3)
        close = np.abs(found - expected) <= 0.501 * 10.0**-decimals + relative * np.abs(expected)
    return ~close & (np.isfinite(found) | np.isfinite(expected))


def _texts_differ(ours: Columns, name: str, theirs: Columns, other: str) -> Mask:
    pair = ours.categories(name), theirs.categories(other)
    expected, found = (np.array([*map(_skeleton, own.levels), ""])[own.codes] for own in pair)
    return (expected != found) & (expected != _ANYTHING) & (found != _ANYTHING)


def _skeleton(text: str) -> str:
    """Text outside ASCII may have been through any code page, and cannot be compared."""
    return re.sub(r"[^a-z0-9]", "", text.lower()) if text.isascii() else _ANYTHING
