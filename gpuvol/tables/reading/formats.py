"""Read a file into a `Table`. Its content tells its format, so its name may be anything.

`_read_bytes` recognizes the format. Delimited text and workbooks have modules of their own, and
the other formats, which a library reads in a few lines, are here.
"""

import gzip
import io
import json
import re
import sys
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.runtime import memory
from gpuvol.runtime.wording import some_of
from gpuvol.tables.frames import arrow_table, matrix_table, pandas_table
from gpuvol.tables.reading.delimited import read_delimited
from gpuvol.tables.reading.options import ReadOptions, damage_error, no_rows_error, reporting_damage
from gpuvol.tables.reading.sheets import read_workbook
from gpuvol.tables.reading.text_encodings import to_utf8
from gpuvol.tables.reading.transposed import transposed_notes
from gpuvol.tables.table import Table

STANDARD_INPUT = Path("-")
PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")

# The bytes that each format begins with.
GZIP_MAGIC = b"\x1f\x8b"
NPY_MAGIC = b"\x93NUMPY"
PARQUET_MAGIC = b"PAR1"
_ARROW_FILE_MAGIC = b"ARROW1\0"
_ARROW_STREAM_MAGIC = b"\xff\xff\xff\xff"
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_ZIP_MAGIC = b"PK\x03\x04"  # also .npz, .xlsx and .ods
_UNSUPPORTED_FORMATS = {
    b"\x89HDF": "HDF5",
    b"SQLite format": "an SQLite database",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"%PDF": "a PDF",
    b"FEA1": "in Feather's first format",
}
# Any comments and lines with only a label, and then a line such as "3 1:0.5 7:2".
_LIBSVM = re.compile(rb"\s*(#.*\s+)*([-+.\deE]+[ \t]*[\r\n]+)*[-+.\deE]+([ \t]+(\d+|qid):\S+)+\s")
_JSON_RECORDS = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')

_MEGABYTE = 1 << 20
_MEMORY_PER_FILE_BYTE = 4  # Reading is assumed to need this many times the file's size.
_DEEPEST_JSON_FOR_ARROW = 200  # levels of nesting; too many would overflow its stack


def read_table(path: Path, options: ReadOptions) -> Table:
    """Read a whole file into memory, or standard input if the path is "-"."""
    if path == STANDARD_INPUT and not path.exists():
        table = _read_bytes(sys.stdin.buffer.read(), "standard input", options)
    else:
        source = str(path)
        _require_memory(path.stat().st_size, source)
        if path.is_file() and first_bytes(path).startswith(PARQUET_MAGIC):
            table = _read_parquet(path, source)
        else:
            table = _read_bytes(path.read_bytes(), source, options)
    if not table.columns or not table.n_rows:
        raise no_rows_error(table.source)
    spelling = replace(options.spelling, point_is_usual=table.spelling.point_is_usual)
    notes = () if options.keys else transposed_notes(table)  # A label file's rows are the pool's.
    return replace(table, spelling=spelling, notes=(*table.notes, *notes))


def first_bytes(path: Path) -> bytes:
    """Return enough of a file to recognize its format."""
    with path.open("rb") as file:
        return file.read(16)


def _require_memory(n_file_bytes: int, source: str) -> None:
    advice = "save it as a .npy file or a folder of Parquet files, which are read in parts"
    memory.require(_MEMORY_PER_FILE_BYTE * n_file_bytes, f"reading {source}", advice)


def _read_bytes(data: bytes, source: str, options: ReadOptions) -> Table:
    """Recognize the format of a file's content, and call its reader."""
    if data.startswith(GZIP_MAGIC):
        data = _decompress_gzip(data, source)

    if data.startswith(PARQUET_MAGIC):
        return _read_parquet(pa.BufferReader(data), source)
    if data.startswith((_ARROW_FILE_MAGIC, _ARROW_STREAM_MAGIC)):
        return _read_feather(data, source)
    if data.startswith(NPY_MAGIC):
        return _read_npy(data, source)
    if data.startswith(_ZIP_MAGIC):
        return _read_zip(data, source, options)
    if data.startswith(_XLS_MAGIC):
        return read_workbook(data, source, options)
    for magic, description in _UNSUPPORTED_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"{source} is {description}; save its table as CSV, Parquet or .npy")

    # Anything else is text.
    data, notes = to_utf8(data, source, options.encoding, lenient=not options.spelling.is_binding)
    if not options.separator and _JSON_RECORDS.match(data):
        table = _read_json(data, source)
    elif not options.separator and _LIBSVM.match(data[:_MEGABYTE] + b"\n"):
        table = _read_libsvm(data, source)
    else:
        table = read_delimited(data, source, options)
    return replace(table, notes=(*notes, *table.notes))


# Binary formats


def _decompress_gzip(data: bytes, source: str) -> bytes:
    # The last four bytes give the full size, unless the file was cut short.
    full_size = int.from_bytes(data[-4:], "little") if len(data) > _MEGABYTE else 0
    _require_memory(full_size, source)
    with reporting_damage(source, "gzip"):
        return gzip.decompress(data)


def _read_parquet(file: object, source: str) -> Table:
    import pyarrow.parquet as pq

    with reporting_damage(source, "Parquet"):
        arrow = pq.ParquetFile(file).read()
    return arrow_table(arrow, source)


def _read_feather(data: bytes, source: str) -> Table:
    open_reader = pa.ipc.open_file if data.startswith(_ARROW_FILE_MAGIC) else pa.ipc.open_stream
    with reporting_damage(source, "Feather"):
        arrow = open_reader(data).read_all()
    return arrow_table(arrow, source)


