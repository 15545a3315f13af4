"""The CSV that goes out to be labelled, and the same file as it comes back from a spreadsheet."""

from collections.abc import Iterator

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.columns import Columns, as_text
from gpuvol.tables.numbers import is_plain_number
from gpuvol.tables.table import Header, Table, is_text, name_key

ROW = "row"


def outgoing_name(pool: Header, name: str) -> str:
    """A column of the pool that is itself called `row` must not be taken for ours."""
    if name_key(name) != ROW:
        return name
    while pool.find(name := f"pool.{name}"):
        pass
    return name


def as_inert_text(cell: str) -> str:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    is_formula = cell.startswith(("=", "+", "-", "@")) and not is_plain_number(cell)
    return f"'{cell}" if is_formula else cell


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
