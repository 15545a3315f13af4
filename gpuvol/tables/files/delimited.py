"""CSV and its relatives: work out the separator, then read every cell as text."""

import csv
import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.csv

from gpuvol.tables.files.footers import is_marked_as_a_note
from gpuvol.tables.files.layout import SAMPLE_RECORDS, Grid, Record, is_empty, usual_width
from gpuvol.tables.table import Cells, text_columns

SEPARATORS = ("\t", ";", "|", ",")  # on a tie, the one least likely to be inside a cell

_csv_limit = threading.Lock()


@contextmanager
def cells_of_any_length() -> Iterator[None]:
    """The csv module's limit of 128 kB belongs to the process, so it is put back."""
    with _csv_limit:
        limit = csv.field_size_limit((1 << 31) - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


class Delimited:
    def __init__(self, data: bytes, source: str, separator: str | None) -> None:
        self._source = source
        if declared := re.match(rb'"?sep=(.)"?(?=[\r\n])', data):  # Excel's convention
            data, separator = data[declared.end() :], separator or declared[1].decode()
        self._data = data
        self.separator = separator or self._likeliest_separator()
        if self.separator == " ":
            self._data, self.separator = _tabs_for_spaces(data), "\t"

    def _reader(self, separator: str, *, strict: bool = True) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="")
        return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)

    def _likeliest_separator(self) -> str:
        def evidence(separator: str) -> tuple[int, float]:
            try:
                records = list(islice(self._reader(separator, strict=False), SAMPLE_RECORDS))
            except csv.Error:
                return 0, 0
            if separator == " ":
                records = [[cell for cell in record if cell] for record in records]
            width, n_filled = usual_width(records), sum(not is_empty(record) for record in records)
            agreeing = [record for record in records if len(record) == width]
            if width < 2 or 4 * len(agreeing) < n_filled:
                return 0, 0
            return len(agreeing), float(Grid.of(agreeing[-20:], width).values.mean())

        scores = {separator: evidence(separator) for separator in SEPARATORS}
        best = max(SEPARATORS, key=scores.__getitem__)
        if scores[best][0]:
            return best
        n_agreeing, share_of_values = evidence(" ")
        is_quoted = n_agreeing and re.match(rb'"[^"\n]*" ', self._data)  # as R writes a table
        return " " if share_of_values > 0.5 or is_quoted else ","

    def records(self) -> Iterator[tuple[int, Record]]:
        """Each record, after the number of the line on which it ends."""
        reader, line = self._reader(self.separator), 0
        try:
            for record in reader:
                line = reader.line_num
                yield line, record
        except csv.Error as error:
            raise ValueError(
                f"line {line + 1} of {self._source} cannot be read ({error}); "
                "mend its quotes, or name the separator with --sep"
            ) from None

    def columns(self, first: int, width: int) -> tuple[Cells, ...]:
        """The records from `first` on, empty ones included."""
        if len(self._data) > 1 << 20:
            try:
                return self._columns_by_arrow(first, width)
            except pa.ArrowInvalid:
                pass  # ragged or oddly quoted: the slow way forgives more, and names the line
        return text_columns(self._padded(first, width))

    def _padded(self, first: int, width: int) -> Iterator[Record]:
        for line, record in islice(self.records(), first, None):
            if "".join(record[width:]).strip() and is_marked_as_a_note(record):
                record = [f"{self.separator} ".join(record)]
            if "".join(record[width:]).strip():
                raise ValueError(
                    f"line {line} of {self._source} has {len(record)} cells, not {width}; quote "
                    "cells that hold the separator, or settle the layout with --sep or --header"
                )
            yield [""] * width if is_empty(record) else (*record, *[""] * width)[:width]

    def _columns_by_arrow(self, first: int, width: int) -> tuple[Cells, ...]:
        quoted = b'"' in self._data
        if quoted and (self._data.count(b'"') % 2 or f'{self.separator} "'.encode() in self._data):
            raise pa.ArrowInvalid("Arrow would misread these quotes")
        n_lines = max((line for line, _ in islice(self.records(), first)), default=0)
        skipped = sum(map(len, self._data[: 1 << 20].splitlines(keepends=True)[:n_lines]))
        names = [str(place) for place in range(width)]
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self._data)[skipped:]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).columns
        return tuple(columns)


def _tabs_for_spaces(data: bytes) -> bytes:
    return b"\n".join(b"\t".join(re.findall(rb'"[^"]*"|\S+', line)) for line in data.splitlines())
