"""Choose a backend for an X that has been recognized, and open X there as a `Pool`.

An X on a GPU or in Dask stays where it is. An X on the host becomes an array if the kernels can
read it in place, and a `Reader` if not, and goes to the GPU if that is asked for or looks faster.
The GPU and Dask modules are imported only when they are needed, because both are optional.
So are the CPU's compiled blocks, because Numba is slow to import.
"""

import mmap
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import costs, probe
from gpuvol.backends.host import host_block_maker
from gpuvol.backends.pools import ResidentPool, pool_from_reader
from gpuvol.backends.readers import ArrayReader, ColumnsReader, LazyReader, Reader, SparseReader
from gpuvol.inputs import checks
from gpuvol.inputs.libraries import is_on_gpu, is_sparse, unwrapped
from gpuvol.protocol import Block, Pool
from gpuvol.runtime.arrays import DTYPES, precision_of, spans
from gpuvol.runtime.memory import block_rows

TableKind: TypeAlias = Literal["pandas", "arrow", "records"]
# "records" is a structured array, "lazy" an array on disk, and "device" an array on a GPU.
Kind = TableKind | Literal["array", "sparse", "lazy", "device", "reader", "dask", "dask frame"]

BACKENDS = ("auto", "numpy", "cupy")


def chosen_backend(backend: str) -> str:
    """Check the name of a backend. For "auto", GPUVOL_BACKEND decides if it is set."""
    checks.one_of(backend, BACKENDS, "backend")
    if backend != "auto":
        return backend
    from_environment = os.environ.get("GPUVOL_BACKEND", "").strip().lower() or "auto"
    return checks.one_of(from_environment, BACKENDS, "the environment variable GPUVOL_BACKEND")


def open_pool(kind: Kind, X: Any, backend: str, *, cpu_only: bool) -> Pool:
    """Check that X is a real matrix, and open it. `cpu_only` keeps host rows off the GPU."""
    if kind == "dask frame":
        return _dask_frame_pool(X, backend)
    if kind == "dask":
        return _dask_pool(X, backend)
    if kind == "device":
        return _device_pool(X, backend)
    return _host_pool(kind, X, backend, cpu_only=cpu_only)


def _device_pool(X: Any, backend: str) -> Pool:
    probe.require_device()
    from gpuvol.backends.cuda.device import in_place
    from gpuvol.backends.cuda.pool_builders import pool_on_device

    X = in_place(X)
    probe.require_gpu(X.device.id)
    checks.real_dtype(X.dtype, "X")
    checks.matrix_shape(X.shape)
    return pool_on_device(X, on_cpu=backend == "numpy")


# These functions open an X that is in the host's memory or on its disk.


def _host_pool(kind: Kind, X: Any, backend: str, *, cpu_only: bool) -> Pool:
    if backend == "cupy":
        probe.require_gpu()
    if kind == "sparse" and X.ndim == 2:
        X = X.tocsr()
    rows = _array_or_reader(kind, X)

    exceeds_one_block = rows.shape[0] > block_rows(rows.shape[1])
    if kind == "sparse" and exceeds_one_block and backend != "cupy":
        from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough

        if is_sparse_enough(X):
            return ResidentPool(SparseBlock(X), precision_of(X.dtype), sparse=True)
    if not cpu_only and _should_use_gpu(backend, rows):
        from gpuvol.backends.cuda.pool_builders import pool_from_host

        reader = ArrayReader(rows) if isinstance(rows, np.ndarray) else rows
        return pool_from_host(reader)
    make_block = host_block_maker(rows.shape)
    if isinstance(rows, np.ndarray):
        return ResidentPool(make_block(rows, 0), precision_of(rows.dtype))
    return pool_from_reader(rows, make_block)


def _should_use_gpu(backend: str, rows: NDArray[Any] | Reader) -> bool:
    if backend != "auto":
        return backend == "cupy"
    stored = rows if isinstance(rows, np.ndarray) else rows.as_stored()
    bytes_per_entry = 8 if stored is None else stored.itemsize
    return costs.gpu_is_faster(rows.shape[0], rows.shape[1], bytes_per_entry)


def _array_or_reader(kind: Kind, X: Any) -> NDArray[Any] | Reader:
    """Return X as an array if the kernels can gather from it in place, and as a reader if not."""
    if kind == "reader":
        return X
    if kind in ("lazy", "sparse"):
        checks.real_dtype(X.dtype, "X")
        checks.matrix_shape(X.shape)
        return LazyReader(X) if kind == "lazy" else SparseReader(X)
    if kind != "array":
        columns = _numeric_columns(kind, X)
        is_one_column_of_vectors = len(columns) == 1 and columns[0].ndim != 1
        if not is_one_column_of_vectors:
            return ColumnsReader(columns)
        X = columns[0]

    array = checks.real_array(X, "X")
    checks.matrix_shape(array.shape)
    if array.dtype in DTYPES and not _is_memory_mapped(array):
        return array
    return ArrayReader(array)


