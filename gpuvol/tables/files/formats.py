"""Read a file into a table. The content tells the format; the name may be anything."""

import gzip
import io
import json
import re
import sys
import zipfile
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from gpuvol.runtime import memory
from gpuvol.runtime.wording import some_of
from gpuvol.tables.files.grids import read_delimited
from gpuvol.tables.files.reading import Reading, guarded, no_rows
from gpuvol.tables.files.sheets import read_sheet
from gpuvol.tables.files.text_encodings import to_utf8
from gpuvol.tables.frames import arrow_table, matrix_table, pandas_table
from gpuvol.tables.table import Table

NPY_MAGIC, PARQUET_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PAR1", b"PK\x03\x04"
PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
STANDARD_INPUT = Path("-")

_LIBSVM = re.compile(rb"\s*(#.*\s+)*([-+.\deE]+[ \t]*[\r\n]+)*[-+.\deE]+([ \t]+(\d+|qid):\S+)+\s")
_JSON_RECORDS = re.compile(rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_NOT_READ = {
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
_MEMORY_PER_BYTE, _DEEPEST = 4, 200


def read_table(path: Path, reading: Reading) -> Table:
    if path == STANDARD_INPUT and not path.exists():
        table = _read(sys.stdin.buffer.read(), "standard input", reading)
    else:
        _require_room(path.stat().st_size, str(path))
        is_parquet = path.is_file() and first_bytes(path).startswith(PARQUET_MAGIC)
        name = str(path)
        table = _read_parquet(path, name) if is_parquet else _read(path.read_bytes(), name, reading)
    if not table.columns or not table.n_rows:
        raise no_rows(table.source)
    return replace(
        table, spelling=replace(reading.spelling, point_is_usual=table.spelling.point_is_usual)
    )


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _require_room(n_bytes: int, source: str) -> None:
    cure = "save it as a .npy file or a folder of Parquet files, which are read in parts"
    memory.require(_MEMORY_PER_BYTE * n_bytes, f"reading {source}", cure)


def _read(data: bytes, source: str, reading: Reading) -> Table:
    if data.startswith(b"\x1f\x8b"):
        _require_room(int.from_bytes(data[-4:], "little") * (len(data) > 1 << 20), source)
        data = guarded(lambda: gzip.decompress(data), source, "gzip")
    if data.startswith(PARQUET_MAGIC):
        return _read_parquet(pa.BufferReader(data), source)
    if data.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        open_arrow = pa.ipc.open_file if data.startswith(b"A") else pa.ipc.open_stream
        return arrow_table(guarded(lambda: open_arrow(data).read_all(), source, "Feather"), source)
    if data.startswith(NPY_MAGIC):
        return matrix_table(guarded(lambda: np.load(io.BytesIO(data)), source, ".npy"), source)
    if data.startswith(ZIP_MAGIC) and (members := _members(data, source)):
        if len(members) == 1:
            return _read(members.popitem()[1], source, reading)
        return _read_labelled_matrix(members["X.npy"], members["y.npy"], source)
    if data.startswith((ZIP_MAGIC, b"\xd0\xcf\x11\xe0")):
        return read_sheet(data, source, reading)
    if form := next((form for magic, form in _NOT_READ.items() if data.startswith(magic)), None):
        raise ValueError(f"{source} is {form}; save its table as CSV, Parquet or .npy")
    data, notes = to_utf8(data, source, reading.encoding, lenient=not reading.spelling.binding)
    if not reading.separator and _JSON_RECORDS.match(data):
        table = _read_json(data, source)
    elif not reading.separator and _LIBSVM.match(data[: 1 << 20] + b"\n"):
        table = _read_libsvm(data, source)
    else:
        table = read_delimited(data, source, reading)
    return replace(table, notes=(*notes, *table.notes))


def _read_parquet(file: object, source: str) -> Table:
    import pyarrow.parquet as pq

    return arrow_table(guarded(lambda: pq.ParquetFile(file).read(), source, "Parquet"), source)


def _members(data: bytes, source: str) -> dict[str, bytes] | None:
    """Of an .npz or another zip file. None for a workbook, which is a zip file too."""
    archive = guarded(lambda: zipfile.ZipFile(io.BytesIO(data)), source, "a workbook or an .npz")
    files = [own for own in archive.infolist() if not re.search(r"^__MACOSX|/$", own.filename)]
    names = [file.filename for file in files]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        return None
    if len(files) != 1 and sorted(names) != ["X.npy", "y.npy"]:
        kind = "arrays" if all(name.endswith(".npy") for name in names) else "files"
        raise ValueError(
            f"{source} holds {len(names)} {kind} ({some_of(names)}); save the pool in a file alone"
        )
    _require_room(sum(file.file_size for file in files), source)
    return guarded(lambda: {name: archive.read(name) for name in names}, source, "a zip file")


def _read_labelled_matrix(matrix: bytes, labels: bytes, source: str) -> Table:
    X, y = guarded(lambda: [np.load(io.BytesIO(own)) for own in (matrix, labels)], source, ".npz")
    table = matrix_table(X, source)
    if y.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(f"{source} has X of shape {X.shape} and y of {y.shape}; give a y per row")
    columns = (*table.columns, *matrix_table(y.reshape(-1, 1), source).columns)
    return replace(table, names=(*table.names, "y"), columns=columns, label="y")


def _read_json(data: bytes, source: str) -> Table:
    """JSON Lines, or one list of records."""
    import pandas as pd
    import pyarrow.json

    if data[:4096].lstrip().startswith(b"["):
        records = guarded(lambda: json.loads(data), source, "JSON")
    else:
        with suppress(pa.ArrowException):  # a field of mixed types, or a damaged line
            if _depth_of(data) > _DEEPEST:
                raise pa.ArrowInvalid("Arrow would overflow its stack")
            options = pyarrow.json.ReadOptions(block_size=1 << 24)
            return arrow_table(pyarrow.json.read_json(pa.BufferReader(data), options), source)
        records = [
            guarded(partial(json.loads, text), f"line {line} of {source}", "JSON Lines")
            for line, text in enumerate(data.splitlines(), 1)
            if text.strip()
        ]
    return guarded(lambda: pandas_table(pd.json_normalize(records), source), source, "JSON records")


def _depth_of(json_text: bytes) -> int:
    unescaped = json_text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = unescaped.translate(None, bytes(set(range(256)) - set(b'[]{}"'))).replace(b'""', b"")
    brackets = np.frombuffer(b"".join(marks.split(b'"')[::2]), np.uint8)  # outside any text
    return int(np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0))


def _read_libsvm(data: bytes, source: str) -> Table:
    from sklearn.datasets import load_svmlight_file

    lines = io.BytesIO(b"\n".join(data.splitlines()))
    features, labels = guarded(lambda: load_svmlight_file(lines), source, "LIBSVM")
    cure = "load it with scikit-learn and pass the sparse matrix to gpuvol.volume_sample"
    memory.require(32 * len(labels) * (features.shape[1] + 1), f"{source} as a table", cure)
    table = matrix_table(np.column_stack([labels, features.toarray()]), source)
    return replace(table, label="c1", notes=("LIBSVM: c1 is the label, and the features follow",))
