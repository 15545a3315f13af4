"""Numeric pools that are read in parts: a large .npy file, or a folder of Parquet files."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.backends.readers import Reader
from gpuvol.inputs import checks
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.memory import block_rows
from gpuvol.tables.columns import Columns, is_numeric
from gpuvol.tables.design import Choices, Design, describe, encode, standardizer
from gpuvol.tables.encoders import Encoder, Moments
from gpuvol.tables.files import NPY_MAGIC, guarded
from gpuvol.tables.frames import arrow_table, data_columns, matrix_table
from gpuvol.tables.numbers import to_floats
from gpuvol.tables.table import Header, Spelling, Table, default_names, unique_names

LARGE_BYTES = 256 << 20


@dataclass(frozen=True)
class Part:
    load: Callable[[], Table]  # can be pickled, and run on a worker that sees the same files
    start: int
    n_rows: int


@dataclass(frozen=True, kw_only=True)
class LargeTable(Header):
    parts: tuple[Part, ...]
    spelling: Spelling

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    def take(self, rows: Positions) -> Table:
        wanted, back = np.unique(rows, return_inverse=True)
        pieces: list[pa.Table] = []
        for part in self.parts:
            own = wanted[slice(*wanted.searchsorted([part.start, part.start + part.n_rows]))]
            if own.size or not pieces:
                piece = part.load().take(own - part.start)
                pieces.append(pa.table(piece.columns, names=self.names))
        joined = pa.concat_tables(pieces, promote_options="permissive").take(back)
        return Table(self.names, self.source, columns=tuple(joined.columns), spelling=self.spelling)

    def pieces(self) -> Iterator[Table]:
        return (replace(part.load(), spelling=self.spelling) for part in self.parts)

    def numbers(self, part: Part, names: Sequence[str]) -> list[Floats]:
        table = part.load()
        codes = self.spelling.blank_numbers
        columns = [to_floats(table[name]) for name in names]
        columns = [np.where(np.isin(c, codes), np.nan, c) for c in columns] if codes else columns
        for name, values in zip(names, columns, strict=True):
            if (infinite := np.isinf(values)).any():
                raise ValueError(
                    f"column {name!r} of {self.source} has infinity in row "
                    f"{part.start + infinite.argmax()} (counting from 0); mend it, or use --drop"
                )
        return columns


def open_if_large(path: Path, spelling: Spelling, *, force: bool) -> LargeTable | None:
    """With `force`, a small .npy or Parquet file is read in parts too."""
    if path.is_dir():
        names, loads = _parquet_parts(_parquet_files(path))
    elif force or (path.is_file() and path.stat().st_size > LARGE_BYTES):
        with path.open("rb") as file:
            magic = file.read(len(NPY_MAGIC))
        if magic == NPY_MAGIC:
            names, loads = _npy_parts(path)
        elif not force:
            return None
        elif magic.startswith(b"PAR1"):
            names, loads = _parquet_parts([path])
        else:
            raise ValueError(
                f"--scheduler needs a .npy file or Parquet files, and {path} is neither"
            )
    else:
        return None
    starts = np.cumsum([0, *(n_rows for _, n_rows in loads)]).tolist()
    parts = tuple(
        Part(load, start, n) for (load, n), start in zip(loads, starts, strict=False) if n
    )
    if not parts:
        raise ValueError(f"{path} has no data rows; check that it was exported in full")
    return LargeTable(names, str(path), parts=parts, spelling=spelling)


Loads = list[tuple[Callable[[], Table], int]]


def _npy_parts(path: Path) -> tuple[tuple[str, ...], Loads]:
    matrix = guarded(lambda: np.load(path, mmap_mode="r"), str(path), ".npy")
    checks.matrix_shape(matrix.shape)
    checks.real_dtype(matrix.dtype, str(path))
    pieces = spans(len(matrix), block_rows(matrix.shape[1]))
    loads: Loads = [(partial(_load_npy, path.resolve(), s), s.stop - s.start) for s in pieces]
    return default_names(matrix.shape[1]), loads


def _load_npy(path: Path, rows: slice) -> Table:
    matrix = np.load(path, mmap_mode="r")[rows]
    columns = np.empty(matrix.shape, matrix.dtype, order="F")
    for piece in spans(len(matrix), 512):  # in order, and transposed within the cache
        columns[piece] = matrix[piece]
    return matrix_table(columns, str(path))


def _parquet_files(folder: Path) -> list[Path]:
    """In natural order, so that part.10 follows part.9."""
    files = [
        file
        for file in folder.rglob("*")
        if file.suffix.lower() in (".parquet", ".pq", ".parq")
        and file.is_file()
        and not any(name.startswith((".", "_")) for name in file.relative_to(folder).parts)
    ]
    if not files:
        raise ValueError(f"{folder} is a folder with no .parquet files; give a file, or add some")
    return sorted(files, key=lambda f: re.sub(r"\d+", lambda m: m[0].zfill(20), f.as_posix()))


def _parquet_parts(files: list[Path]) -> tuple[tuple[str, ...], Loads]:
    import pyarrow.parquet as pq

    names: list[str] = []
    loads: Loads = []
    for file in files:
        facts = guarded(partial(pq.read_metadata, file), str(file), "Parquet")
        own = data_columns(facts.schema.to_arrow_schema())
        names = names or own
        if set(own) != set(names):
            odd = min(set(own) ^ set(names))
            raise ValueError(
                f"only one of {file} and {files[0]} has {odd!r}; give all the same columns"
            )
        for group in range(facts.num_row_groups):
            load = partial(_load_parquet, file.resolve(), group, names)
            loads.append((load, facts.row_group(group).num_rows))
    return unique_names(names), loads


def _load_parquet(file: Path, group: int, names: list[str]) -> Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(file) as parquet:
        return arrow_table(parquet.read_row_group(group).select(names), str(file))


class EncodedRows(Reader):
    """The design matrix of a large table, made a part at a time."""

    def __init__(self, table: LargeTable, encoders: Sequence[Encoder]) -> None:
        self._table, self._encoders = table, encoders
        self.shape = (table.n_rows, 1 + len(encoders))
        self._latest: tuple[Part, Floats] | None = None

    def encoded(self, part: Part) -> Floats:
        if self._latest is None or self._latest[0] is not part:
            self._latest = part, _encoded(self._table, self._encoders, part)
        return self._latest[1]

    def read(self, rows: slice) -> Floats:
        start, stop, _ = rows.indices(self.shape[0])
        parts = [p for p in self._table.parts if p.start < stop and start < p.start + p.n_rows]
        return np.vstack([self.encoded(p)[max(start - p.start, 0) : stop - p.start] for p in parts])

    def take(self, rows: Positions) -> Floats:
        part = Part(partial(self._table.take, rows), 0, len(rows))
        return np.ascontiguousarray(_encoded(self._table, self._encoders, part))


def _encoded(table: LargeTable, encoders: Sequence[Encoder], part: Part) -> Floats:
    return encode(encoders, table.numbers(part, [e.column for e in encoders]), part.n_rows)


def _moments(table: LargeTable, names: list[str], part: Part) -> list[Moments]:
    return [Moments.of(values) for values in table.numbers(part, names)]


def large_design(table: LargeTable, choices: Choices, *, on_dask: bool) -> Design:
    """The design that `build_design` would give, from one pass and with X left unread."""
    names, first = choices.features(table), table.parts[0].load()
    if choices.categorical or choices.missing == "drop":
        raise ValueError("--categorical and --missing drop need a pool that is one table in memory")
    if text := [name for name in names if not is_numeric(first[name].type)]:
        raise ValueError(f"column {text[0]!r} of {table.source} is not numeric; --drop it")
    bare = replace(table, parts=())  # so that a task does not carry the list of all parts
    summaries = _each(partial(_moments, bare, names), table.parts, on_dask)
    merged = [reduce(Moments.merged, column) for column in zip(*summaries, strict=True)]
    moments, chosen = dict(zip(names, merged, strict=True)), choices.columns is not None
    verdicts = {
        n: standardizer(n, "number", m, table.n_rows, chosen, Columns(first).precision(n))
        for n, m in moments.items()
    }
    n_blanks = {name: table.n_rows - own.filled for name, own in moments.items()}
    kept = tuple(verdict for verdict in verdicts.values() if not isinstance(verdict, str))
    X = _dask_matrix(bare, table.parts, kept) if on_dask else EncodedRows(table, kept)
    return Design(X, describe(table, verdicts, n_blanks, choices.missing), kept)


def _each(work: Callable[[Part], Any], parts: Sequence[Part], on_dask: bool) -> Sequence[Any]:
    if not on_dask:
        return list(map(work, parts))
    dask = require_extra("dask", "dask")
    return dask.compute(*(dask.delayed(partial(work, part))() for part in parts))


def _dask_matrix(table: LargeTable, parts: Sequence[Part], kept: Sequence[Encoder]) -> Any:
    dask, arrays = require_extra("dask", "dask"), require_extra("dask.array", "dask")
    tasks = [dask.delayed(partial(_encoded, table, kept, part))() for part in parts]
    shapes = [(part.n_rows, 1 + len(kept)) for part in parts]
    return arrays.concatenate(list(map(partial(arrays.from_delayed, dtype=float), tasks, shapes)))
