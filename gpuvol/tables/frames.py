"""Turn data frames, Arrow tables and matrices into a `Table`, keeping their columns' types."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpuvol.inputs import checks
from gpuvol.inputs.recognize import STORED_INDEX, Input, recognize
from gpuvol.runtime import memory
from gpuvol.tables.table import Cells, Table, chunks_of, default_names, unique_names


def as_table(X: Input) -> Table:
    """Return any input as a table, gathering it if it is not in the host's memory."""
    if X.kind == "records":
        return matrix_table(X.data, "the array")
    if X.kind == "array":
        return matrix_table(checks.real_array(X.data, "the table"), "the matrix")
    if X.names is None:  # X is a matrix that is sparse, on disk, on a GPU or in Dask.
        pool = X.pool
        # Each entry is held twice as float64: in the matrix, and in its column.
        memory.require(16 * pool.n_rows * pool.n_columns, "X as a table", "pass it as it is")
        matrix = pool.take(np.arange(pool.n_rows))
        if pool.precision.all():  # Every column was stored as floats below 64 bits.
            matrix = matrix.astype(np.float32)
        return matrix_table(matrix, "the matrix")
    if X.kind == "dask frame":
        return as_table(recognize(X.data.compute()))  # The result may be pandas' or cuDF's.
    checks.matrix_shape(X.data.shape)
    if X.kind == "arrow":
        return arrow_table(X.data, "the frame")
    return pandas_table(X.data, "the frame")


def pandas_table(frame: Any, source: str) -> Table:
    named_columns = ((name, _from_pandas(column)) for name, column in frame.items())
    return _build_table(named_columns, source)


def arrow_table(arrow: pa.Table, source: str) -> Table:
    """Return an Arrow table's columns, less any index that pandas stored among them."""
    named_columns = (
        (field.name, _restore_periods(field, cells))
        for field, cells in zip(arrow.schema, arrow.columns, strict=True)
        if not STORED_INDEX.fullmatch(field.name)
    )
    return _build_table(named_columns, source)


def matrix_table(matrix: NDArray[Any], source: str) -> Table:
    """Return an (n, d) matrix, or a structured array of n records, as a table."""
    field_names = matrix.dtype.names
    if field_names and matrix.ndim == 1:
        checks.matrix_shape((len(matrix), len(field_names)))
        names = unique_names(field_names)
        columns = [matrix[name] for name in field_names]
    elif matrix.ndim == 2:
        checks.real_dtype(matrix.dtype, source)
        names = default_names(matrix.shape[1])
        columns = list(matrix.T)
    else:
        raise ValueError(f"{source} has shape {matrix.shape}; it must be 2-D, rows by columns")
    return Table(names, source, columns=tuple(_from_numpy(column) for column in columns))


def _build_table(named_columns: Iterable[tuple[Any, Cells]], source: str) -> Table:
    names = []
    columns = []
    structs = []
    for name, cells in named_columns:
        if pa.types.is_struct(cells.type) and cells.type.num_fields:
            structs.append(str(name))
        for plain_name, plain_cells in _plain_columns(str(name), cells):
            names.append(plain_name)
            columns.append(plain_cells)
    return Table(unique_names(names), source, columns=tuple(columns), structs=tuple(structs))


def _plain_columns(name: str, cells: Cells) -> Iterator[tuple[str, Cells]]:
    """Yield a named column in a type that Arrow's functions take, or one for each of its fields."""
    arrow_type = cells.type
    if isinstance(arrow_type, pa.BaseExtensionType):
        yield name, _from_extension_type(cells)
    elif pa.types.is_struct(arrow_type):
        for field, field_cells in zip(arrow_type, cells.flatten(), strict=True):
            yield from _plain_columns(f"{name}.{field.name}", field_cells)
    elif arrow_type == pa.string_view():
        yield name, cells.cast(pa.large_string())
    else:
        yield name, cells


def _from_extension_type(cells: Cells) -> Cells:
    """Return pandas' periods as timestamps, its intervals as text, and all else as it is stored."""
    storage_chunks = [chunk.storage for chunk in chunks_of(cells)]
    storage = pa.chunked_array(storage_chunks, cells.type.storage_type)
    if cells.type.extension_name == "pandas.period":
        return _period_starts(storage, cells.type.freq)
    if pa.types.is_struct(storage.type):  # an interval, which is one category
        texts = [None if ends is None else str(ends) for ends in storage.to_pylist()]
        return pa.array(texts, pa.string())
    return storage


def _restore_periods(field: pa.Field, cells: Cells) -> Cells:
    """Return a column of periods as timestamps, and any other column as it is.

    Until pandas has registered its period type with Arrow, a file's periods are read as integers.
    """
    metadata = field.metadata or {}
    is_period = metadata.get(b"ARROW:extension:name") == b"pandas.period"
    if not (is_period and pa.types.is_integer(cells.type)):
        return cells
    frequency = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return _period_starts(cells, frequency)


def _period_starts(ordinals: Cells, frequency: str) -> Cells:
    import pandas as pd

    filled = np.asarray(ordinals.fill_null(pd.NaT.value))
    return pa.array(pd.PeriodIndex.from_ordinals(filled, freq=frequency).to_timestamp())


def _from_pandas(column: Any) -> Cells:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed objects, such as numbers and a stray word
        texts = (_object_as_text(cell) for cell in column)
        return pa.array(texts, pa.string(), mask=column.isna().to_numpy(), size=len(column))


def _object_as_text(cell: Any) -> str:
    is_vector = np.ndim(cell) == 1
    return str(np.asarray(cell).tolist()) if is_vector else str(cell)


def _from_numpy(column: NDArray[Any]) -> Cells:
    """Return an array of n values, or of n subarrays, as cells. Masked entries become null."""
    if column.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(_from_numpy(column.ravel()), column[0].size)
    if column.dtype.kind == "S":
        column = np.char.decode(column, "utf-8", "replace")
    is_small_float = column.dtype.kind in "fV" and column.itemsize < 4  # "V" is bfloat16's kind
    dtype = np.dtype(np.float32) if is_small_float else column.dtype.newbyteorder("=")
    return pa.array(column.astype(dtype))
