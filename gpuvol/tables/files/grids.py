"""Text files and sheets, whose cells are all text and whose table may have things around it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.files.delimited import Delimited, cells_of_any_length
from gpuvol.tables.files.footers import count_data_rows
from gpuvol.tables.files.layout import SAMPLE_RECORDS, Layout, Record, find_layout, gist, is_empty
from gpuvol.tables.files.reading import Reading, no_rows
from gpuvol.tables.table import Cells, Earlier, Spelling, Table, name_key


def read_delimited(data: bytes, source: str, reading: Reading) -> Table:
    with cells_of_any_length():
        text = Delimited(data, source, reading.separator)
        top = islice(text.records(), SAMPLE_RECORDS + (reading.header or 0))
        layout = layout_of([record for _, record in top], source, reading)
        table = table_of(
            text.columns(layout.first_data, len(layout.names)), layout, source, reading
        )
    return replace(table, spelling=Spelling(point_is_usual=text.separator != ";"))


def layout_of(records: Sequence[Record], source: str, reading: Reading) -> Layout:
    if all(map(is_empty, records)):
        raise ValueError(f"{source} is empty; check that it was exported in full")
    return find_layout(records, reading)


def table_of(columns: tuple[Cells, ...], layout: Layout, source: str, reading: Reading) -> Table:
    """Without what spreadsheets leave around the data: empty rows and columns, and footers."""
    if not columns or (empty := _empty_rows(columns)).all():
        raise no_rows(source)
    lines = layout.first_data + 1 + np.flatnonzero(~empty)
    columns = tuple(cells.filter(~empty) for cells in columns) if empty.any() else columns
    expected = {name_key(name): levels for name, levels in reading.expected.items()}
    levels = [expected.get(name_key(name), ()) for name in layout.names]
    n_rows, width = count_data_rows(columns, lines, levels), len(columns)
    notes = [*layout.notes, *_on_gaps(lines[:n_rows], layout.first_data + 1)]
    for row in range(n_rows, len(lines)):
        record = [cells[row].as_py() for cells in columns]
        notes.append(f"skipped line {lines[row]}, which is not data: {gist(record)!r}")
    columns = tuple(cells[:n_rows] for cells in columns)
    while width > 1 and layout.names[width - 1] == f"c{width}":
        if f"c{width}" in expected or not _empty_rows([columns[width - 1]]).all():
            break
        width -= 1
    names, shift, earlier = layout.names[:width], layout.earlier_shift, None
    if layout.earlier_names or shift or n_rows < len(lines):
        then = (layout.earlier_names or names)[:width]
        earlier = Earlier(then, len(lines) + shift, ((shift, 0, n_rows),))
    return Table(
        names,
        source,
        tuple(notes),
        row_names=names[0] if layout.has_row_names else None,
        earlier=earlier,
        columns=columns[:width],
        lines=lines[:n_rows],
    )


def _empty_rows(columns: Sequence[Cells]) -> Mask:
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        empty &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not empty.any():
            break
    return empty


def _on_gaps(lines: Positions, first: int) -> list[str]:
    if not (gaps := np.flatnonzero(lines != first + np.arange(len(lines)))).size:
        return []
    skipped = counted(lines[-1] + 1 - first - len(lines), "empty row")
    return [f"skipped {skipped} from line {first + gaps[0]} on, which `row` does not count"]
