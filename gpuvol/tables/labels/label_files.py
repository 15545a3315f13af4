"""The table that goes out to be labelled, and the same as it comes back from a spreadsheet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.cells import quantities
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form, form_of
from gpuvol.tables.cells.numbers import all_plain, is_plain_number, plain_values
from gpuvol.tables.table import Cells, Header, Table, as_text, is_text, name_key, sample_of

ROW = "row"
# From format version 2 on, these columns name the ones that were costs or groups, and no features.
COST, GROUP = "gpuvol_cost", "gpuvol_group"


def outgoing_name(pool: Header, name: str) -> str:
    """A column of the pool that is itself called `row` must not be taken for ours."""
    if name_key(name) != ROW:
        return name
    while pool.find(name := f"pool.{name}"):
        pass
    return name


def to_label(
    chosen: Table, rows: Positions, targets: Sequence[str], roles: Mapping[str, str], *, typed: bool
) -> pa.Table:
    """The rows' own cells, as text or with their types. Vectors, which nobody reads, stay out.

    `roles` has the column, if any, for COST and for GROUP.
    """
    columns, cells = Columns(chosen), typed_cells if typed else _text_cells
    found = {ROW: pa.array(rows if typed else map(str, rows))}
    for name in chosen.names:
        if columns.form(name).kind != "vector":
            found[outgoing_name(chosen, name)] = cells(columns, name)
    found |= {role: pa.array([name] * len(rows)) for role, name in roles.items()}
    for target in targets:
        values, key = np.full(len(rows), np.nan), outgoing_name(chosen, target)
        if chosen.find(target):
            values = columns.values(target, label_form(chosen.taken_from or chosen, target))
        if typed:
            found[key] = pa.array(values, mask=~np.isfinite(values))
        else:  # a placeholder such as TODO is left out, or `fit` would stop at it
            found[key] = pc.if_else(np.isfinite(values), found.get(key, ""), "")
    return pa.table(found)


def not_features(returned: Table) -> dict[str, str]:
    """The `roles` that the file was written with."""
    marked = {
        role: as_text(returned[name]) for role in (COST, GROUP) if (name := returned.find(role))
    }
    filled = {role: cells.filter(~is_blank(cells)) for role, cells in marked.items()}
    return {role: cells[0].as_py() for role, cells in filled.items() if len(cells)}


def label_form(pool: Table, name: str) -> Form:
    """Labels may have a unit, as in 12 kg. Other cells among them are passed over."""
    if not is_text(cells := pool[name]) or all_plain(sample_of(cells)):
        return NUMBER
    some = sample_of(cells.filter(pc.match_substring_regex(cells, r"\d")))
    form = form_of(some.filter(pc.is_valid(quantities.split(some)[0])), pool.spelling.blanks)
    return form if form.kind == "quantity" else NUMBER


def _text_cells(columns: Columns, name: str) -> Cells:
    """As in the pool, but with numbers respelled where needed so that all have a decimal point."""
    cells = [(cell or "").strip() for cell in as_text(columns.table[name]).to_pylist()]
    if is_text(columns.table[name]) and columns.form(name) == NUMBER:
        values, as_written = columns.values(name), plain_values(columns.table[name])
        if as_written is None or not np.array_equal(values, as_written):
            cells = list(map(_with_a_point, cells, values))
    return pa.array(cells, pa.string())


def typed_cells(columns: Columns, name: str) -> Cells:
    cells = columns.table[name]
    if not is_text(cells) or columns.form(name) != NUMBER:
        return cells
    values = columns.values(name)
    is_exact = not (np.abs(values) >= 1e15).any()
    has_words = pc.any(pc.match_substring_regex(cells, "(?i)true|false")).as_py()
    if has_words or not is_exact or columns.strays(name, values).size:
        return cells
    is_whole = pc.all(pc.match_substring_regex(cells, r"^\s*(-?\d+)?\s*$")).as_py()
    return pa.array(values, from_pandas=True).cast(pa.int64() if is_whole else pa.float64())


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


def label_values(returned: Table, name: str, decimal: str, form: Form) -> tuple[Floats, list[str]]:
    """NaN for a blank. Also gives notes."""
    spelling = replace(returned.spelling, decimal=decimal, binding=True)
    places = [f"{_line(returned, k)} ({ROW} {row})" for k, row in enumerate(listed_rows(returned))]
    labels = _Labels(
        (name,), returned.source, columns=(returned[name],), spelling=spelling, places=places
    )
    columns = Columns(labels)
    values = columns.strict_values(name, form, "enter a number, or leave it blank")
    return values, [f"{returned.source}, {name}: {remark}" for remark in columns.remarks[name]]


def _line(returned: Table, place: int) -> str:
    return f"record {place + 1}" if returned.lines is None else f"line {returned.lines[place]}"


@dataclass(frozen=True, kw_only=True)
class _Labels(Table):
    """Its errors say where the user will find the cell."""

    places: list[str]

    def place_of(self, row: int) -> str:
        return self.places[row]
