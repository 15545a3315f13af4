"""Pools that are read in parts: a large .npy file, or a folder of Parquet files."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import Positions, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.wording import some_of
from gpuvol.tables.files.formats import NPY_MAGIC, PARQUET_MAGIC, PARQUET_SUFFIXES, first_bytes
from gpuvol.tables.files.reading import guarded, no_rows
from gpuvol.tables.frames import arrow_table, matrix_table
from gpuvol.tables.table import Cells, Earlier, Header, Spelling, Table, as_text, default_names

LARGE_BYTES = 256 << 20

Load = Callable[[], Table]  # can be pickled, and run on a worker that sees the same files


class Part(NamedTuple):
    load: Load
    start: int
    n_rows: int

    def read(self, spelling: Spelling) -> Table:
        return replace(self.load(), spelling=spelling, start=self.start)


@dataclass(frozen=True, kw_only=True)
class LargeTable(Header):
    parts: tuple[Part, ...]
    spelling: Spelling
    types: dict[str, dict[pa.DataType, str]]  # of each column, each with a file that has it

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    def take(self, rows: Positions) -> Table:
        wanted, back = np.unique(rows, return_inverse=True)
        pieces: list[Table] = []
        for part in self.parts:
            own = wanted[slice(*wanted.searchsorted([part.start, part.start + part.n_rows]))]
            if own.size or (not wanted.size and not pieces):
                pieces.append(replace(part.load().take(own - part.start), taken_from=None))
        columns = (_joined([piece[name] for piece in pieces]).take(back) for name in self.names)
        return Table(self.names, self.source, columns=tuple(columns), spelling=self.spelling)

    def pieces(self) -> Iterator[Table]:
        return (part.read(self.spelling) for part in self.parts)


def _joined(pieces: Sequence[Cells]) -> Cells:
    """As text, if the files give the column types that do not go together."""
    try:
        tables = [pa.table({"": piece}) for piece in pieces]
        return pa.concat_tables(tables, promote_options="permissive")[0]
    except pa.ArrowException:
        return _joined([as_text(piece) for piece in pieces])


def open_if_large(path: Path, spelling: Spelling, *, force: bool) -> LargeTable | None:
    """With `force`, a small .npy or Parquet file is read in parts too."""
    if path.is_dir():
        return _parquet_table(path, _parquet_files(path), spelling)
    if not (force or (path.is_file() and path.stat().st_size > LARGE_BYTES)):
        return None
    if (magic := first_bytes(path)).startswith(NPY_MAGIC):
        return _npy_table(path, spelling)
    if not force:
        return None
    if magic.startswith(PARQUET_MAGIC):
        return _parquet_table(path, {path: False}, spelling)
    raise ValueError(f"--scheduler needs a .npy file or Parquet files, and {path} is neither")


def _npy_table(path: Path, spelling: Spelling) -> LargeTable:
    matrix = guarded(lambda: np.load(path, mmap_mode="r"), str(path), ".npy")
    checks.matrix_shape(matrix.shape)
    checks.real_dtype(matrix.dtype, str(path))
    parts = tuple(
        Part(partial(_load_npy, path.resolve(), str(path), rows), rows.start, len(matrix[rows]))
        for rows in spans(len(matrix), block_rows(matrix.shape[1]))
    )
    names = default_names(matrix.shape[1])
    return LargeTable(names, str(path), parts=parts, spelling=spelling, types={})


def _load_npy(path: Path, source: str, rows: slice) -> Table:
    matrix = np.load(path, mmap_mode="r")[rows]
    columns = np.empty(matrix.shape, matrix.dtype, order="F")
    for piece in spans(len(matrix), 512):  # in order, and transposed within the cache
        columns[piece] = matrix[piece]
    return matrix_table(columns, source)


def _parquet_files(folder: Path) -> dict[Path, bool]:
    """Whether each lies behind a link. In natural order, so that part.10 follows part.9."""
    files = dict(_files_below(folder, {folder.resolve()}, is_linked=False))
    if not files:
        raise ValueError(f"{folder} is a folder with no .parquet files; give a file, or add some")
    order = sorted(files, key=lambda f: re.sub(r"\d+", lambda m: m[0].zfill(20), f.as_posix()))
    return {file: files[file] for file in order}


def _files_below(folder: Path, seen: set[Path], *, is_linked: bool) -> Iterator[tuple[Path, bool]]:
    """No folder is read twice, however the links run."""
    inside = sorted(own for own in folder.iterdir() if not own.name.startswith((".", "_")))
    for path in inside:
        if not path.exists():
            raise ValueError(
                f"{path} links to {os.readlink(path)}, which is missing; mend the link"
            )
        if path.is_file() and path.suffix.lower() in PARQUET_SUFFIXES:
            yield path, is_linked
        elif path.is_dir() and not path.is_symlink():
            yield from _files_below(path, seen, is_linked=is_linked)
        elif path.is_dir() and not any(_overlap(path.resolve(), other) for other in seen):
            seen.add(path.resolve())
            yield from _files_below(path, seen, is_linked=True)


def _overlap(one: Path, other: Path) -> bool:
    return one.is_relative_to(other) or other.is_relative_to(one)


def _parquet_table(path: Path, files: dict[Path, bool], spelling: Spelling) -> LargeTable:
    import pyarrow.parquet as pq

    first, parts, types = next(iter(files)), list[Part](), dict[str, dict[pa.DataType, str]]()
    start, n_unlinked, runs = 0, 0, []  # format version 1 did not follow links
    for file, is_linked in files.items():
        facts = guarded(partial(pq.read_metadata, file), str(file), "Parquet")
        schema = facts.schema.to_arrow_schema()
        blank = arrow_table(pa.Table.from_batches([], schema), str(file))
        if odd := set(blank.names) ^ set(types or blank.names):
            raise ValueError(
                f"only one of {file} and {first} has {min(odd)!r}; give all the same columns"
            )
        for name in blank.names:
            types.setdefault(name, {}).setdefault(blank[name].type, str(file))
        if not is_linked:
            runs.append((n_unlinked, start, facts.num_rows))
            n_unlinked += facts.num_rows
        for group in range(facts.num_row_groups):
            if n_rows := facts.row_group(group).num_rows:
                load = partial(_load_parquet, file.resolve(), str(file), group)
                parts.append(Part(load, start, n_rows))
                start += n_rows
    if not parts:
        raise no_rows(path)
    names = tuple(types)
    return LargeTable(
        names,
        str(path),
        _on_partitions(path, files, names),
        earlier=Earlier(names, n_unlinked, tuple(runs)) if n_unlinked < start else None,
        parts=tuple(parts),
        spelling=spelling,
        types=types,
    )


def _on_partitions(folder: Path, files: dict[Path, bool], names: Sequence[str]) -> tuple[str, ...]:
    folders = {own for file in files for own in file.relative_to(folder).parts[:-1] if "=" in own}
    keys = sorted({own.partition("=")[0] for own in folders} - set(names))
    return (f"{some_of(keys)}: only in the folders' names, so not a feature",) * bool(keys)


def _load_parquet(file: Path, source: str, group: int) -> Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(file) as parquet:
        return arrow_table(
            guarded(lambda: parquet.read_row_group(group), source, "Parquet"), source
        )
