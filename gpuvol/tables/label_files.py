"""The CSV that goes out to be labelled, and the same file as it comes back from a spreadsheet."""

import re
from collections.abc import Iterator

import numpy as np

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.tables.columns import Columns, as_text
from gpuvol.tables.numbers import is_plain_number
from gpuvol.tables.table import Header, Table, is_text, name_key

ROW = "row"

_ANYTHING = "*"


def outgoing_name(pool: Header, name: str) -> str:
    """A column of the pool that is itself called `row` must not be taken for ours."""
    if name_key(name) != ROW:
        return name
    while pool.find(name := f"pool.{name}"):
        pass
    return name


def as_inert_text(cell: str) -> str:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    return (
        f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not is_plain_number(cell) else cell
    )


def records_to_label(chosen: Table, rows: Positions, new_target: str | None) -> Iterator[list[str]]:
    names = [*chosen.names, *filter(None, [new_target])]
    yield [ROW, *(as_inert_text(outgoing_name(chosen, name)) for name in names)]
    columns = Columns(chosen)
    for row, *cells in zip(rows, *(_cells(columns, name) for name in chosen.names), strict=True):
        yield [str(row), *map(as_inert_text, cells), *[""] * bool(new_target)]


def _cells(columns: Columns, name: str) -> list[str]:
    """As in the pool, but with numbers respelled where needed so that all have a decimal point."""
    cells = [(cell or "").strip() for cell in as_text(columns.table[name]).to_pylist()]
    if not is_text(columns.table[name]) or columns.kind(name) != "number":
        return cells
    return [
        cell if _is_spelling_of(cell, value) else np.format_float_positional(value, trim="-")
        for cell, value in zip(cells, columns.values(name, "number"), strict=True)
    ]


def _is_spelling_of(cell: str, value: float) -> bool:
    return (
        not np.isfinite(value) or cell.isalpha() or (is_plain_number(cell) and float(cell) == value)
    )


def listed_rows(returned: Table, pool: Header, n_pool_rows: int) -> Positions:
    if (name := returned.find(ROW)) is None:
        raise ValueError(
            f"{returned.source} has no column {ROW!r}; label the file that `gpuvol select` wrote, "
            "and keep that column"
        )
    cure = "restore the numbers that `gpuvol select` wrote"
    rows = Columns(returned).strict_values(name, "number", cure)
    if (odd := np.flatnonzero(rows != np.floor(rows))).size:
        raise ValueError(
            f"data row {odd[0]} of {returned.source} has no whole number under {ROW!r}; {cure}"
        )
    if (outside := rows[(rows < 0) | (rows >= n_pool_rows)]).size:
        raise ValueError(
            f"{returned.source} lists row {outside[0]:.0f}, but {pool.source} has only "
            f"{n_pool_rows:,} rows; it belongs to a different pool"
        )
    return rows.astype(np.int64)


def label_values(returned: Table, pool: Header, target: str) -> Floats:
    name = returned.require(outgoing_name(pool, target))
    return Columns(returned).strict_values(name, "number", "enter a number, or leave it blank")


def check_same_pool(returned: Table, own: Table, rows: Positions, target: str | None) -> list[str]:
    """Compare the cells that came back with the pool's `own`, and return notes.

    Spreadsheets round numbers and rewrite the odd cell, so one difference is only noted.
    """
    theirs, ours = Columns(returned), Columns(own)
    pairs = [
        (name, returned.find(outgoing_name(own, name))) for name in own.names if name != target
    ]
    shared = [
        (name, other) for name, other in pairs if other is not None and not theirs.is_void(other)
    ]
    cure = "use the pool that it was selected from, unsorted and unedited"
    if not shared:
        if sum(not theirs.is_void(name) for name in returned.names) > 3:
            raise ValueError(f"{returned.source} has none of the columns of {own.source}; {cure}")
        return [f"{returned.source} has none of the pool's cells, so its rows cannot be checked"]
    # Dates come back in any format, and prove little.
    shared = [pair for pair in shared if ours.kind(pair[0]) != "date"]
    differs = np.array([_differences(ours, name, theirs, other) for name, other in shared])
    if not differs.any():
        return []
    numeric = np.array([ours.kind(name) == "number" for name, _ in shared])
    wrong_rows = differs.sum(axis=0) >= max(len(shared) / 2, 1)
    wrong_columns = differs.sum(axis=1) > np.where(numeric, len(rows) / 2, len(rows) - 1)
    column, line = np.argwhere(differs & (wrong_rows if wrong_rows.any() else True))[0]
    name, other = shared[column]
    found, expected = (as_text(cells)[line].as_py() for cells in (returned[other], own[name]))
    example = f"row {rows[line]} has {name} = {found!r} there but {expected!r} in {own.source}"
    if wrong_rows.any() or (wrong_columns.any() and len(rows) > 2):
        raise ValueError(f"{returned.source} belongs to a different pool: {example}; {cure}")
    return [
        f"{returned.source}: {differs.sum()} cells were edited, and the pool's are used: {example}"
    ]


def _differences(ours: Columns, name: str, theirs: Columns, other: str) -> Mask:
    if ours.kind(name) != "number":
        pair = ours.categories(name), theirs.categories(other)
        mine, yours = (np.array([*map(_skeleton, c.levels), ""])[c.codes] for c in pair)
        return (mine != yours) & (mine != _ANYTHING) & (yours != _ANYTHING)
    expected, found = ours.values(name, "number"), theirs.values(other, "number")
    with np.errstate(invalid="ignore", over="ignore"):
        shown = next((k for k in range(12) if not (np.abs(found.round(k) - found) > 0).any()), 12)
        # Saved as displayed: rounded to some decimals, or to three digits like 1.23E+11.
        slack = 0.501 * 10.0**-shown + np.abs(expected) * np.where(
            np.abs(expected) < 1e11, 1e-6, 5e-3
        )
        return ~(
            (np.abs(found - expected) <= slack) | ~(np.isfinite(found) | np.isfinite(expected))
        )


def _skeleton(text: str) -> str:
    """Text outside ASCII may have been through any code page, and cannot be compared."""
    return re.sub(r"[^a-z0-9]", "", text.lower()) if text.isascii() else _ANYTHING
