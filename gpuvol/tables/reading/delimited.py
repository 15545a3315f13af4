"""Read CSV and its relatives: work out the separator, then read every cell as text.

Python's csv module reads the first records, and all of a small or irregular file. Arrow, which is
quicker but forgives less, reads the rest.
"""

import csv
import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from gpuvol.runtime.flags import flag
from gpuvol.tables.reading.footers import starts_like_a_footnote
from gpuvol.tables.reading.grids import Overflow, table_from_grid
from gpuvol.tables.reading.layout import SAMPLE_RECORDS, find_layout
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.reading.records import CellTypes, Record, fit_to_width, is_empty, usual_width
from gpuvol.tables.table import Cells, Spelling, Table, text_columns

_SEPARATORS = ("\t", ";", "|", ",")  # a tie goes to the first, the least likely inside a cell
_DECLARED_SEPARATOR = re.compile(rb'"?sep=(.)"?(?=[\r\n])')  # a first line, by Excel's convention
_ARROW_FROM_BYTES = 1 << 20  # a longer file is read by Arrow if it can be
_ARROW_BLOCK_BYTES = 1 << 22
_MOST_HEADER_BYTES = 1 << 20  # searched for the lines above the data
_LONGEST_CELL = (1 << 31) - 1

_field_limit_lock = threading.Lock()


def read_delimited(data: bytes, source: str, options: ReadOptions) -> Table:
    """Read a table of text from the UTF-8 bytes of a delimited file."""
    with _allowing_long_cells():
        text = _DelimitedText(data, source, options.separator)
        top = islice(text.numbered_records(), SAMPLE_RECORDS + (options.header or 0))
        layout = find_layout([record for _, record in top], source, options)
        columns, overflow = text.columns(layout.data_start, len(layout.names))
        table = table_from_grid(columns, layout, source, options, overflow)
    # Semicolons are the separator of locales with a decimal comma. `read_table` adds the rest of
    # the user's spelling.
    return replace(table, spelling=Spelling(point_is_usual=text.separator != ";"))


@contextmanager
def _allowing_long_cells() -> Iterator[None]:
    """Lift the csv module's limit of 128 kB a cell. It belongs to the process, so put it back."""
    with _field_limit_lock:
        previous_limit = csv.field_size_limit(_LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(previous_limit)


class _SeparatorScore(NamedTuple):
    """How well a separator splits the first records. Scores compare field by field."""

    n_regular: int = 0  # records of the usual width
    share_of_values: float = 0.0  # of their cells, the share that are numbers or dates


class _DelimitedText:
    """The bytes of a delimited file, with their separator."""

    def __init__(self, data: bytes, source: str, separator: str | None) -> None:
        declaration = _DECLARED_SEPARATOR.match(data)
        if declaration:
            data = data[declaration.end() :]
            separator = separator or declaration[1].decode()
        self._source = source
        self._data = data
        self.separator = separator or self._guess_separator()
        if self.separator == " ":
            self._data = _spaces_to_tabs(data)
            self.separator = "\t"

    def numbered_records(self) -> Iterator[tuple[int, Record]]:
        """Yield the number of the line on which each record ends, and the record."""
        reader = self._csv_reader(self.separator)
        line = 0
        try:
            for record in reader:
                line = reader.line_num
                yield line, record
        except csv.Error as error:
            raise ValueError(
                f"line {line + 1} of {self._source} cannot be read ({error}); "
                f"mend its quotes, or name the separator with {flag('--sep')}"
            ) from None

    def columns(self, start: int, width: int) -> tuple[tuple[Cells, ...], Overflow | None]:
        """Return all records from `start` on as `width` columns, and the first that was wider."""
        if len(self._data) > _ARROW_FROM_BYTES:
            try:
                return self._columns_by_arrow(start, width), None
            except pa.ArrowInvalid:
                pass  # ragged or oddly quoted: the slow way forgives more, and names the line
        return self._columns_by_csv(start, width)

    def _csv_reader(self, separator: str, *, strict: bool = True) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def _guess_separator(self) -> str:
        """Return the separator with the best score. Spaces need more proof than the others."""
        scores = {separator: self._score(separator) for separator in _SEPARATORS}
        best = max(_SEPARATORS, key=lambda separator: scores[separator])
        if scores[best].n_regular:
            return best
        spaces = self._score(" ")
        is_quoted_as_by_r = spaces.n_regular and re.match(rb'"[^"\n]*" ', self._data)
        if spaces.share_of_values > 0.5 or is_quoted_as_by_r:
            return " "
        return ","  # there is only one column

    def _score(self, separator: str) -> _SeparatorScore:
        """Score a separator. It gets zero unless a quarter of the records split alike."""
        try:
            records = list(islice(self._csv_reader(separator, strict=False), SAMPLE_RECORDS))
        except csv.Error:
            return _SeparatorScore()
        if separator == " ":
            records = [[cell for cell in record if cell] for record in records]
        width = usual_width(records)
        n_filled = sum(not is_empty(record) for record in records)
        regular = [record for record in records if len(record) == width]
        if width < 2 or 4 * len(regular) < n_filled:
            return _SeparatorScore()
        share_of_values = float(CellTypes.of(regular[-20:], width).is_value.mean())
        return _SeparatorScore(n_regular=len(regular), share_of_values=share_of_values)

    def _columns_by_csv(self, start: int, width: int) -> tuple[tuple[Cells, ...], Overflow | None]:
        """Do what `columns` does, for any file. A footnote that is too wide becomes one cell."""
        records = []
        overflow = None
        for position, (line, record) in islice(enumerate(self.numbered_records()), start, None):
            is_too_wide = bool("".join(record[width:]).strip())
            if is_too_wide and starts_like_a_footnote(record):
                record = [f"{self.separator} ".join(record)]
            elif is_too_wide and overflow is None:
                overflow = Overflow(position + 1, self._width_error(line, len(record), width))
            records.append([""] * width if is_empty(record) else fit_to_width(record, width))
        return text_columns(records), overflow

    def _width_error(self, line: int, n_cells: int, width: int) -> ValueError:
        return ValueError(
            f"line {line} of {self._source} has {n_cells} cells, not {width}; "
            "quote cells that hold the separator, or settle the layout with "
            f"{flag('--sep')} or {flag('--header')}"
        )

    def _columns_by_arrow(self, start: int, width: int) -> tuple[Cells, ...]:
        """Return the columns quickly, or raise `ArrowInvalid` if the file is irregular."""
        has_quotes = b'"' in self._data
        if has_quotes:
            # Arrow takes a quote after a space for text, where the csv module skips the space.
            is_unbalanced = self._data.count(b'"') % 2 == 1
            if is_unbalanced or f'{self.separator} "'.encode() in self._data:
                raise pa.ArrowInvalid("Arrow would misread these quotes")

        n_lines_above = max((line for line, _ in islice(self.numbered_records(), start)), default=0)
        lines_above = self._data[:_MOST_HEADER_BYTES].splitlines(keepends=True)[:n_lines_above]
        offset = sum(len(line) for line in lines_above)
        names = [str(column) for column in range(width)]
        arrow = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self._data)[offset:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_ARROW_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator, newlines_in_values=has_quotes, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
        return tuple(arrow.columns)


def _spaces_to_tabs(data: bytes) -> bytes:
    """Put one tab between cells that any spaces separate. Quoted cells keep their own spaces."""
    return b"\n".join(b"\t".join(re.findall(rb'"[^"]*"|\S+', line)) for line in data.splitlines())