def _numeric_columns(kind: Kind, table: Any) -> list[NDArray[Any]]:
    """Return each column of a table as an (n,) array, or as (n, k) if it holds vectors."""
    shape = (*table.shape, len(table.dtype)) if kind == "records" else table.shape
    checks.matrix_shape(shape)
    arrays = []
    for name, column in _named_columns(kind, table):
        values = column if kind == "records" else column.to_numpy()
        try:
            holds_vectors = values.dtype == object and np.ndim(values[0]) > 0
            if holds_vectors:
                values = list(values)
            array = checks.real_array(values, f"column {name!r} of X")
        except TypeError:
            dtype = column.type if kind == "arrow" else column.dtype
            raise _not_numeric(name, dtype) from None
        if array.ndim > 2:
            array = array.reshape(len(array), -1)
        arrays.append(array)
    return arrays


def _named_columns(kind: Kind, table: Any) -> list[tuple[Any, Any]]:
    if kind == "records":
        return [(name, table[name]) for name in table.dtype.names]
    if kind == "pandas":
        return list(table.items())
    return list(zip(table.column_names, table, strict=True))


def _not_numeric(name: object, dtype: object) -> TypeError:
    return TypeError(
        f"column {name!r} of X holds {dtype} values, not real numbers; "
        "drop it, or encode the frame with gpuvol.design_matrix(frame).X"
    )


def _is_memory_mapped(array: Any) -> bool:
    owner = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return isinstance(owner, mmap.mmap)


# The rest of this file opens a Dask collection, and each chunk on the worker that holds it.

_IMPORT_ID = uuid.uuid4().hex


def _this_process() -> tuple[str, int]:
    """Identify this process in a cluster. A process id alone may recur on another machine."""
    return _IMPORT_ID, os.getpid()


class CallersDevice(NamedTuple):
    """The caller's current GPU. That belongs to a thread, so Dask's threads must be told it."""

    process: tuple[str, int]
    device: int


def _callers_device(backend: str) -> CallersDevice | None:
    """Return the current device, if the GPU was asked for and the caller may have chosen one."""
    if backend != "cupy" or "cupy" not in sys.modules or probe.why_no_device():
        return None
    device = sys.modules["cupy"].cuda.runtime.getDevice()
    return CallersDevice(process=_this_process(), device=device)


def _dask_frame_pool(frame: Any, backend: str) -> Pool:
    """Open a Dask frame as an array of one dtype, which remembers each column's precision."""
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "fiub":
            raise _not_numeric(name, dtype)
    numpy_dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    precision = np.array([precision_of(dtype) for dtype in numpy_dtypes])
    all_fit_float32 = precision.all()  # The precision is 0 for all but floats below 64 bits.
    array = frame.astype(np.float32 if all_fit_float32 else np.float64).to_dask_array()
    pool = _dask_pool(array, backend)
    pool.precision = precision
    return pool


def _dask_pool(X: Any, backend: str) -> Pool:
    from gpuvol.backends.dask import DaskPool

    # A frame of mixed types gives an array of objects, which is checked a chunk at a time.
    if X.dtype != object:
        checks.real_dtype(X.dtype, "X")
    checks.matrix_shape(X.shape)
    if np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns; call X.compute_chunk_sizes() first")
    return DaskPool(X, partial(open_chunk, backend, _callers_device(backend)))


def open_chunk(
    backend: str, caller: CallersDevice | None, pieces: Sequence[Any], start: int
) -> Iterator[Block]:
    """Yield the blocks of one chunk of rows, whose columns are in `pieces` that lie side by side.

    `start` is the position of its first row. A host chunk goes to a GPU only if that was asked for.
    """
    from gpuvol.backends.cpu.block import CpuBlock
    from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough

    pieces = [unwrapped(piece) for piece in pieces]
    if backend != "numpy" and is_on_gpu(pieces[0]):
        yield _device_chunk_block(pieces, start)
        return
    make_block = _uploader(caller) if backend == "cupy" else CpuBlock
    if not is_sparse(pieces[0]):
        arrays = [checks.real_array(piece, "X") for piece in pieces]
        chunk = arrays[0] if len(arrays) == 1 else np.hstack(arrays)
        yield make_block(chunk, start)
        return

    import scipy.sparse

    csr = scipy.sparse.hstack(pieces, format="csr")
    if backend != "cupy" and is_sparse_enough(csr):
        yield SparseBlock(csr, start)
        return
    # It is made dense a block at a time. An empty chunk still gives one block.
    for rows in spans(csr.shape[0], block_rows(csr.shape[1])) or [slice(0, 0)]:
        yield make_block(csr[rows].toarray(), start + rows.start)


def _device_chunk_block(pieces: Sequence[Any], start: int) -> Block:
    probe.require_device()
    from gpuvol.backends.cuda.block import CudaBlock
    from gpuvol.backends.cuda.device import side_by_side

    chunk = side_by_side(pieces)
    probe.require_gpu(chunk.device.id)
    return CudaBlock(chunk, start)


def _uploader(caller: CallersDevice | None) -> Callable[[Any, int], Block]:
    """Return a function that makes a block on this worker's GPU, from host rows and their start."""
    probe.require_device()
    from gpuvol.backends.cuda.block import CudaBlock

    device = None  # A worker in another process has been given a GPU of its own.
    if caller is not None and caller.process == _this_process():
        device = caller.device
    probe.require_gpu(device)
    return partial(CudaBlock, device=device)
