"""Open pools that are read in parts: a large .npy file, or a folder of Parquet files.

Opening reads only shapes and schemas. The result is a `LargeTable`, each of whose parts loads as
an ordinary `Table` when it is needed.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import Positions, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.wording import some_of
from gpuvol.tables import version1
from gpuvol.tables.frames import arrow_table, matrix_table
from gpuvol.tables.reading.formats import NPY_MAGIC, PARQUET_MAGIC, PARQUET_SUFFIXES, first_bytes
from gpuvol.tables.reading.options import no_rows_error, reporting_damage
from gpuvol.tables.table import Cells, Header, Spelling, Table, as_text, default_names

LARGE_BYTES = 256 << 20  # a larger .npy file is read in parts
_ROWS_PER_TRANSPOSE = 512  # few enough to be transposed within the cache


class Part(NamedTuple):
    """Consecutive rows of a large table."""

    load: Callable[[], Table]  # can be pickled, and run on a worker that sees the same files
    start: int
    n_rows: int

    @property
    def stop(self) -> int:
        return self.start + self.n_rows

    def read(self, spelling: Spelling) -> Table:
        return replace(self.load(), spelling=spelling, start=self.start)

    def local_rows(self, sorted_rows: Positions) -> Positions:
        """Return those of the table's `sorted_rows` that are in this part, counted from its top."""
        first, last = sorted_rows.searchsorted([self.start, self.stop])
        return sorted_rows[first:last] - self.start


@dataclass(frozen=True, kw_only=True)
class LargeTable(Header):
    """A table that stays on disk, and is read a part at a time."""

    parts: tuple[Part, ...]
    spelling: Spelling
    # For each column of Parquet files: its types, each with the first file that has it.
    types: dict[str, dict[pa.DataType, str]]
    npy_path: Path | None = None  # if the table is a matrix in a .npy file

    @property
    def n_rows(self) -> int:
        return sum(part.n_rows for part in self.parts)

    def pieces(self) -> Iterator[Table]:
        """Yield each part as a table in memory."""
        return (part.read(self.spelling) for part in self.parts)

    def take(self, rows: Positions) -> Table:
        """Return a table of these rows, in this order. Only the parts that hold them are read."""
        sorted_rows, order = np.unique(rows, return_inverse=True)
        parts = [part for part in self.parts if part.local_rows(sorted_rows).size]
        if not sorted_rows.size:
            parts = [self.parts[0]]  # to give the empty columns their types
        # Without `taken_from`, each whole part is freed before the next is loaded.
        tables = [
            replace(part.load().take(part.local_rows(sorted_rows)), taken_from=None)
            for part in parts
        ]
        columns = tuple(
            _join_columns([table[name] for table in tables]).take(order) for name in self.names
        )
        return Table(self.names, self.source, columns=columns, spelling=self.spelling)


def _join_columns(columns: Sequence[Cells]) -> Cells:
    """Join one column's cells from several files, as text if their types do not go together."""
    try:
        tables = [pa.table({"": cells}) for cells in columns]
        return pa.concat_tables(tables, promote_options="permissive")[0]
    except pa.ArrowException:
        return _join_columns([as_text(cells) for cells in columns])


def open_if_large(path: Path, spelling: Spelling, *, force: bool) -> LargeTable | None:
    """Open a folder or a large .npy file, and return None for a file that is to be read whole.

    With `force`, any .npy or Parquet file is opened in parts, and any other file is an error.
    That is for --scheduler, whose Dask workers each load their own parts.
    """
    if path.is_dir():
        return _open_parquet(path, _find_parquet_files(path), spelling)
    is_large = path.is_file() and path.stat().st_size > LARGE_BYTES
    if not (force or is_large):
        return None
    magic = first_bytes(path)
    if magic.startswith(NPY_MAGIC):
        return _open_npy(path, spelling)
    if not force:
        return None
    if magic.startswith(PARQUET_MAGIC):
        return _open_parquet(path, [_ParquetFile(path, is_linked=False)], spelling)
    raise ValueError(f"--scheduler needs a .npy file or Parquet files, and {path} is neither")


# .npy files


def _open_npy(path: Path, spelling: Spelling) -> LargeTable:
    """Open a matrix on disk, with a part for each block of rows."""
    source = str(path)
    with reporting_damage(source, ".npy"):
        matrix = np.load(path, mmap_mode="r")
    checks.matrix_shape(matrix.shape)
    checks.real_dtype(matrix.dtype, source)
    n_rows, n_columns = matrix.shape
    parts = []
    for rows in spans(n_rows, block_rows(n_columns)):
        load = partial(_load_npy_rows, path.resolve(), source, rows)
        parts.append(Part(load=load, start=rows.start, n_rows=rows.stop - rows.start))
    names = default_names(n_columns)
    return LargeTable(
        names, source, parts=tuple(parts), spelling=spelling, types={}, npy_path=path.resolve()
    )


