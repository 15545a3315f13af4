"""Find the header and the first row of data among the first records of a text file or a sheet.

Titles may stand above the header, and units or wavelengths below it. There may be no header at all.
Each guess about a record is a named rule of `TopRecords`, and `find_layout` combines them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gpuvol.runtime.flags import flag
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.reading.records import (
    Record,
    is_empty,
    skipped_line_note,
    usual_width,
)
from gpuvol.tables.reading.second_tables import up_to_second_table
from gpuvol.tables.reading.top_records import TopRecords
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


class _Split(NamedTuple):
    """Where the header and the first row of data are among the `TopRecords`."""

    header: int | None
    first_row: int


def find_layout(records: Sequence[Record], source: str, options: ReadOptions) -> Layout:
    """Return the layout of a table that begins with these records, empty ones included."""
    if all(is_empty(record) for record in records):
        raise ValueError(f"{source} is empty; check that it was exported in full")
    if options.header is not None:
        return _layout_from_flag(records, options.header)

    if not options.keys:  # No line of a label file may be left out.
        records = up_to_second_table(records)
    top = TopRecords(records, usual_width(records), options)
    split = _find_expected_header(top, options.expected) or _guess_header(top)
    if split.header is not None:
        return _layout_with_header(records, top, split.header, split.first_row)
    first = split.first_row
    if first < top.n_records and not options.expected:
        is_upper_of_two = top.is_in_order(first) and top.is_second_header(first + 1)
        if is_upper_of_two or top.is_numeric_header(first):
            return _layout_with_numeric_header(top, header=first)
    return _layout_without_header(records, top, first)


def _find_expected_header(top: TopRecords, names: Collection[str]) -> _Split | None:
    """Find the record with the `names` that a saved model needs, even if those are numbers."""
    if not names:
        return None
    expected_keys = {name_key(name) for name in names}
    for i, record in enumerate(top.records[:_MOST_TITLE_RECORDS]):
        # `unique_names` gives default names to blank cells, so one must be really written there.
        has_all_names = expected_keys <= {name_key(name) for name in unique_names(record)}
        if has_all_names and any(name_key(cell) in expected_keys for cell in record):
            return _Split(header=i, first_row=top.skip_while(top.is_below_the_header, i + 1))
    pool_had_no_header = all(is_default_name(name) for name in names)
    if pool_had_no_header and top.has_a_known_level(0):
        return _Split(header=None, first_row=0)
    return None


def _guess_header(top: TopRecords) -> _Split:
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
    return _Split(header=header, first_row=top.skip_while(top.is_below_the_header, header + 1))


def _layout_from_flag(records: Sequence[Record], header_line: int) -> Layout:
    """Follow --header, which counts records from 1, and is 0 if there is no header."""
    if header_line == 0:
        return Layout(names=default_names(usual_width(up_to_second_table(records))), data_start=0)
    if header_line > len(records):
        option = flag(f"--header {header_line}")
        raise ValueError(f"{option} is past the start of the file; give a lower line")
    own_records = up_to_second_table(records[header_line - 1 :])
    layout = _name_columns(own_records, own_records[0], usual_width(own_records), data_start=1)
    return replace(layout, data_start=header_line)


def _layout_with_header(
    records: Sequence[Record], top: TopRecords, header: int, first_row: int
) -> Layout:
    """Return the layout under an ordinary header."""
    notes = _header_notes(top, header, first_row)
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
        version1_row_shift=_count_former_rows(top, header, first_row) or -n_dash_rows,
    )


def _layout_with_numeric_header(top: TopRecords, header: int) -> Layout:
    """Return the layout under a header of years, wavelengths or the like."""
    first_row = top.skip_while(top.is_below_the_header, header + 1)
    notes = _header_notes(top, header, first_row)
    notes.append(f"took the numbers on line {top.line(header)} for names (see {flag('--header')})")
    earlier_header = Version1Header(default_names(top.width), row_shift=first_row - header)
    n_former_rows = _count_former_rows(top, header, first_row)
    if n_former_rows and top.is_numeric_header(header):
        # A table has one earlier reading. Keep that of the later releases, which found the names.
        earlier_header = Version1Header(row_shift=n_former_rows)
    return Layout(
        names=_column_names(top.records[header], top.width),
        data_start=_start_below_header(top, first_row),
        notes=tuple(notes),
        version1_header=earlier_header,
    )


def _layout_without_header(records: Sequence[Record], top: TopRecords, first_row: int) -> Layout:
    notes = _skipped_line_notes(top, None, first_row)
    notes.append(f"found no header, so the columns are c1 to c{top.width} (see {flag('--header')})")
    data_start = top.positions[first_row] if first_row < top.n_records else len(records)
    return Layout(names=default_names(top.width), data_start=data_start, notes=tuple(notes))


def _start_below_header(top: TopRecords, first_row: int) -> int:
    """Return the position just after the header and its units.

    Any empty records between there and `first_row` then count as skipped rows of the table.
    """
    return top.positions[first_row - 1] + 1


def _count_former_rows(top: TopRecords, header: int, first_row: int) -> int:
    """Return how many records earlier releases took for rows, from a second header on."""
    return first_row - top.skip_while(top.is_units, header + 1)


def _header_notes(top: TopRecords, header: int, first_row: int) -> list[str]:
    """Name the lines that were skipped around the header, and a first row that may be none."""
    notes = _skipped_line_notes(top, header, first_row)
    n_former_rows = _count_former_rows(top, header, first_row)
    if n_former_rows:
        line = top.line(first_row - n_former_rows)
        keep_it = flag(f"--header {top.line(header)}")
        notes.append(
            f"took line {line} for a second header, which `row` "
            f"does not count; if it is a sample, or your row numbers count it, use {keep_it}"
        )
    if top.may_be_second_header(first_row):
        line = top.line(first_row)
        notes.append(
            f"line {line} is read as data, though its numbers are in order and far from those "
            f"below; if it is a second header, delete it or use {flag(f'--header {line}')}"
        )
    return notes


def _skipped_line_notes(top: TopRecords, header: int | None, first_row: int) -> list[str]:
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
