"""CSV and its relatives: work out the encoding and the separator, then read every cell as text."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpuvol.tables.layout import SAMPLE_RECORDS, Record, is_empty, usual_width, value_mask
from gpuvol.tables.table import Cells, text_columns

SEPARATORS = ("\t", ";", "|", ",")  # on a tie, the one least likely to be inside a cell

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def to_utf8(data: bytes, source: str, encoding: str | None, *, lenient: bool) -> bytes:
    """With `lenient`, UTF-8 is tried first and a wrong code page is not an error."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:4096]
    if not marked and 4 * start.count(0) > len(start):  # UTF-16 with no mark
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    name = marked or (None if lenient else encoding) or "utf-8"
    try:
        return data if name == "utf-8" and data.isascii() else data.decode(name).encode()
    except UnicodeError as error:
        if lenient:
            return data.decode(marked or encoding or "cp1252", errors="replace").encode()
        line = len((data[: getattr(error, "start", 0)] + b".").splitlines())
        raise ValueError(
            f"line {line} of {source} is not valid {name} text; name the file's encoding, as in "
            "--encoding cp1252 (Western Windows), cp1251, gbk or cp932"
        ) from None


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
            return len(agreeing), float(value_mask(agreeing[-20:], width)[0].mean())

        scores = {separator: evidence(separator) for separator in SEPARATORS}
        best = max(SEPARATORS, key=scores.__getitem__)
        return best if scores[best][0] else " " if evidence(" ")[1] > 0.5 else ","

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
        """The records from `first` on, without the empty ones."""
        if len(self._data) > 1 << 20:
            try:
                return self._columns_by_arrow(first, width)
            except pa.ArrowInvalid:
                pass  # ragged or oddly quoted: the slow way forgives more, and names the line
        return text_columns(self._padded(first, width))

    def _padded(self, first: int, width: int) -> Iterator[Record]:
        for line, record in islice(self.records(), first, None):
            if "".join(record[width:]).strip():
                raise ValueError(
                    f"line {line} of {self._source} has {len(record)} cells, not {width}; quote "
                    "cells that hold the separator, or settle the layout with --sep or --header"
                )
            if not is_empty(record):
                yield (*record, *[""] * width)[:width]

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
            pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).columns
        return _without_empty_rows(columns)


def _without_empty_rows(columns: list[Cells]) -> tuple[Cells, ...]:
    empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        empty &= np.asarray(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not empty.any():
            return tuple(columns)
    return tuple(column.filter(~empty) for column in columns)


def _tabs_for_spaces(data: bytes) -> bytes:
    return b"\n".join(b"\t".join(re.findall(rb'"[^"]*"|\S+', line)) for line in data.splitlines())
