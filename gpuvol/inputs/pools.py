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
from gpuvol.backends.readers import ArrayReader, ColumnsReader, Reader, SparseReader
from gpuvol.backends.resident import ResidentPool
from gpuvol.backends.streamed import pool_of
from gpuvol.inputs import checks
from gpuvol.inputs.chunks import open_chunk
from gpuvol.inputs.kinds import is_frame, is_instance, is_on_gpu, is_sparse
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
    if is_sparse(X) and X.ndim == 2:
        X = X.tocsr()
    if is_instance(X, "dask.array", "Array"):
        return _dask_pool(X, backend)
    if backend == "cupy" or is_on_gpu(X):
        probe.require_gpu()
    if is_on_gpu(X):
        from gpuvol.backends.cuda.device import in_place
        from gpuvol.backends.cuda.pools import pool_on_device

        X = in_place(X)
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
    return isinstance(X, str | os.PathLike) or is_instance(X, "dask.array", "Array") or is_on_gpu(X)


def open_where_it_is(X: Any) -> Pool:
    """For reading a few rows, which is never worth moving X."""
    return _open(X, "auto", cpu_only=True)


def _dask_pool(X: Any, backend: str) -> Pool:
    from gpuvol.backends.dask import DaskPool

    checks.real_dtype(X.dtype, "X")
    checks.matrix_shape(X.shape)
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns; call X.compute_chunk_sizes() first")
    return DaskPool(X, partial(open_chunk, backend))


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
    if hasattr(X, "npartitions") and hasattr(X, "to_dask_array"):
        raise TypeError("X is a Dask data frame; pass X.to_dask_array(), which gathers nothing")
    if is_sparse(X):
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return SparseReader(X)
    if is_frame(X):
        checks.matrix_shape(X.shape)
        return ColumnsReader(_numeric_columns(X))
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
                "drop it, or encode the frame with gpuvol.design_matrix(frame).X"
            ) from None
    return columns


def deliver(result: Any, device: int | None) -> Any:
    """Put a result where the caller's X is."""
    if device is None:
        return result
    from gpuvol.backends.cuda.device import to_device

    return to_device(result, device).reshape(result.shape)
