"""The table that goes out to be labelled, and the same as it comes back from a spreadsheet."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER
from gpuvol.tables.cells.numbers import is_plain_number, plain_values
from gpuvol.tables.table import Cells, Header, Table, as_text, is_text, name_key

ROW = "row"


def outgoing_name(pool: Header, name: str) -> str:
    """A column of the pool that is itself called `row` must not be taken for ours."""
    if name_key(name) != ROW:
        return name
    while pool.find(name := f"pool.{name}"):
        pass
    return name


def to_label(chosen: Table, rows: Positions, target: str, *, typed: bool) -> pa.Table:
    """The rows' own cells, as text or with their types. Vectors, which nobody reads, stay out."""
    columns, cells = Columns(chosen), _typed_cells if typed else _text_cells
    found = {ROW: pa.array(rows if typed else map(str, rows))}
    for name in chosen.names:
        if columns.form(name).kind != "vector":
            found[outgoing_name(chosen, name)] = cells(columns, name)
    if not chosen.find(target):
        blanks = pa.nulls(len(rows), pa.float64()) if typed else pa.array([""] * len(rows))
        found[outgoing_name(chosen, target)] = blanks
    return pa.table(found)


def _text_cells(columns: Columns, name: str) -> Cells:
    """As in the pool, but with numbers respelled where needed so that all have a decimal point."""
    cells = [(cell or "").strip() for cell in as_text(columns.table[name]).to_pylist()]
    if is_text(columns.table[name]) and columns.form(name) == NUMBER:
        values, as_written = columns.values(name), plain_values(columns.table[name])
        if as_written is None or not np.array_equal(values, as_written):
            cells = list(map(_with_a_point, cells, values))
    return pa.array(cells, pa.string())


def _typed_cells(columns: Columns, name: str) -> Cells:
    cells = columns.table[name]
    if not is_text(cells) or columns.form(name) != NUMBER:
        return cells
    values = columns.values(name)
    is_exact = not (np.abs(values) >= 1e15).any()
    has_words = pc.any(pc.match_substring_regex(cells, "(?i)true|false")).as_py()
    if has_words or not is_exact or columns.strays(name, values).size:
        return cells
    return pa.array(values, from_pandas=True)


def _with_a_point(cell: str, value: float) -> str:
    is_right = is_plain_number(cell) and float(cell) == value
    keep = is_right or cell.isalpha() or not np.isfinite(value)
    return cell if keep else np.format_float_positional(value, trim="-")


def listed_rows(returned: Table) -> Positions:
    if (name := returned.find(ROW)) is None:
        raise ValueError(
            f"{returned.source} has no column {ROW!r}; label the file that `gpuvol select` wrote, "
            "and keep that column"
        )
    # A spreadsheet may group the digits of a whole number with any mark.
    cells = pc.replace_substring_regex(as_text(returned[name]), r"^(\d{1,3})[.,](\d{3})$", r"\1\2")
    rows = Columns(Table((name,), returned.source, columns=(cells,))).values(name)
    if (odd := np.flatnonzero((rows != np.floor(rows)) | ~(np.abs(rows) < 2**62))).size:
        raise ValueError(
            f"{_line(returned, odd[0])} of {returned.source} has no whole number under {ROW!r}; "
            "restore the numbers that `gpuvol select` wrote"
        )
    return rows.astype(np.int64)


def label_values(returned: Table, name: str, decimal: str) -> tuple[Floats, list[str]]:
    """NaN for a blank. Also gives notes."""
    spelling = replace(returned.spelling, decimal=decimal, binding=True)
    places = [f"{_line(returned, k)} ({ROW} {row})" for k, row in enumerate(listed_rows(returned))]
    labels = _Labels(
        (name,), returned.source, columns=(returned[name],), spelling=spelling, places=places
    )
    columns = Columns(labels)
    values = columns.strict_values(name, NUMBER, "enter a number, or leave it blank")
    return values, [f"{returned.source}, {name}: {remark}" for remark in columns.remarks[name]]


def _line(returned: Table, place: int) -> str:
    return f"record {place + 1}" if returned.lines is None else f"line {returned.lines[place]}"


@dataclass(frozen=True, kw_only=True)
class _Labels(Table):
    """Its errors say where the user will find the cell."""

    places: list[str]

    def place_of(self, row: int) -> str:
        return self.places[row]
