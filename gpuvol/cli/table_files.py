"""Write a table as its file's name asks: a workbook, Parquet, or otherwise CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gpuvol.cli.output import whole_file
from gpuvol.cli.workbooks import write_workbook
from gpuvol.tables.cells.numbers import PLAIN_NUMBER
from gpuvol.tables.files.formats import PARQUET_SUFFIXES, first_bytes
from gpuvol.tables.table import Cells, as_text, is_numeric, is_text


def require_writable(path: Path | None) -> None:
    if path and path.suffix.lower() in (".xls", ".xlsm", ".xlsb", ".ods"):
        raise ValueError(f"{path} cannot be written; end its name in .xlsx, .parquet or .csv")


def has_types(path: Path | None) -> bool:
    return bool(path and path.suffix.lower() in (".xlsx", *PARQUET_SUFFIXES))


def write_typed(path: Path, parts: Iterable[pa.Table], to_fill: str | None = None) -> None:
    with whole_file(path) as file:
        if path.suffix.lower() in PARQUET_SUFFIXES:
            _write_parquet(file, parts)
        else:
            write_workbook(file, parts, to_fill)


def _write_parquet(file: BinaryIO, parts: Iterable[pa.Table]) -> None:
    import pyarrow.parquet as pq

    first = next(parts := iter(parts))
    with pq.ParquetWriter(file, first.schema) as writer:
        for part in chain([first], parts):
            writer.write_table(part.cast(first.schema))


def names_in(path: Path) -> list[str]:
    """The header of a file that was written here. Empty for any other."""
    import pyarrow.parquet as pq
    from python_calamine import CalamineWorkbook

    try:
        if has_types(path) and not first_bytes(path).startswith(b"row,"):
            if path.suffix.lower() in PARQUET_SUFFIXES:
                return list(pq.read_schema(path).names)
            book = CalamineWorkbook.from_path(str(path))
            header = book.get_sheet_by_index(0).to_python(nrows=1)[0]
            return list(map(str, header)) if len(book.sheet_names) == 1 else []
        with path.open(encoding="utf-8-sig", newline="") as file:
            return [name.removeprefix("'") for name in next(csv.reader(file))]
    except Exception:  # each library has its own kinds for a file that is not its own
        return []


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


def _line(cells: Sequence[Any]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer).writerow(cells)  # its own line end makes it quote both CR and LF
    return buffer.getvalue().removesuffix("\r\n") + "\n"


def _header(table: pa.Table) -> str:
    return _line(_inert(pa.array(table.column_names)).to_pylist())


def write_small_csv(path: Path | None, table: pa.Table) -> None:
    """For people, so with quotes only where they are needed."""
    records = zip(*(_inert(cells).to_pylist() for cells in table.columns), strict=True)
    text = _header(table) + "".join(map(_line, records))
    with whole_file(path) as file:
        # Excel reads UTF-8 correctly only after a byte-order mark.
        file.write(text.encode("utf-8" if path is None or text.isascii() else "utf-8-sig"))


def write_large_csv(path: Path | None, parts: Iterable[pa.Table]) -> None:
    with whole_file(path) as file:
        for number, part in enumerate(parts):
            file.write(b"" if number else _header(part).encode())
            text = pa.BufferOutputStream()
            inert = pa.table(list(map(_inert, part.columns)), names=part.column_names)
            pyarrow.csv.write_csv(inert, text, pyarrow.csv.WriteOptions(include_header=False))
            file.write(text.getvalue())
