"""Open each kind of X as a pool on the right backend."""

import mmap
import os
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough
from gpuvol.backends.cuda import costs, probe
from gpuvol.backends.pools import ResidentPool, pool_of
from gpuvol.backends.readers import ArrayReader, ColumnsReader, LazyReader, Reader, SparseReader
from gpuvol.inputs import checks
from gpuvol.inputs.chunks import callers_device, open_chunk
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import DTYPES, precision_of
from gpuvol.runtime.memory import block_rows

TableKind: TypeAlias = Literal["pandas", "arrow", "records"]
Kind = TableKind | Literal["array", "sparse", "lazy", "device", "reader", "dask", "dask frame"]

BACKENDS = ("auto", "numpy", "cupy")


def chosen_backend(backend: str) -> str:
    if checks.one_of(backend, BACKENDS, "backend") == "auto":
        named = os.environ.get("GPUVOL_BACKEND", "").strip().lower() or "auto"
        backend = checks.one_of(named, BACKENDS, "the environment variable GPUVOL_BACKEND")
    return backend


def open_pool(kind: Kind, X: Any, backend: str, *, cpu_only: bool) -> Pool:
    if kind == "dask frame":
        return _dask_frame_pool(X, backend)
    if kind == "dask":
        return _dask_pool(X, backend)
    if kind == "device":
        return _device_pool(X, backend)
    if backend == "cupy":
        probe.require_gpu()
    X = X.tocsr() if kind == "sparse" and X.ndim == 2 else X
    rows = _host_rows(kind, X)
    is_large = rows.shape[0] > block_rows(rows.shape[1])
    if kind == "sparse" and is_large and backend != "cupy" and is_sparse_enough(X):
        return ResidentPool(SparseBlock(X), precision_of(X.dtype), sparse=True)
    if not cpu_only and _wants_gpu(backend, rows):
        from gpuvol.backends.cuda.pools import pool_from_host

        return pool_from_host(ArrayReader(rows) if isinstance(rows, np.ndarray) else rows)
    if isinstance(rows, np.ndarray):
        return ResidentPool(CpuBlock(rows), precision_of(rows.dtype))
    return pool_of(rows, CpuBlock)


def _device_pool(X: Any, backend: str) -> Pool:
    probe.require_device()
    from gpuvol.backends.cuda.device import in_place
    from gpuvol.backends.cuda.pools import pool_on_device

    probe.require_gpu((X := in_place(X)).device.id)
    checks.real_dtype(X.dtype, "X")
    checks.matrix_shape(X.shape)
    return pool_on_device(X, on_cpu=backend == "numpy")


def _dask_frame_pool(frame: Any, backend: str) -> Pool:
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "fiub":
            raise _not_numeric(name, dtype)
    precision = np.array([precision_of(getattr(own, "numpy_dtype", own)) for own in frame.dtypes])
    array = frame.astype(np.float32 if precision.all() else np.float64).to_dask_array()
    pool = _dask_pool(array, backend)
    pool.precision = precision
    return pool


def _dask_pool(X: Any, backend: str) -> Pool:
    from gpuvol.backends.dask import DaskPool

    if X.dtype != object:  # which a frame of mixed types gives, and each chunk then checks
        checks.real_dtype(X.dtype, "X")
    checks.matrix_shape(X.shape)
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns; call X.compute_chunk_sizes() first")
    return DaskPool(X, partial(open_chunk, backend, callers_device(backend)))


def _wants_gpu(backend: str, rows: NDArray[Any] | Reader) -> bool:
    if backend != "auto":
        return backend == "cupy"
    array = rows if isinstance(rows, np.ndarray) else rows.as_stored()
    return costs.gpu_is_faster(rows.shape[0], rows.shape[1], 8 if array is None else array.itemsize)


def _host_rows(kind: Kind, X: Any) -> NDArray[Any] | Reader:
    """An array if the kernels can gather from it in place, and a reader if not."""
    if kind == "reader":
        return X
    if kind in ("lazy", "sparse"):
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return LazyReader(X) if kind == "lazy" else SparseReader(X)
    if kind != "array":
        checks.matrix_shape((*X.shape, len(X.dtype)) if kind == "records" else X.shape)
        columns = list(_numeric_columns(kind, X))
        if len(columns) > 1 or columns[0].ndim == 1:
            return ColumnsReader(columns)
        X = columns[0]
    array = checks.real_array(X, "X")
    checks.matrix_shape(array.shape)
    return array if array.dtype in DTYPES and not _is_mapped(array) else ArrayReader(array)


def _numeric_columns(kind: Kind, table: Any) -> Iterator[NDArray[Any]]:
    """A column of vectors gives a matrix."""
    if kind == "records":
        named = [(name, table[name]) for name in table.dtype.names]
    else:
        named = list(
            table.items() if kind == "pandas" else zip(table.column_names, table, strict=True)
        )
    for name, column in named:
        values = column if kind == "records" else column.to_numpy()
        try:
            is_lists = values.dtype == object and np.ndim(values[0])
            array = checks.real_array(list(values) if is_lists else values, f"column {name!r} of X")
        except TypeError:
            raise _not_numeric(name, column.type if kind == "arrow" else column.dtype) from None
        yield array.reshape(len(array), -1) if array.ndim > 2 else array


def _not_numeric(name: object, dtype: object) -> TypeError:
    return TypeError(
        f"column {name!r} of X holds {dtype} values, not real numbers; "
        "drop it, or encode the frame with gpuvol.design_matrix(frame).X"
    )


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
