"""Cut the table out of a grid of text, as the readers of text files and of sheets both need to.

`layout` has dealt with what is above the data. This drops empty rows, a second table, footers, and
empty columns at the right.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables import version1
from gpuvol.tables.reading.footers import count_data_rows
from gpuvol.tables.reading.layout import Layout
from gpuvol.tables.reading.options import ReadOptions, no_rows_error
from gpuvol.tables.reading.records import skipped_line_note
from gpuvol.tables.reading.second_tables import find_second_table
from gpuvol.tables.table import Cells, Table, name_key


class Overflow(NamedTuple):
    """The first record that had to be cut to the grid's width. Only a second table may have one."""

    line: int
    error: ValueError


def table_from_grid(
    columns: tuple[Cells, ...],
    layout: Layout,
    source: str,
    options: ReadOptions,
    overflow: Overflow | None = None,
) -> Table:
    """Return the table in `columns`, which hold every record from `layout.data_start` on."""
    if not columns:
        raise no_rows_error(source)
    is_empty = _is_empty_row(columns)
    if is_empty.all():
        raise overflow.error if overflow else no_rows_error(source)
    if is_empty.any():
        columns = tuple(cells.filter(~is_empty) for cells in columns)
    first_line = layout.data_start + 1
    lines = first_line + np.flatnonzero(~is_empty)
    n_records = len(lines)

    # No line of a label file may be left out.
    second = None if options.keys else find_second_table(columns, layout.names, lines)
    if overflow and (second is None or overflow.line < second.first_line):
        raise overflow.error
    if second:
        columns = tuple(cells[: second.first_row] for cells in columns)
        lines = lines[: second.first_row]

    # A saved model's columns and categories show which rows and columns are real.
    expected = {name_key(name): levels for name, levels in options.expected.items()}
    known_levels = [expected.get(name_key(name), ()) for name in layout.names]
    n_rows = count_data_rows(columns, lines, known_levels)
    notes = [*layout.notes, *_empty_row_notes(lines[:n_rows], first_line)]
    for footer in range(n_rows, len(lines)):
        record = [cells[footer].as_py() for cells in columns]
        notes.append(skipped_line_note(lines[footer], record))
    if second:
        notes.append(second.note)
    columns = tuple(cells[:n_rows] for cells in columns)

    width = _width_in_use(columns, layout.names, expected)
    names = layout.names[:width]
    return Table(
        names=names,
        source=source,
        notes=tuple(notes),
        row_names=names[0] if layout.has_row_names else None,
        earlier=version1.reading_of_grid(
            layout.version1_header, names, n_rows=n_rows, n_footers=n_records - n_rows
        ),
        columns=columns[:width],
        lines=lines[:n_rows],
    )


def _is_empty_row(columns: Sequence[Cells]) -> Mask:
    is_empty = np.ones(len(columns[0]), dtype=bool)
    for cells in columns:
        is_empty &= np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""))
        if not is_empty.any():
            break
    return is_empty


def _width_in_use(columns: Sequence[Cells], names: Sequence[str], expected: Collection[str]) -> int:
    """Return the width without the last columns that are unnamed, empty and not `expected`."""
    width = len(columns)
    while width > 1:
        name = names[width - 1]
        is_unnamed = name == f"c{width}"
        if not is_unnamed or name in expected or not _is_empty_row([columns[width - 1]]).all():
            break
        width -= 1
    return width


def _empty_row_notes(lines: Positions, first_line: int) -> list[str]:
    """Return a note if the rows' `lines` do not run on from `first_line` without a gap."""
    displaced = np.flatnonzero(lines != first_line + np.arange(len(lines)))
    if not displaced.size:
        return []
    n_lines = lines[-1] + 1 - first_line
    skipped = counted(n_lines - len(lines), "empty row")
    first_gap = first_line + displaced[0]
    return [f"skipped {skipped} from line {first_gap} on, which `row` does not count"]
