"""Recognize what X is, and open it as a pool on the right backend."""

import mmap
import os
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough
from gpuvol.backends.cuda import costs, probe
from gpuvol.backends.pools import ResidentPool, pool_of
from gpuvol.backends.readers import ArrayReader, ColumnsReader, LazyReader, Reader, SparseReader
from gpuvol.inputs import checks
from gpuvol.inputs.chunks import callers_device, open_chunk
from gpuvol.inputs.frames import dask_frame_as_array, numeric_columns
from gpuvol.inputs.kinds import (
    is_dask_frame,
    is_frame,
    is_instance,
    is_lazy_array,
    is_on_gpu,
    is_sparse,
    unwrapped,
)
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import DTYPES, precision_of
from gpuvol.runtime.memory import block_rows

BACKENDS = ("auto", "numpy", "cupy")


def chosen_backend(backend: str) -> str:
    if checks.one_of(backend, BACKENDS, "backend") == "auto":
        named = os.environ.get("GPUVOL_BACKEND", "").strip().lower() or "auto"
        backend = checks.one_of(named, BACKENDS, "the environment variable GPUVOL_BACKEND")
    return backend


def open_pool(X: Any, backend: str, *, cpu_only: bool = False) -> Pool:
    """`cpu_only` keeps a host array on the host."""
    return _open(X, chosen_backend(backend), cpu_only=cpu_only)


def _open(X: Any, backend: str, *, cpu_only: bool) -> Pool:
    X = unwrapped(X)
    if is_dask_frame(X):
        array, precision = dask_frame_as_array(X)
        pool = _dask_pool(array, backend)
        pool.precision = precision
        return pool
    if is_sparse(X) and X.ndim == 2:
        X = X.tocsr()
    if is_instance(X, "dask.array", "Array"):
        return _dask_pool(X, backend)
    if backend == "cupy" and not is_on_gpu(X):
        probe.require_gpu()
    if is_on_gpu(X):
        probe.require_device()
        from gpuvol.backends.cuda.device import in_place
        from gpuvol.backends.cuda.pools import pool_on_device

        X = in_place(X)
        probe.require_gpu(X.device.id)
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return pool_on_device(X, on_cpu=backend == "numpy")
    rows = _host_rows(X)
    is_large = rows.shape[0] > block_rows(rows.shape[1])
    if is_sparse(X) and is_large and backend != "cupy" and is_sparse_enough(X):
        return ResidentPool(SparseBlock(X), precision_of(X.dtype), sparse=True)
    if not cpu_only and _wants_gpu(backend, rows):
        from gpuvol.backends.cuda.pools import pool_from_host

        return pool_from_host(ArrayReader(rows) if isinstance(rows, np.ndarray) else rows)
    if isinstance(rows, np.ndarray):
        return ResidentPool(CpuBlock(rows), precision_of(rows.dtype))
    return pool_of(rows, CpuBlock)


def stays_where_it_is(X: Any) -> bool:
    """Whether turning X into a NumPy array would gather it."""
    is_dask = is_instance(X, "dask.array", "Array") or is_dask_frame(X)
    return isinstance(X, str | os.PathLike) or is_dask or is_on_gpu(X) or is_lazy_array(X)


def open_where_it_is(X: Any) -> Pool:
    """For reading a few rows, which is never worth moving X."""
    return _open(X, "auto", cpu_only=True)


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


def _host_rows(X: Any) -> NDArray[Any] | Reader:
    """An array if the kernels can gather from it in place, and a reader if not."""
    if isinstance(X, Reader):
        return X
    if isinstance(X, str | os.PathLike):
        X = _mapped_npy(X)
    if is_lazy_array(X):
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return LazyReader(X)
    if is_sparse(X):
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return SparseReader(X)
    if is_frame(X):
        checks.matrix_shape(X.shape)
        columns = numeric_columns(X)
        if len(columns) > 1 or columns[0].ndim == 1:
            return ColumnsReader(columns)
        X = columns[0]
    array = checks.real_array(X, "X")
    checks.matrix_shape(array.shape)
    return array if array.dtype in DTYPES and not _is_mapped(array) else ArrayReader(array)


def _mapped_npy(path: str | os.PathLike[str]) -> NDArray[Any]:
    if not os.fspath(path).lower().endswith(".npy"):
        raise TypeError(f"X is the text {path!r}; pass a matrix, or the path of a .npy file")
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as .npy ({error}); save it again") from None


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def deliver(result: Any, device: int | None) -> Any:
    """Put a result where the caller's X is."""
    if device is None:
        return result
    from gpuvol.backends.cuda.device import to_device

    return to_device(result, device).reshape(result.shape)
