"""Data frames, Arrow tables and matrices as tables."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpuvol.inputs import checks
from gpuvol.inputs.given import STORED_INDEX, Given
from gpuvol.runtime import memory
from gpuvol.tables.table import Cells, Table, default_names, unique_names


def as_table(given: Given) -> Table:
    """Whatever is not in the host's memory is gathered."""
    if given.kind == "records":
        return matrix_table(given.data, "the array")
    if given.kind == "array":
        return matrix_table(checks.real_array(given.data, "the table"), "the matrix")
    if given.names is None:
        pool = given.pool
        memory.require(16 * pool.n_rows * pool.n_columns, "X as a table", "pass it as it is")
        rows = pool.take(np.arange(pool.n_rows))
        return matrix_table(rows.astype(np.float32) if pool.precision.all() else rows, "the matrix")
    frame = given.data.compute() if given.kind == "dask frame" else given.data
    checks.matrix_shape(frame.shape)
    return (arrow_table if given.kind == "arrow" else pandas_table)(frame, "the frame")


def pandas_table(frame: Any, source: str) -> Table:
    return _table(((name, _from_pandas(column)) for name, column in frame.items()), source)


def _from_pandas(column: Any) -> Cells:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed objects, such as numbers and a stray word
        texts = (str(np.asarray(c).tolist()) if np.ndim(c) == 1 else str(c) for c in column)
        return pa.array(texts, pa.string(), mask=column.isna().to_numpy(), size=len(column))


def arrow_table(arrow: pa.Table, source: str) -> Table:
    pairs = zip(arrow.schema, arrow.columns, strict=True)
    named = ((f.name, _with_its_type(f, c)) for f, c in pairs if not STORED_INDEX.fullmatch(f.name))
    return _table(named, source)


def _with_its_type(field: pa.Field, cells: Cells) -> Cells:
    """Unless pandas has told Arrow of periods, they are read as bare counts."""
    facts, is_counts = field.metadata or {}, pa.types.is_integer(cells.type)
    if facts.get(b"ARROW:extension:name") != b"pandas.period" or not is_counts:
        return cells
    return _starts_of_periods(cells, json.loads(facts[b"ARROW:extension:metadata"])["freq"])


def _starts_of_periods(ordinals: Cells, frequency: str) -> Cells:
    import pandas as pd

    counts = np.asarray(ordinals.fill_null(pd.NaT.value))
    return pa.array(pd.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp())


def _table(named: Iterable[tuple[Any, Cells]], source: str) -> Table:
    pairs = [pair for name, cells in named for pair in _plain_columns(str(name), cells)]
    names = unique_names([name for name, _ in pairs])
    return Table(names, source, columns=tuple(cells for _, cells in pairs))


def _plain_columns(name: str, cells: Cells) -> Iterator[tuple[str, Cells]]:
    """In types that Arrow's functions take. Each field of a record is a column."""
    kind = cells.type
    if isinstance(kind, pa.BaseExtensionType):
        pieces = [own.storage for own in getattr(cells, "chunks", [cells])]
        cells = pa.chunked_array(pieces, kind.storage_type)
        if kind.extension_name == "pandas.period":
            cells = _starts_of_periods(cells, kind.freq)
        elif pa.types.is_struct(cells.type):  # an interval, which is one category
            cells = pa.array([own and str(own) for own in cells.to_pylist()], pa.string())
    if pa.types.is_struct(kind):
        for field, own in zip(kind, cells.flatten(), strict=True):
            yield from _plain_columns(f"{name}.{field.name}", own)
    else:
        yield name, cells.cast(pa.large_string()) if kind == pa.string_view() else cells


def matrix_table(matrix: NDArray[Any], source: str) -> Table:
    if matrix.dtype.names and matrix.ndim == 1:
        checks.matrix_shape((len(matrix), len(matrix.dtype.names)))
        names, columns = unique_names(matrix.dtype.names), [matrix[n] for n in matrix.dtype.names]
    elif matrix.ndim == 2:
        checks.real_dtype(matrix.dtype, source)
        names, columns = default_names(matrix.shape[1]), list(matrix.T)
    else:
        raise ValueError(f"{source} has shape {matrix.shape}; it must be 2-D, rows by columns")
    return Table(names, source, columns=tuple(map(_from_numpy, columns)))


def _from_numpy(column: NDArray[Any]) -> Cells:
    if column.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(_from_numpy(column.ravel()), column[0].size)
    if column.dtype.kind == "S":
        column = np.char.decode(column, "utf-8", "replace")
    is_small_float = column.dtype.kind in "fV" and column.itemsize < 4
    values = column.astype(np.float32 if is_small_float else column.dtype.newbyteorder("="))
    return pa.array(values)  # which makes a masked entry null
