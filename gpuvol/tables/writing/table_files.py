"""Write a table in the format that its file's name says, or otherwise as CSV.

A table comes as Arrow tables that share their columns, so a large one is never whole in memory.
"""

import csv
import gzip
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpuvol.tables.cells.numbers import PLAIN_NUMBER
from gpuvol.tables.reading.formats import GZIP_MAGIC, PARQUET_SUFFIXES, first_bytes, read_table
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Cells, as_text, is_numeric
from gpuvol.tables.writing.files import whole_file
from gpuvol.tables.writing.workbooks import write_workbook

_FORMAT_BY_SUFFIX = {
    ".xlsx": "xlsx",
    ".json": "json",
    **dict.fromkeys(PARQUET_SUFFIXES, "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
}
# These name formats that we do not write, so CSV under such a name would mislead.
_REFUSED_SUFFIXES = (
    ".xls", ".xlsm", ".xlsb", ".ods",
    ".npy", ".npz", ".h5", ".hdf5", ".pkl", ".sqlite",
    ".zip", ".bz2", ".xz", ".zst",
)  # fmt: skip
_SEPARATOR_BY_FORMAT = {"csv": ",", "tsv": "\t"}
_JSON_BATCH_ROWS = 1 << 14  # as many as are turned into Python objects at a time


def require_writable(path: Path | None) -> None:
    """Raise if a file's name promises a format that we do not write."""
    if _format_of(path) is None:
        raise ValueError(
            f"{path} cannot be written; end its name in .xlsx, .parquet, .csv, .tsv, .feather, "
            ".json or .jsonl"
        )


def has_types(path: Path | None) -> bool:
    """Return whether a file's format tells numbers from text."""
    return _format_of(path) not in _SEPARATOR_BY_FORMAT


def write(path: Path | None, parts: Iterable[pa.Table], to_fill: Sequence[str] = ()) -> list[str]:
    """Write a table to a file, or to standard output if there is no path. Return any notes.

    A table with columns `to_fill` is a label file, and is laid out for people to read. As CSV or
    TSV it must come in one part, because each part gets a header.
    """
    file_format = _format_of(path)
    separator = "\t" if file_format == "tsv" else ","
    notes = []
    with _open_output(path) as file:
        if file_format == "xlsx":
            notes = write_workbook(file, parts, to_fill)
        elif file_format in ("parquet", "feather"):
            _write_arrow(file, iter(parts), as_parquet=file_format == "parquet")
        elif file_format in ("json", "jsonl"):
            _write_json(file, parts, as_list=file_format == "json")
        elif to_fill:
            text = "".join(_delimited_for_people(part, separator) for part in parts)
            # Excel reads UTF-8 correctly only after a byte-order mark.
            needs_mark = path is not None and not text.isascii()
            file.write(text.encode("utf-8-sig" if needs_mark else "utf-8"))
        else:
            _write_delimited(file, parts, separator)
    return notes


def names_in(path: Path) -> list[str]:
    """Return the column names of a file that `write` made, or none if it cannot be read so."""
    import pyarrow.parquet as pq

    is_our_csv = first_bytes(path).startswith(b"row,")  # whatever its name says
    file_format = "csv" if is_our_csv else _format_of(path)
    try:
        if file_format == "parquet":
            return list(pq.read_schema(path).names)
        if file_format == "xlsx":
            return _names_in_workbook(path)
        if file_format in ("csv", "tsv"):
            return _names_in_delimited(path, _SEPARATOR_BY_FORMAT[file_format])
        # In JSON, any record may have gained a field, so the whole file is read.
        return list(read_table(path, ReadOptions()).names)
    except Exception:  # each library has its own kinds for a file that is not its own
        return []


def _names_in_workbook(path: Path) -> list[str]:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_path(str(path))
    if len(book.sheet_names) != 1:
        return []
    header = book.get_sheet_by_index(0).to_python(nrows=1)[0]
    return [str(name) for name in header]


def _names_in_delimited(path: Path, separator: str) -> list[str]:
    open_file = gzip.open if first_bytes(path).startswith(GZIP_MAGIC) else open
    with open_file(path, "rt", encoding="utf-8-sig", newline="") as file:
        # This is the header, unless a cell typed beside a row has made that row longer. The names
        # then match no header of ours, so the file is not taken for an earlier result.
        longest = max(csv.reader(file, delimiter=separator), key=len)
    return [name.removeprefix("'") for name in longest]  # see `_escape_formulas`


def _format_of(path: Path | None) -> str | None:
    """Return the format that a file's name asks for, or None if we do not write it."""
    if path is None:
        return "csv"
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _REFUSED_SUFFIXES:
        return None
    return _FORMAT_BY_SUFFIX.get(suffix, "csv")


@contextmanager
def _open_output(path: Path | None) -> Iterator[Any]:
    """Open a binary file to write, which is compressed if its name ends in .gz."""
    with whole_file(path) as file:
        if path is not None and path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as compressed:
                yield compressed
        else:
            yield file


# Parquet, Feather and JSON


def _write_arrow(file: BinaryIO, parts: Iterator[pa.Table], *, as_parquet: bool) -> None:
    """Write Parquet or Feather, with the types of the first part."""
    import pyarrow.parquet as pq

    first = next(parts)
    open_writer = pq.ParquetWriter if as_parquet else pa.ipc.new_file
    with open_writer(file, first.schema) as writer:
        for part in chain([first], parts):
            writer.write_table(part.cast(first.schema))


def _write_json(file: BinaryIO, parts: Iterable[pa.Table], *, as_list: bool) -> None:
    """Write a record to a line, as JSON Lines or as the items of one list."""
    between_records = ",\n" if as_list else "\n"
    if as_list:
        file.write(b"[\n")
    for number, batch in enumerate(_json_batches(parts)):
        if number > 0:
            file.write(between_records.encode())
        lines = (json.dumps(row, ensure_ascii=False, default=str) for row in batch.to_pylist())
        file.write(between_records.join(lines).encode())
    file.write(b"\n]\n" if as_list else b"\n")


def _json_batches(parts: Iterable[pa.Table]) -> Iterator[pa.RecordBatch]:
    for part in parts:
        table = pa.table([_for_json(cells) for cells in part.columns], names=part.column_names)
        yield from table.to_batches(_JSON_BATCH_ROWS)


def _for_json(cells: Cells) -> Cells:
    """Return cells that JSON can hold: null for NaN and infinity, and text for dates and times."""
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        cells = pc.cast(as_text(cells), pa.float64())  # by way of text, a float32 stays short
        return pc.if_else(pc.is_finite(cells), cells, None)
    return as_text(cells) if pa.types.is_temporal(cells.type) else cells


# CSV and TSV


def _write_delimited(file: BinaryIO, parts: Iterable[pa.Table], separator: str) -> None:
    """Write a table of any size with Arrow, which is quick, but quotes every text."""
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    for number, part in enumerate(parts):
        if number == 0:
            file.write(_header_line(part, separator).encode())
        escaped = pa.table([_escape_formulas(cells) for cells in part.columns], part.column_names)
        buffer = pa.BufferOutputStream()
        pyarrow.csv.write_csv(escaped, buffer, options)
        file.write(buffer.getvalue())


def _delimited_for_people(table: pa.Table, separator: str) -> str:
    """Return a small table as text, with quotes only where they are needed."""
    columns = [_escape_formulas(cells).to_pylist() for cells in table.columns]
    lines = [_delimited_line(record, separator) for record in zip(*columns, strict=True)]
    return _header_line(table, separator) + "".join(lines)


def _header_line(table: pa.Table, separator: str) -> str:
    names = _escape_formulas(pa.array(table.column_names)).to_pylist()
    return _delimited_line(names, separator)


def _delimited_line(record: Sequence[Any], separator: str) -> str:
    buffer = io.StringIO()
    # The writer keeps its own line end, CR LF, because that makes it quote both characters.
    csv.writer(buffer, delimiter=separator).writerow(record)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _escape_formulas(cells: Cells) -> Cells:
    """Put an apostrophe before any text that a spreadsheet would otherwise run as a formula."""
    if is_numeric(cells.type):
        return cells
    cells = as_text(cells)
    starts_like_a_formula = pc.match_substring_regex(cells, r"^\s*[-=+@]")
    if not pc.any(starts_like_a_formula).as_py():
        return cells
    is_number = pc.match_substring_regex(cells, f"^{PLAIN_NUMBER}$")
    escaped = pc.replace_substring_regex(cells, "(?s)^(.)", r"'\1", max_replacements=1)
    return pc.if_else(pc.and_not(starts_like_a_formula, is_number), escaped, cells)
