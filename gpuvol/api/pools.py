"""Recognize what X is, and open it as a pool on the right backend."""

import mmap
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.api import checks
from gpuvol.backends.cpu.block import CpuBlock, readable_in_place
from gpuvol.backends.protocol import Pool
from gpuvol.backends.readers import ArrayReader, ColumnsReader
from gpuvol.backends.resident import ResidentPool
from gpuvol.backends.streamed import Reader, StreamedPool, block_rows

BACKENDS = ("auto", "numpy")


def open_pool(X: Any, backend: str) -> Pool:
    checks.one_of(backend, BACKENDS, "backend")
    rows = _host_rows(X)
    if isinstance(rows, np.ndarray):
        return ResidentPool(CpuBlock(rows))
    if rows.shape[0] <= block_rows(rows.shape[1]):
        return ResidentPool(CpuBlock(rows.read(slice(None))))
    return StreamedPool(rows, CpuBlock)


def is_instance(value: Any, module: str, name: str) -> bool:
    """isinstance without the import: a value cannot come from a module that is not loaded."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


def _host_rows(X: Any) -> NDArray[Any] | Reader:
    """An array if the kernels can gather from it in place, and a reader if not."""
    if is_instance(X, "pandas", "DataFrame") or is_instance(X, "polars", "DataFrame"):
        checks.matrix_shape(X.shape)
        return ColumnsReader(_numeric_columns(X))
    array = checks.real_array(X, "X")
    checks.matrix_shape(array.shape)
    return array if readable_in_place(array) and not _is_mapped(array) else ArrayReader(array)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def _numeric_columns(frame: Any) -> list[NDArray[Any]]:
    columns = []
    from_pandas = is_instance(frame, "pandas", "DataFrame")
    for name, column in frame.items() if from_pandas else frame.to_dict().items():
        values = column.to_numpy()
        if values.dtype == object and getattr(column.dtype, "kind", "O") in "fiub":
            values = column.to_numpy(np.float64, na_value=np.nan)  # a nullable pandas dtype
        try:
            columns.append(checks.real_array(values, "it"))
        except TypeError:
            raise TypeError(
                f"column {name!r} of X holds {column.dtype} values, not real numbers; "
                "encode or drop it"
            ) from None
    return columns