def _load_npy_rows(path: Path, source: str, rows: slice) -> Table:
    matrix = np.load(path, mmap_mode="r")[rows]
    by_columns = np.empty(matrix.shape, matrix.dtype, order="F")
    for span in spans(len(matrix), _ROWS_PER_TRANSPOSE):  # which also reads the file in order
        by_columns[span] = matrix[span]
    return matrix_table(by_columns, source)


# Parquet files


class _ParquetFile(NamedTuple):
    path: Path
    is_linked: bool  # whether it is reached through a link to a folder


def _find_parquet_files(folder: Path) -> list[_ParquetFile]:
    """Return the Parquet files below a folder in natural order, so that part.10 follows part.9."""

    def with_padded_numbers(file: _ParquetFile) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.path.as_posix())

    files = list(_walk(folder, visited={folder.resolve()}, is_linked=False))
    if not files:
        raise ValueError(f"{folder} is a folder with no .parquet files; give a file, or add some")
    return sorted(files, key=with_padded_numbers)


def _walk(folder: Path, visited: set[Path], *, is_linked: bool) -> Iterator[_ParquetFile]:
    """Yield the Parquet files below a folder. No folder is read twice, however the links run.

    `visited` has the real paths of the top folder and of the links that were followed so far.
    """
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "_")))
    for path in entries:
        if not path.exists():
            target = os.readlink(path)
            raise ValueError(f"{path} links to {target}, which is missing; mend the link")
        if path.is_file() and path.suffix.lower() in PARQUET_SUFFIXES:
            yield _ParquetFile(path, is_linked=is_linked)
        elif path.is_dir() and not path.is_symlink():
            yield from _walk(path, visited, is_linked=is_linked)
        elif path.is_dir() and not any(_overlap(path.resolve(), other) for other in visited):
            visited.add(path.resolve())
            yield from _walk(path, visited, is_linked=True)


def _overlap(folder: Path, other: Path) -> bool:
    return folder.is_relative_to(other) or other.is_relative_to(folder)


def _open_parquet(path: Path, files: list[_ParquetFile], spelling: Spelling) -> LargeTable:
    """Open files that have the same columns as one table, with a part for each row group."""
    import pyarrow.parquet as pq

    parts: list[Part] = []
    types: dict[str, dict[pa.DataType, str]] = {}
    row_counts = []
    for file in files:
        source = str(file.path)
        with reporting_damage(source, "Parquet"):
            metadata = pq.read_metadata(file.path)
        schema = metadata.schema.to_arrow_schema()
        empty_table = arrow_table(pa.Table.from_batches([], schema), source)

        unshared = set(empty_table.names) ^ set(types)
        if types and unshared:
            raise ValueError(
                f"only one of {source} and {files[0].path} has {min(unshared)!r}; "
                "give all the same columns"
            )
        for name in empty_table.names:
            types.setdefault(name, {}).setdefault(empty_table[name].type, source)
        parts += _row_group_parts(file.path, metadata, start=parts[-1].stop if parts else 0)
        row_counts.append(metadata.num_rows)
    if not parts:
        raise no_rows_error(path)

    names = tuple(types)
    return LargeTable(
        names=names,
        source=str(path),
        notes=_partition_notes(path, files, names),
        earlier=version1.reading_of_folder(names, row_counts, [file.is_linked for file in files]),
        structs=empty_table.structs,
        parts=tuple(parts),
        spelling=spelling,
        types=types,
    )


def _row_group_parts(path: Path, metadata: Any, start: int) -> list[Part]:
    """Return a part for each row group of a file that has rows, the first of them at `start`."""
    parts = []
    for group in range(metadata.num_row_groups):
        n_rows = metadata.row_group(group).num_rows
        if n_rows:
            load = partial(_load_row_group, path.resolve(), str(path), group)
            parts.append(Part(load=load, start=start, n_rows=n_rows))
            start += n_rows
    return parts


def _load_row_group(path: Path, source: str, group: int) -> Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as parquet, reporting_damage(source, "Parquet"):
        arrow = parquet.read_row_group(group)
    return arrow_table(arrow, source)


def _partition_notes(
    folder: Path, files: list[_ParquetFile], names: Sequence[str]
) -> tuple[str, ...]:
    """Return a note if subfolders such as year=2024 name a column that the files do not have."""
    subfolders = {name for file in files for name in file.path.relative_to(folder).parts[:-1]}
    keys = {name.partition("=")[0] for name in subfolders if "=" in name}
    missing_keys = sorted(keys - set(names))
    if not missing_keys:
        return ()
    return (f"{some_of(missing_keys)}: only in the folders' names, so not a feature",)
