"""Write a table in the format that its file's name says, or otherwise as CSV."""

import csv
import gzip
import io
import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpuvol.cli.output import whole_file
from gpuvol.cli.writing.workbooks import write_workbook
from gpuvol.tables.cells.numbers import PLAIN_NUMBER
from gpuvol.tables.files.formats import PARQUET_SUFFIXES, first_bytes, read_table
from gpuvol.tables.files.reading import Reading
from gpuvol.tables.table import Cells, as_text, is_numeric, is_text

_FORMATS = {
    ".xlsx": "xlsx",
    ".json": "json",
    **dict.fromkeys(PARQUET_SUFFIXES, "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
    **dict.fromkeys((".jsonl", ".ndjson"), "jsonl"),
    **dict.fromkeys((".tsv", ".tab"), "tsv"),
}
_NOT_WRITTEN = ".xls .xlsm .xlsb .ods .npy .npz .h5 .hdf5 .pkl .sqlite .zip .bz2 .xz .zst"


def _format_of(path: Path | None) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix if path else ""
    return "" if suffix in _NOT_WRITTEN.split() else _FORMATS.get(suffix, "csv")


def require_writable(path: Path | None) -> None:
    if not _format_of(path):
        raise ValueError(
            f"{path} cannot be written; end its name in .xlsx, .parquet, .csv, .tsv, .feather, "
            ".json or .jsonl"
        )


def has_types(path: Path | None) -> bool:
    return _format_of(path) not in ("csv", "tsv")


def write(path: Path | None, parts: Iterable[pa.Table], to_fill: Sequence[str] = ()) -> None:
    """To standard output if there is no path. A table with columns `to_fill` is for people."""
    form = _format_of(path)
    with whole_file(path) as file, ExitStack() as stack:
        out: Any = file
        if path and path.suffix.lower() == ".gz":
            out = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        if form == "xlsx":
            write_workbook(out, parts, to_fill)
        elif form in ("parquet", "feather"):
            _write_arrow(out, iter(parts), form)
        elif form in ("json", "jsonl"):
            _write_json(out, parts, as_list=form == "json")
        elif to_fill:
            text = "".join(_text_for_people(part, ",\t"[form == "tsv"]) for part in parts)
            # Excel reads UTF-8 correctly only after a byte-order mark.
            out.write(text.encode("utf-8" if path is None or text.isascii() else "utf-8-sig"))
        else:
            _write_delimited(out, parts, ",\t"[form == "tsv"])


def names_in(path: Path) -> list[str]:
    """The header of a file that was written here. Empty for any other."""
    import pyarrow.parquet as pq
    from python_calamine import CalamineWorkbook

    form, opener = _format_of(path), gzip.open if first_bytes(path)[:2] == b"\x1f\x8b" else open
    form = "csv" if first_bytes(path).startswith(b"row,") else form
    try:
        if form == "parquet":
            return list(pq.read_schema(path).names)
        if form == "xlsx":
            book = CalamineWorkbook.from_path(str(path))
            header = book.get_sheet_by_index(0).to_python(nrows=1)[0]
            return list(map(str, header)) if len(book.sheet_names) == 1 else []
        if form not in ("csv", "tsv"):  # in JSON, any record may have gained a field
            return list(read_table(path, Reading()).names)
        with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
            # The header is the first longest line, unless something was typed beside a row.
            longest = max(csv.reader(file, delimiter=",\t"[form == "tsv"]), key=len)
        return [name.removeprefix("'") for name in longest]
    except Exception:  # each library has its own kinds for a file that is not its own
        return []


def _write_arrow(file: BinaryIO, parts: Iterator[pa.Table], form: str) -> None:
    import pyarrow.parquet as pq

    first = next(parts)
    with (pq.ParquetWriter if form == "parquet" else pa.ipc.new_file)(file, first.schema) as writer:
        for part in chain([first], parts):
            writer.write_table(part.cast(first.schema))


def _write_json(file: BinaryIO, parts: Iterable[pa.Table], *, as_list: bool) -> None:
    """A record to a line."""
    file.write(b"[\n" * as_list)
    before = ""
    for part in parts:
        for batch in pa.table(list(map(_for_json, part.columns)), part.column_names).to_batches(
            1 << 14
        ):
            lines = (json.dumps(own, ensure_ascii=False, default=str) for own in batch.to_pylist())
            file.write((before + (before := "," * as_list + "\n").join(lines)).encode())
    file.write(b"\n]\n" if as_list else b"\n")


def _for_json(cells: Cells) -> Cells:
    """It has no NaN, and no type for a time."""
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        cells = pc.cast(as_text(cells), pa.float64())  # a float32 then keeps its short spelling
        return pc.if_else(pc.is_finite(cells), cells, None)
    return as_text(cells) if pa.types.is_temporal(cells.type) else cells


def _inert(cells: Cells) -> Cells:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    if not is_text(cells):
        return cells if is_numeric(cells.type) else _inert(as_text(cells))
    is_formula = pc.and_not(
        pc.match_substring_regex(cells, r"^\s*[-=+@]"),
        pc.match_substring_regex(cells, f"^{PLAIN_NUMBER}$"),
    )
    return pc.if_else(
        is_formula, pc.replace_substring_regex(cells, "(?s)^(.)", r"'\1", max_replacements=1), cells
    )


def _line(cells: Sequence[Any], separator: str) -> str:
    buffer = io.StringIO()
    # Its own line end makes it quote both CR and LF.
    csv.writer(buffer, delimiter=separator).writerow(cells)
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _header(table: pa.Table, separator: str) -> str:
    return _line(_inert(pa.array(table.column_names)).to_pylist(), separator)


def _text_for_people(table: pa.Table, separator: str) -> str:
    """With quotes only where they are needed."""
    records = zip(*(_inert(cells).to_pylist() for cells in table.columns), strict=True)
    return _header(table, separator) + "".join(_line(own, separator) for own in records)


def _write_delimited(file: BinaryIO, parts: Iterable[pa.Table], separator: str) -> None:
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    for number, part in enumerate(parts):
        file.write(b"" if number else _header(part, separator).encode())
        inert = pa.table(list(map(_inert, part.columns)), names=part.column_names)
        pyarrow.csv.write_csv(inert, text := pa.BufferOutputStream(), options)
        file.write(text.getvalue())
