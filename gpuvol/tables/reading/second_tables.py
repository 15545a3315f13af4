"""Find a second table that follows the first after an empty line. Only the first is read.

`up_to_second_table` keeps it out of the records on which the layout is judged, where a wider table
would displace the first. `find_second_table` then finds it among all the rows, however far down.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.flags import flag
from gpuvol.tables.reading import axes
from gpuvol.tables.reading.footers import starts_like_a_footnote
from gpuvol.tables.reading.records import CellTypes, Record, is_empty, usual_width
from gpuvol.tables.table import Cells, name_key

_FEWEST_ROWS = 3  # of a table that has another below it
_MOST_METADATA_ROWS = 20  # of a block that looks like a table, and only describes the one below
_MOST_METADATA_LINES = 50  # of a block with one value to a line
_MOST_TITLES = 5  # above a second table's header
_MOST_GAPS = 500  # that are looked below
_MOST_COLUMNS = 40  # that are compared, from the left
_ROWS_COMPARED = 50  # of each table


# Among the first records


def up_to_second_table(records: Sequence[Record]) -> Sequence[Record]:
    """Return the records down to the end of the first table, with any metadata above it."""
    cuts = _starts_of_headed_blocks(records)
    if not cuts:
        return records
    edges = [0, *cuts, len(records)]
    blocks = [_Block.of(records[start:stop]) for start, stop in pairwise(edges)]
    for i, cut in enumerate(cuts):
        largest_below = max(blocks[i + 1 :], key=lambda block: block.n_rows * block.width)
        if blocks[i].is_table_above(largest_below):
            return records[:cut]
    return records


def _starts_of_headed_blocks(records: Sequence[Record]) -> list[int]:
    """Return the position of each gap that is followed by a header, perhaps under titles."""
    starts = []
    gap = None
    for position, record in enumerate(records):
        if is_empty(record):
            if gap is None:
                gap = position
        elif gap is not None and not _is_title(record):
            if gap and _may_be_a_header(record):
                starts.append(gap)
            gap = None
    return starts


def _may_be_a_header(record: Record) -> bool:
    """The record has only words, or else a run of wavelengths."""
    types = CellTypes.of([record], min(len(record), _MOST_COLUMNS))
    if not types.is_value.any():
        n_filled = sum(1 for cell in record[:_MOST_COLUMNS] if cell.strip())
        return bool(types.is_word.sum() == n_filled)  # NA and the like stand only among data.
    values = types.to_numbers()[types.is_number]
    return len(values) >= 8 and axes.is_grid(values)


class _Block(NamedTuple):
    """The shape of the records from one header to the next."""

    n_rows: int = 0
    width: int = 0
    n_value_columns: int = 0

    @classmethod
    def of(cls, records: Sequence[Record]) -> "_Block":
        lines = [_trimmed(record) for record in records if not _is_title(record)]
        if len(lines) < 2:
            return cls()
        header, *rows = lines
        width = max(len(header), usual_width(rows))
        is_value = CellTypes.of(rows[-_ROWS_COMPARED:], min(width, _MOST_COLUMNS)).is_value
        n_value_columns = int((is_value.mean(axis=0) > 0.5).sum())
        return cls(n_rows=len(rows), width=width, n_value_columns=n_value_columns)

    def is_table_above(self, below: "_Block") -> bool:
        """Metadata are narrower than their table, and are either short or "name, value" lines."""
        if self.n_rows < _FEWEST_ROWS or not self.n_value_columns or not below.n_rows:
            return False
        if self.width == 2:
            return self.n_rows > _MOST_METADATA_LINES
        if self.n_value_columns == 1:
            is_long = self.n_rows >= min(below.n_rows, _MOST_METADATA_LINES)
            return is_long or self.width >= below.width
        is_long = self.n_rows >= min(below.n_rows, _MOST_METADATA_ROWS)
        # Over a table that is one cell wider, the header would be taken for one of R's.
        return is_long or self.width >= below.width - 1


def _is_title(record: Record) -> bool:
    return sum(1 for cell in record if cell.strip()) < 2


def _trimmed(record: Record) -> Record:
    """Return a record without the empty cells at its end, with which a sheet pads it."""
    width = len(record)
    while width and not record[width - 1].strip():
        width -= 1
    return record[:width]


# Among all the rows


class SecondTable(NamedTuple):
    first_row: int  # among the rows that were searched; it may hold a title
    first_line: int
    header_line: int

    @property
    def note(self) -> str:
        option = flag(f"--header {self.header_line}")
        return (
            f"skipped all from line {self.first_line} on, where a second table begins; "
            f"to read that one instead, use {option}"
        )


def find_second_table(
    columns: Sequence[Cells], names: Sequence[str], lines: Positions
) -> SecondTable | None:
    """Return the first place where a gap and a new header follow the rows, or None.

    `columns` hold text and have no empty rows, and `lines` has each row's line in the file.
    """
    steps = np.diff(lines)
    if not (steps > 1).any():
        return None
    # Some files have an empty line after every row, so a gap is a step longer than the usual one.
    after_gaps = 1 + np.flatnonzero(steps > np.quantile(steps, 0.25, method="lower"))
    rows = _Rows(columns[:_MOST_COLUMNS], names[:_MOST_COLUMNS])
    for start in after_gaps[after_gaps >= 2][:_MOST_GAPS].tolist():
        header = rows.skip_titles(start)
        if header < len(lines) - 1 and rows.is_header(header, n_above=start):
            return SecondTable(start, first_line=int(lines[start]), header_line=int(lines[header]))
    return None


class _Rows:
    """A table of text. Each rule says what row i looks like, below the first `n_above` rows."""

    def __init__(self, columns: Sequence[Cells], names: Sequence[str]) -> None:
        self._columns = columns
        self._keys = [name_key(name) for name in names]

    def skip_titles(self, start: int) -> int:
        stop = min(start + _MOST_TITLES, len(self._columns[0]))
        return next((i for i in range(start, stop) if not _is_title(self._record(i))), stop)

    def is_header(self, i: int, n_above: int) -> bool:
        record = self._record(i)
        if _is_title(record) or starts_like_a_footnote(record):
            return False
        if self._repeats_the_header(record):
            return True
        if not _may_be_a_header(record):
            return False
        own = self._types(i, i + 1)
        above = self._types(max(n_above - _ROWS_COMPARED, 0), n_above)
        if own.is_value.any():
            is_number = own.is_number[0]
            return axes.is_axis(own.to_numbers()[0, is_number], above.to_numbers()[:, is_number])
        filled = [name_key(cell) for cell in record if cell.strip()]
        if len(set(filled)) < len(filled):  # as in a row of "n.d.", "n.d."
            return False
        if self._has_a_level(i, n_above):
            return False
        return self._has_new_names(i, own, above) or self._has_an_old_name(i)

    def _repeats_the_header(self, record: Record) -> bool:
        n_same = sum(name_key(cell) == key for cell, key in zip(record, self._keys, strict=True))
        return n_same >= 2 and 2 * n_same > len(_trimmed(record))

    def _has_a_level(self, i: int, n_above: int) -> bool:
        """A cell has a text that a row above has in the same column, as only data would."""
        for cell, cells in zip(self._record(i), self._columns, strict=True):
            if cell.strip() and pc.index(cells, cell, end=n_above).as_py() >= 0:
                return True
        return False

    def _has_new_names(self, i: int, own: CellTypes, above: CellTypes) -> bool:
        """Words stand where values belong. One may be a remark, unless the columns change too."""
        is_value_column = above.is_value.mean(axis=0) > 0.5
        words = np.array(self._record(i))[own.is_word[0] & is_value_column]
        n_names = sum(word[:1] not in "<>≤≥" for word in words)  # A bound such as <0.1 is data.
        if n_names != 1:
            return n_names > 1
        below = self._types(i + 1, i + 1 + _FEWEST_ROWS)
        has_ended = above.is_value.all(axis=0) & ~below.is_value.any(axis=0)
        has_begun = ~(above.is_value | above.is_word).any(axis=0) & own.is_word[0]
        has_begun &= (below.is_value | below.is_word).all(axis=0)
        return bool((has_ended | has_begun).any())

    def _has_an_old_name(self, i: int) -> bool:
        """A cell has a column's name, as the column that links two tables does, and is no level."""
        for cell, cells in zip(self._record(i), self._columns, strict=True):
            if name_key(cell) in self._keys and pc.sum(pc.equal(cells, cell)).as_py() == 1:
                return True
        return False

    def _record(self, i: int) -> Record:
        return [cells[i].as_py() for cells in self._columns]

    def _types(self, start: int, stop: int) -> CellTypes:
        columns = [cells[start:stop].to_pylist() for cells in self._columns]
        return CellTypes.of(list(zip(*columns, strict=True)), len(columns))