def _read_npy(data: bytes, source: str) -> Table:
    with reporting_damage(source, ".npy"):
        matrix = np.load(io.BytesIO(data))
    return matrix_table(matrix, source)


def _read_zip(data: bytes, source: str, options: ReadOptions) -> Table:
    """Read a workbook, an archive of one file, or an .npz file with X and y."""
    members = _unzip(data, source)
    if members is None:
        return read_workbook(data, source, options)
    if len(members) == 1:
        return _read_bytes(members.popitem()[1], source, options)
    return _read_matrix_and_labels(members["X.npy"], members["y.npy"], source)


def _unzip(data: bytes, source: str) -> dict[str, bytes] | None:
    """Return the files in an archive by name, or None if it is a workbook."""
    with reporting_damage(source, "a workbook or an .npz"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    # Folders do not count, nor what macOS adds.
    files = [file for file in archive.infolist() if not re.search(r"^__MACOSX|/$", file.filename)]
    names = [file.filename for file in files]
    if "[Content_Types].xml" in names or "content.xml" in names:  # of .xlsx and of .ods
        return None
    if len(files) != 1 and sorted(names) != ["X.npy", "y.npy"]:
        noun = "arrays" if all(name.endswith(".npy") for name in names) else "files"
        raise ValueError(
            f"{source} holds {len(names)} {noun} ({some_of(names)}); save the pool in a file alone"
        )
    _require_memory(sum(file.file_size for file in files), source)
    with reporting_damage(source, "a zip file"):
        return {name: archive.read(name) for name in names}


def _read_matrix_and_labels(X_npy: bytes, y_npy: bytes, source: str) -> Table:
    """Return the columns of X, and then y as the target."""
    with reporting_damage(source, ".npz"):
        X = np.load(io.BytesIO(X_npy))
        y = np.load(io.BytesIO(y_npy))
    table = matrix_table(X, source)
    if y.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(f"{source} has X of shape {X.shape} and y of {y.shape}; give a y per row")
    labels = matrix_table(y.reshape(-1, 1), source).columns[0]
    return replace(table, names=(*table.names, "y"), columns=(*table.columns, labels), label="y")


# Text formats


def _read_json(data: bytes, source: str) -> Table:
    """Read JSON Lines, or one JSON list of records."""
    import pandas as pd

    is_one_list = data[:4096].lstrip().startswith(b"[")
    if is_one_list:
        with reporting_damage(source, "JSON"):
            records = json.loads(data)
    else:
        table = _read_json_lines_by_arrow(data, source)
        if table is not None:
            return table
        records = _parse_json_lines(data, source)
    with reporting_damage(source, "JSON records"):
        frame = pd.json_normalize(records)
        structs = {key for each in records for key in each if isinstance(each[key], dict)}
        # Where a struct is null, it gets an empty column of its own beside those of its fields.
        empty = [key for key in structs if key in frame and frame[key].isna().all()]
        table = pandas_table(frame.drop(columns=empty), source)
    return replace(table, structs=tuple(sorted(structs)))


def _read_json_lines_by_arrow(data: bytes, source: str) -> Table | None:
    """Read JSON Lines the quick way, or return None if Arrow cannot."""
    import pyarrow.json

    if _json_depth(data) > _DEEPEST_JSON_FOR_ARROW:
        return None
    arrow_options = pyarrow.json.ReadOptions(block_size=16 * _MEGABYTE)
    try:
        return arrow_table(pyarrow.json.read_json(pa.BufferReader(data), arrow_options), source)
    except pa.ArrowException:  # a field of mixed types, or a damaged line
        return None


def _parse_json_lines(data: bytes, source: str) -> list[Any]:
    """Parse one line at a time, so that an error can name its line."""
    records = []
    for line, text in enumerate(data.splitlines(), start=1):
        if text.strip():
            try:
                records.append(json.loads(text))
            except (ValueError, RecursionError) as error:
                raise damage_error(f"line {line} of {source}", "JSON Lines", error) from None
    return records


def _json_depth(data: bytes) -> int:
    """Return the deepest nesting of brackets and braces, not counting those inside strings."""
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    all_other_bytes = bytes(set(range(256)) - set(b'[]{}"'))
    brackets_and_quotes = unescaped.translate(None, all_other_bytes).replace(b'""', b"")
    outside_strings = b"".join(brackets_and_quotes.split(b'"')[::2])
    is_opening = np.isin(np.frombuffer(outside_strings, np.uint8), list(b"[{"))
    return int(np.where(is_opening, 1, -1).cumsum().max(initial=0))


def _read_libsvm(data: bytes, source: str) -> Table:
    """Read LIBSVM's sparse text as a dense table, with the label in its first column."""
    from sklearn.datasets import load_svmlight_file

    with_unix_line_ends = io.BytesIO(b"\n".join(data.splitlines()))
    with reporting_damage(source, "LIBSVM"):
        features, labels = load_svmlight_file(with_unix_line_ends)
    n_cells = len(labels) * (features.shape[1] + 1)
    advice = "load it with scikit-learn and pass the sparse matrix to gpuvol.volume_sample"
    memory.require(32 * n_cells, f"{source} as a table", advice)
    table = matrix_table(np.column_stack([labels, features.toarray()]), source)
    return replace(table, label="c1", notes=("LIBSVM: c1 is the label, and the features follow",))
