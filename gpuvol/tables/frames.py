"""Data frames, Arrow tables and matrices as tables."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_instance
from gpuvol.tables.table import Cells, Table, default_names, unique_names


def as_table(data: Any) -> Table:
    if is_instance(data, "pandas", "DataFrame"):
        checks.matrix_shape(data.shape)
        columns = tuple(_from_pandas(column) for _, column in data.items())
        return Table(unique_names(data.columns), "the frame", columns=columns)
    if is_instance(data, "polars", "DataFrame"):
        checks.matrix_shape(data.shape)
        return arrow_table(data.to_arrow(), "the frame")
    return matrix_table(checks.real_array(data, "the table"), "the matrix")


def _from_pandas(column: Any) -> Cells:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed objects, such as numbers and a stray word
        return pa.array(
            map(str, column), pa.string(), mask=column.isna().to_numpy(), size=len(column)
        )


def data_columns(schema: pa.Schema) -> list[str]:
    """Without the index that pandas or Dask may have stored."""
    return [name for name in schema.names if not re.fullmatch(r"__\w*index\w*__", name)]


def arrow_table(arrow: pa.Table, source: str) -> Table:
    wanted = set(data_columns(arrow.schema))
    pairs = [(n, c) for n, c in zip(arrow.column_names, arrow.columns, strict=True) if n in wanted]
    columns = (c.cast(pa.large_string()) if c.type == pa.string_view() else c for _, c in pairs)
    return Table(unique_names([name for name, _ in pairs]), source, columns=tuple(columns))


def matrix_table(matrix: NDArray[Any], source: str) -> Table:
    if matrix.dtype.names and matrix.ndim == 1:
        names, columns = unique_names(matrix.dtype.names), [matrix[n] for n in matrix.dtype.names]
    elif matrix.ndim == 2:
        checks.real_dtype(matrix.dtype, source)
        names, columns = default_names(matrix.shape[1]), list(matrix.T)
    else:
        raise ValueError(f"{source} has shape {matrix.shape}; it must be 2-D, rows by columns")
    native = (np.float32 if c.dtype == np.float16 else c.dtype.newbyteorder("=") for c in columns)
    cells = (pa.array(c.astype(dtype)) for c, dtype in zip(columns, native, strict=True))
    return Table(names, source, columns=tuple(cells))
