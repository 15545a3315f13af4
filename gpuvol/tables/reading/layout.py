"""Find the header and the first row of data among the first records of a text file or a sheet.

Titles may stand above the header and lines of units below it, and there may be no header at all.
Each guess about a record is a named rule of `_TopRecords`, and `find_layout` combines them.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.flags import flag
from gpuvol.tables.reading import axes
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.reading.records import (
    CellTypes,
    Record,
    is_empty,
    skipped_line_note,
    usual_width,
)
from gpuvol.tables.table import default_names, is_default_name, name_key, unique_names
from gpuvol.tables.version1 import Version1Header

SAMPLE_RECORDS = 200  # from the top of a file, on which its layout is judged
_MOST_TITLE_RECORDS = 50  # how far down the header is looked for


@dataclass(frozen=True)
class Layout:
    """A table's column names, and where its data begin."""

    names: tuple[str, ...]
    data_start: int  # a position among the records, empty ones included
    notes: tuple[str, ...] = ()
    has_row_names: bool = False  # in the first column
    version1_header: Version1Header = field(default_factory=Version1Header)


# The rules


class _TopRecords:
    """The first records that are not empty. Each rule says what the i-th of them looks like."""

    def __init__(self, all_records: Sequence[Record], width: int, options: ReadOptions) -> None:
        # Where each record stands among all of them, empty ones included.
        self.positions = [i for i, record in enumerate(all_records) if not is_empty(record)]
        self.records = [all_records[position] for position in self.positions]
        self.n_records = len(self.records)
        self.width = width
        self._known_names = {name_key(name) for name in options.known_names}
        self._known_levels = {
            name_key(level) for levels in options.expected.values() for level in levels
        }

        # The lower half is taken for data, and shows which columns hold numbers or dates.
        types = CellTypes.of(self.records, width)
        body = slice(self.n_records // 2, None)
        self._types = types
        self.is_value_column = types.is_value[body].sum(axis=0) > types.is_word[body].sum(axis=0)

        # In those columns, count each record's cells that look like names, and like values.
        # Dates over columns of numbers name them, as words would.
        is_number_column = types.is_number[body].mean(axis=0) > 0.5
        is_name = types.is_word | (types.is_date & is_number_column)
        self._n_names = is_name[:, self.is_value_column].sum(axis=1)
        self._n_values = (types.is_value & ~is_name)[:, self.is_value_column].sum(axis=1)

        self._n_filled = [sum(1 for cell in record if cell.strip()) for record in self.records]
        self._usual_n_filled = np.median(self._n_filled[body])

    def skip_while(self, rule: Callable[[int], bool], start: int, stop: int | None = None) -> int:
        """Return the first record from `start` on that breaks the rule, or else the stop."""
        stop = self.n_records if stop is None else min(stop, self.n_records)
        return next((i for i in range(start, stop) if not rule(i)), stop)

    def line(self, i: int) -> int:
        """Return a record's number in the file, counting from 1."""
        return self.positions[i] + 1

    def is_above_the_data(self, i: int) -> bool:
        has_names_over_values = bool(self._n_names[i] > self._n_values[i])
        return self.is_title(i) or self._is_short_text(i) or has_names_over_values

    def is_title(self, i: int) -> bool:
        """A title, or a "name, value" line, starts with a word and is nearly empty."""
        most_filled = 2 if self.width >= 5 else 1
        is_nearly_empty = self._n_filled[i] <= min(most_filled, self._usual_n_filled - 1)
        return bool(self._types.is_word[i, 0] and is_nearly_empty)

    def has_a_sign_of_a_header(self, i: int) -> bool:
        """A record that could pass for data may still show itself to be the header."""
        return (
            self._has_word_among(i, self._known_names)
            or self._counts_from_zero(i)
            or self._is_over_an_index(i)
            or self._is_one_name_short(i)
        )

    def has_a_known_level(self, i: int) -> bool:
        return self._has_word_among(i, self._known_levels)

    def is_units(self, i: int) -> bool:
        """A line of units has words where the values belong, and no category that a model knows."""
        return bool(self._n_names[i]) and self.has_no_values(i) and not self.has_a_known_level(i)

    def has_no_values(self, i: int) -> bool:
        """The record has two or more words or dashes, and nothing else where the values belong."""
        n_dashes = list(self.records[i]).count("-")
        return bool(not self._n_values[i] and self._n_names[i] + n_dashes > 1)

    def is_numeric_header(self, i: int) -> bool:
        """Years or wavelengths are numbers in order, which the rows below are nothing like.

        The signs, in turn, are years, a long run in order, even steps, and far-off values.
        """
        columns = np.flatnonzero(self._types.is_number[i] & self.is_value_column)
        if len(columns) < 2 or self.n_records < i + 3:
            return False
        candidate = self._numbers[i, columns]
        below = self._numbers[i + 1 :, columns]
        if not axes.is_monotonic(candidate):
            return False

        is_all_numbers = self._types.is_number[i].all()
        if axes.are_years(candidate) and (len(candidate) > 2 or not is_all_numbers):
            return axes.share_of_rows(below, axes.are_years) < 0.25
        if len(candidate) >= 8 and axes.share_of_rows(below, axes.is_monotonic) < 0.05:
            return True
        if len(candidate) >= 5 and axes.is_evenly_spaced(candidate):
            return axes.share_of_rows(below, axes.is_evenly_spaced) < 0.05
        low = np.fmin.reduce(below)
        high = np.fmax.reduce(below)
        is_far_off = np.maximum(candidate - high, low - candidate) > 3 * (high - low)
        return bool(is_far_off.all() and len(below) >= 5 and (candidate >= 100).all())

    def _is_short_text(self, i: int) -> bool:
        return len(self.records[i]) < self.width - 1 and bool(self._types.is_word[i].any())

    def _has_word_among(self, i: int, keys: set[str]) -> bool:
        cells = zip(self.records[i], self._types.is_word[i], strict=False)
        return any(is_word and name_key(cell) in keys for cell, is_word in cells)

    def _counts_from_zero(self, i: int) -> bool:
        """pandas names the columns of a matrix 0, 1, 2 and so on."""
        keys = [name_key(cell) for cell in self.records[i]]
        return self.width > 2 and keys == [str(number) for number in range(self.width)]

    def _is_over_an_index(self, i: int) -> bool:
        """pandas writes its index as a first column with no name."""
        first_is_unnamed = self.is_value_column[0] and not self.records[i][0].strip()
        return bool(first_is_unnamed and self._types.is_word[i, 1:].all())

    def _is_one_name_short(self, i: int) -> bool:
        """R writes no cell at all over its row names."""
        return len(self.records[i]) == self.width - 1 and bool(self._types.is_word[i, :-1].all())

    @cached_property
    def _numbers(self) -> Floats:
        return self._types.to_numbers()


# Finding the layout


class _Split(NamedTuple):
    """Where the header and the first row of data are among the `_TopRecords`."""

    header: int | None
    first_row: int


def find_layout(records: Sequence[Record], source: str, options: ReadOptions) -> Layout:
    """Return the layout of a table that begins with these records, empty ones included."""
    if all(is_empty(record) for record in records):
        raise ValueError(f"{source} is empty; check that it was exported in full")
    width = usual_width(records)
    if options.header is not None:
        return _layout_from_flag(records, width, options.header)

    top = _TopRecords(records, width, options)
    split = _find_expected_header(top, options.expected) or _guess_header(top)
    if split.header is not None:
        return _layout_with_header(records, top, split.header, split.first_row)
    has_rows = split.first_row < top.n_records
    if has_rows and not options.expected and top.is_numeric_header(split.first_row):
        return _layout_with_numeric_header(top, header=split.first_row)
    return _layout_without_header(records, top, split.first_row)


def _find_expected_header(top: _TopRecords, names: Collection[str]) -> _Split | None:
    """Find the record with the `names` that a saved model needs, even if those are numbers."""
    if not names:
        return None
    expected_keys = {name_key(name) for name in names}
    for i, record in enumerate(top.records[:_MOST_TITLE_RECORDS]):
        # `unique_names` gives default names to blank cells, so one must be really written there.
        has_all_names = expected_keys <= {name_key(name) for name in unique_names(record)}
        if has_all_names and any(name_key(cell) in expected_keys for cell in record):
            return _Split(header=i, first_row=top.skip_while(top.is_units, i + 1))
    pool_had_no_header = all(is_default_name(name) for name in names)
    if pool_had_no_header and top.has_a_known_level(0):
        return _Split(header=None, first_row=0)
    return None


def _guess_header(top: _TopRecords) -> _Split:
    """Take the record above the data with the most distinct cells, and the first on a tie."""

    def n_distinct_cells(i: int) -> int:
        return len({cell.strip() for cell in top.records[i]} - {""})

    first_like_data = top.skip_while(top.is_above_the_data, 0, _MOST_TITLE_RECORDS)
    candidates = [
        i
        for i in range(first_like_data)
        if not top.is_title(i) and 2 * len(top.records[i]) > top.width
    ]
    if not candidates and first_like_data < top.n_records:
        is_all_text = not top.is_value_column.any()  # A header then looks like any row.
        if is_all_text or top.has_a_sign_of_a_header(first_like_data):
            candidates = [first_like_data]
    if not candidates:
        return _Split(header=None, first_row=first_like_data)
    header = max(candidates, key=n_distinct_cells)
    return _Split(header=header, first_row=top.skip_while(top.is_units, header + 1))


def _layout_from_flag(records: Sequence[Record], width: int, header_line: int) -> Layout:
    """Follow --header, which counts records from 1, and is 0 if there is no header."""
    if header_line == 0:
        return Layout(names=default_names(width), data_start=0)
    if header_line > len(records):
        option = flag(f"--header {header_line}")
        raise ValueError(f"{option} is past the start of the file; give a lower line")
    return _name_columns(records, records[header_line - 1], width, data_start=header_line)


def _layout_with_header(
    records: Sequence[Record], top: _TopRecords, header: int, first_row: int
) -> Layout:
    """Return the layout under an ordinary header."""
    notes = _skipped_line_notes(top, header, first_row)
    # Version 1 skipped these rows as units, so its row numbers were lower by their count.
    n_dash_rows = top.skip_while(top.has_no_values, first_row) - first_row
    if n_dash_rows:
        notes.append(f"line {top.line(first_row)} has dashes for numbers, and is read as data")
    return _name_columns(
        records,
        top.records[header],
        top.width,
        data_start=_start_below_header(top, first_row),
        notes=tuple(notes),
        version1_row_shift=-n_dash_rows,
    )


def _layout_with_numeric_header(top: _TopRecords, header: int) -> Layout:
    """Return the layout under a header of years, wavelengths or the like."""
    first_row = top.skip_while(top.is_units, header + 1)
    notes = _skipped_line_notes(top, header, first_row)
    notes.append(f"took the numbers on line {top.line(header)} for names (see {flag('--header')})")
    return Layout(
        names=_column_names(top.records[header], top.width),
        data_start=_start_below_header(top, first_row),
        notes=tuple(notes),
        version1_header=Version1Header(default_names(top.width), row_shift=first_row - header),
    )


def _layout_without_header(records: Sequence[Record], top: _TopRecords, first_row: int) -> Layout:
    notes = _skipped_line_notes(top, None, first_row)
    notes.append(f"found no header, so the columns are c1 to c{top.width} (see {flag('--header')})")
    data_start = top.positions[first_row] if first_row < top.n_records else len(records)
    return Layout(names=default_names(top.width), data_start=data_start, notes=tuple(notes))


def _start_below_header(top: _TopRecords, first_row: int) -> int:
    """Return the position just after the header and its units.

    Any empty records between there and `first_row` then count as skipped rows of the table.
    """
    return top.positions[first_row - 1] + 1


def _skipped_line_notes(top: _TopRecords, header: int | None, first_row: int) -> list[str]:
    skipped = [i for i in range(first_row) if i != header]
    return [skipped_line_note(top.line(i), top.records[i]) for i in skipped]


def _name_columns(
    records: Sequence[Record],
    header: Record,
    width: int,
    *,
    data_start: int,
    notes: tuple[str, ...] = (),
    version1_row_shift: int = 0,
) -> Layout:
    """Return the layout with the header's names, moved one to the right if there are row names."""
    names = _column_names(header, width)
    full_rows = [record for record in records[data_start:] if len(record) == width]
    if not _has_row_names(header, full_rows, width):
        return Layout(
            names=names,
            data_start=data_start,
            notes=notes,
            version1_header=Version1Header(row_shift=version1_row_shift),
        )
    return Layout(
        names=_column_names(["", *header], width),
        data_start=data_start,
        notes=(*notes, "the header is one name short, so the first column holds row names"),
        has_row_names=True,
        version1_header=Version1Header(names, row_shift=version1_row_shift),
    )


def _has_row_names(header: Record, rows: Sequence[Record], width: int) -> bool:
    """Return whether the first column holds distinct names with no header, as R writes a table."""
    if len(header) != width - 1:
        return False
    # An empty last column is only a separator at the end of each line.
    last_column_is_used = any(row[-1].strip() for row in rows)
    return last_column_is_used and len({row[0] for row in rows}) == len(rows)


def _column_names(header: Record, width: int) -> tuple[str, ...]:
    """Return at least `width` distinct names. Blank cells beyond that width are dropped."""
    names = list(header)
    while len(names) > width and not names[-1].strip():
        names.pop()
    padding = [""] * (width - len(names))
    return unique_names(names + padding)
