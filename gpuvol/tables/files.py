"""Read a file into a table. The content tells the format; the name may be anything."""

import codecs
import gzip
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime import memory
from gpuvol.tables.delimited import Delimited, to_utf8
from gpuvol.tables.frames import arrow_table, matrix_table
from gpuvol.tables.layout import SAMPLE_RECORDS, Layout, Record, find_layout, is_empty
from gpuvol.tables.table import Cells, Spelling, Table, text_columns

NPY_MAGIC = b"\x93NUMPY"
_LIBSVM = re.compile(rb"\s*(#.*\s+)*([-+.\deE]+[ \t]*[\r\n]+)*[-+.\deE]+([ \t]+(\d+|qid):\S+)+\s")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|mean|average):?\s*", re.IGNORECASE)
_MEMORY_PER_BYTE = 4


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file. None leaves it to be worked out."""

    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    sheet: str | None = None
    spelling: Spelling = field(default_factory=Spelling)
    known_names: tuple[str, ...] = ()

    def as_hints(self, *known_names: str) -> "Reading":
        """For a label file, which may have been saved in another way than its pool."""
        spelling = replace(self.spelling, binding=False)
        return Reading(self.encoding, spelling=spelling, known_names=known_names)


def read_table(path: Path, reading: Reading) -> Table:
    source = str(path)
    _require_room(path.stat().st_size, source)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        _require_room(int.from_bytes(data[-4:], "little") * (len(data) > 1 << 20), source)
        data = guarded(lambda: gzip.decompress(data), source, "gzip")
    if data.startswith(b"PAR1"):
        import pyarrow.parquet as pq

        arrow = guarded(lambda: pq.ParquetFile(pa.BufferReader(data)).read(), source, "Parquet")
        table = arrow_table(arrow, source)
    elif data.startswith(NPY_MAGIC):
        table = matrix_table(guarded(lambda: np.load(io.BytesIO(data)), source, ".npy"), source)
    elif data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = _read_sheet(data, source, reading)
    else:
        table = _read_text(data, source, reading)
    if not table.columns or not table.n_rows:
        raise ValueError(f"{source} has no data rows; check that it was exported in full")
    return replace(
        table, spelling=replace(reading.spelling, point_is_usual=table.spelling.point_is_usual)
    )


def _require_room(n_bytes: int, source: str) -> None:
    cure = "save it as a .npy file or a folder of Parquet files, which are read in parts"
    memory.require(_MEMORY_PER_BYTE * n_bytes, f"reading {source}", cure)


def guarded(read: Callable[[], Any], source: str, form: str) -> Any:
    try:
        return read()
    except MemoryError:
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"{source} cannot be read as {form} ({error}); export it again") from None


def _read_text(data: bytes, source: str, reading: Reading) -> Table:
    try:
        codecs.lookup(reading.encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {reading.encoding!r}; try cp1252") from None
    data = to_utf8(data, source, reading.encoding, lenient=not reading.spelling.binding)
    if _LIBSVM.match(data[: 1 << 20] + b"\n") and not reading.separator:
        return _read_libsvm(data, source)
    text = Delimited(data, source, reading.separator)
    top = [record for _, record in islice(text.records(), SAMPLE_RECORDS + (reading.header or 0))]
    layout = _layout(top, source, reading)
    table = _table(text.columns(layout.first_data, len(layout.names)), layout, source)
    return replace(table, spelling=Spelling(point_is_usual=text.separator != ";"))


def _read_libsvm(data: bytes, source: str) -> Table:
    from sklearn.datasets import load_svmlight_file

    lines = io.BytesIO(b"\n".join(data.splitlines()))
    features, labels = guarded(lambda: load_svmlight_file(lines), source, "LIBSVM")
    cure = "load it with scikit-learn and pass the sparse matrix to gpuvol.volume_sample"
    memory.require(32 * len(labels) * (features.shape[1] + 1), f"{source} as a table", cure)
    table = matrix_table(np.column_stack([labels, features.toarray()]), source)
    return replace(table, label="c1", notes=("LIBSVM: c1 is the label, and the features follow",))


def _read_sheet(data: bytes, source: str, reading: Reading) -> Table:
    from python_calamine import CalamineWorkbook

    book = guarded(lambda: CalamineWorkbook.from_filelike(io.BytesIO(data)), source, "a workbook")
    names = [n for n in book.sheet_names if n.casefold() == (reading.sheet or n).casefold()]
    if not names:
        raise ValueError(
            f"{source} has no sheet {reading.sheet!r}; it has {', '.join(book.sheet_names)}"
        )
    sheets = (guarded(partial(book.get_sheet_by_name, n), source, "a workbook") for n in names)
    sheet = max(sheets, key=lambda sheet: sheet.height * sheet.width)
    if sheet.start is None:
        raise ValueError(f"{source} has no data rows; check that it was exported in full")
    # Empty rows above the table are put back, so that --header counts as the spreadsheet does.
    records: list[Record] = [()] * sheet.start[0]
    records += [[_cell_text(cell) for cell in row] for row in sheet.to_python()]
    layout = _layout(records[: sheet.start[0] + SAMPLE_RECORDS], source, reading)
    if len(names) > 1:
        layout = replace(layout, notes=(f"read sheet {sheet.name!r} (see --sheet)", *layout.notes))
    rows = (record for record in records[layout.first_data :] if not is_empty(record))
    return _table(text_columns(rows), layout, source)


def _cell_text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text))  # not a thousands mark


def _layout(records: Sequence[Record], source: str, reading: Reading) -> Layout:
    if all(map(is_empty, records)):
        raise ValueError(f"{source} is empty; check that it was exported in full")
    return find_layout(records, reading.header, reading.known_names)


def _table(columns: tuple[Cells, ...], layout: Layout, source: str) -> Table:
    """Without what spreadsheets leave around the data: empty columns, and a row of totals."""
    width, notes = len(columns), layout.notes
    while width > 1 and layout.names[width - 1] == f"c{width}" and _is_void(columns[width - 1]):
        width -= 1
    if word := _word_for_totals(columns):
        columns = tuple(cells[:-1] for cells in columns)
        notes = (*notes, f"skipped the last row, which is not data: {word!r}")
    return Table(layout.names[:width], source, notes, columns=columns[:width])


def _word_for_totals(columns: tuple[Cells, ...]) -> str | None:
    for cells in columns:
        if (word := cells[-1].as_py()).strip():
            is_total = _TOTAL.fullmatch(word) and pc.index(cells, word).as_py() == len(cells) - 1
            return word if is_total else None
    return None


def _is_void(cells: Cells) -> bool:
    return not pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells), "")).as_py()
