"""Work on an array's own device, keep within its memory, and move arrays to and from it."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.launch import CacheGuard, DeviceArray, Matrix, upload
from gpuvol.backends.readers import Reader
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import spans
from gpuvol.runtime.memory import TooLargeError, block_rows, format_bytes

PIECE_BYTES = 256 << 20  # At most this much of X is gathered on the device at once.
_FLOAT64_BYTES = 8

# A piece is still held while the next is made, and its user needs room for results. So a piece and
# its copies may take a quarter of what is free.
_PIECES_IN_MEMORY = 4

# A round of FastRegVol holds up to four stacks: the unticked rows', the low matrices, and two for
# cuSOLVER. So each may take a fifth of what is free.
_STACKS_IN_MEMORY = 5


@contextmanager
def on_device(device: int) -> Iterator[None]:
    """Make a device current, with its current stream, and explain it if its memory runs out."""
    with cupy.cuda.Device(device):
        try:
            yield
        except MemoryError as error:
            # A sort raises a plain MemoryError. Other kinds are the host's, or explained already.
            if type(error) not in (MemoryError, cupy.cuda.memory.OutOfMemoryError):
                raise
            raise TooLargeError(
                f"GPU {device} ran out of memory, with {format_bytes(free_bytes())} free "
                f"({error}); free some, ask for fewer draws at once, pass X as a host array "
                "with method='auto' so that it is streamed, or use backend='numpy'"
            ) from None


def current_device() -> int:
    return cupy.cuda.runtime.getDevice()


def free_bytes(wanted: int = _PIECES_IN_MEMORY * PIECE_BYTES) -> int:
    """Return how much CuPy may still allocate on the current device.

    An allocator other than CuPy's pool is asked for no more than `wanted`, so it may have more.
    """
    if not _uses_default_pool():
        return _free_in_other_allocator(wanted)
    memory_pool = cupy.get_default_memory_pool()
    free_on_device, _ = cupy.cuda.runtime.memGetInfo()
    free = free_on_device + memory_pool.free_bytes()
    limit = memory_pool.get_limit()  # CUPY_GPU_MEMORY_LIMIT sets this, and 0 means no limit.
    if limit == 0:
        return free
    return min(free, limit - memory_pool.used_bytes())


def _uses_default_pool() -> bool:
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return owner is cupy.get_default_memory_pool()


def _free_in_other_allocator(wanted: int) -> int:
    """Find by trial whether an allocator such as RMM has more in reserve than the device has free.

    Each trial is larger than what the device has free, so none makes the reserve grow.
    """
    allocate = cupy.cuda.get_allocator()
    free_on_device, total = cupy.cuda.runtime.memGetInfo()
    size = min(wanted, total)
    while size > free_on_device:
        try:
            allocate(size)  # Nothing keeps the result, so it is freed at once.
            return size
        except (MemoryError, RuntimeError):  # The driver and PyTorch raise the second.
            size //= 2
    return free_on_device


def stack_height(order: int) -> int:
    """Return how many (order, order) matrices a stack may have on the current device."""
    matrix_bytes = _FLOAT64_BYTES * order**2
    return max(free_bytes() // (_STACKS_IN_MEMORY * matrix_bytes), 1)


def _piece_bytes() -> int:
    """Return how much a piece of X may take on the current device.

    It is a power of two, so that a small change in the free memory seldom changes any rounding.
    """
    affordable = max(free_bytes() // _PIECES_IN_MEMORY, 1)
    return min(1 << (affordable.bit_length() - 1), PIECE_BYTES)


def guard_for(array: Any, device: int) -> CacheGuard | None:
    """Return a guard for work on this array, unless the array itself lies in CuPy's pool.

    Its owner then uses that pool too, and gains by the blocks that it keeps.
    """
    is_on_device = isinstance(array, cupy.ndarray)
    if is_on_device and isinstance(array.data.mem, cupy.cuda.memory.PooledMemory):
        return None
    return CacheGuard(device)


def in_place(array: Any) -> DeviceArray:
    """View any library's CUDA array as a CuPy array, with no copy."""
    if isinstance(array, cupy.ndarray):
        return array
    try:
        if hasattr(array, "__dlpack_device__"):
            _, device = array.__dlpack_device__()
            with on_device(device), _current_in_torch(array, device):
                return cupy.from_dlpack(array)
        interface = array.__cuda_array_interface__
        if interface.get("mask") is not None:
            raise ValueError("it has a mask of nulls")
        device = cupy.cuda.runtime.pointerGetAttributes(interface["data"][0]).device
        with on_device(device):  # On any other device, asarray would copy.
            return cupy.asarray(array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise TypeError(
            f"this CUDA array cannot be shared with CuPy ({error}); pass a dense array of "
            "float32 or float64, with NaN for any blanks, or copy it to the host"
        ) from None


def _current_in_torch(array: Any, device: int) -> AbstractContextManager[Any]:
    """Make a tensor's device current for PyTorch, which shares no tensor from any other.

    PyTorch may keep its own note of the current device, and then overlooks what CuPy has set.
    """
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(array, torch.Tensor):
        return torch.cuda.device(device)
    return nullcontext()


class ReadableOnHost(cupy.ndarray):  # type: ignore[misc]
    """A CuPy array that NumPy may copy to the host, which it may not do with a plain one.

    scikit-learn's scorers hand predictions to NumPy, and give a fold NaN if that fails.
    """

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("an array on a GPU cannot be read on the host without a copy")
        return np.asarray(to_host(self), dtype=dtype)


def to_host(array: Any) -> NDArray[Any]:
    """Copy any library's CUDA array to the host."""
    array = in_place(array)
    with on_device(array.device.id):
        return array.get()


def to_device(array: NDArray[Any], device: int) -> DeviceArray:
    with on_device(device):
        return upload(array)


def side_by_side(pieces: Sequence[Any]) -> DeviceArray:
    """Join the columns of CUDA arrays that have the same rows."""
    arrays = [in_place(piece) for piece in pieces]
    if len(arrays) == 1:
        return arrays[0]
    with on_device(arrays[0].device.id):
        return cupy.concatenate(arrays, axis=1)


def storage_type(dtype: np.dtype[Any]) -> type:
    """Choose the narrowest float that loses nothing of this type, or else float64."""
    for narrow in (np.float16, np.float32):
        if np.can_cast(dtype, narrow):
            return narrow
    return np.float64


def upload_if_it_fits(reader: Reader) -> DeviceArray | None:
    """Copy all rows to the current device, or return None if that leaves no room for a draw."""
    n_rows, n_columns = reader.shape
    stored = reader.as_stored()
    example = reader.read(slice(0, 1)) if stored is None else stored
    dtype = np.dtype(storage_type(example.dtype))
    copy_bytes = n_rows * n_columns * dtype.itemsize
    working_bytes = 3 * PIECE_BYTES + memory.least_working_bytes(n_rows, n_columns)

    with on_device(current_device()):
        needed = copy_bytes + working_bytes
        if needed > free_bytes(needed):
            return None
        if stored is not None and stored.dtype == dtype:
            # The kernels read either order, so these go straight from the caller's memory.
            if stored.flags.c_contiguous:
                return _upload_directly(stored)
            if stored.flags.f_contiguous:
                return _upload_directly(stored.T).T
        # The rest go a block at a time, so that the host never copies all of X.
        X = _empty_for_upload(reader.shape, dtype)
        for rows in spans(n_rows, block_rows(n_columns)):
            X[rows].set(np.ascontiguousarray(reader.read(rows), dtype=dtype))
        return X


def _upload_directly(array: NDArray[Any]) -> DeviceArray:
    """Upload an array that is in C order, with no copy on the host."""
    device_array = _empty_for_upload(array.shape, array.dtype)
    device_array.set(np.asarray(array))
    return device_array


def _empty_for_upload(shape: tuple[int, ...], dtype: np.dtype[Any]) -> DeviceArray:
    """Allocate outside CuPy's pool, so that deleting a study gives its copy of X to the device.

    If the user has set an allocator or a limit, that holds for this array too.
    """
    memory_pool = cupy.get_default_memory_pool()
    if not _uses_default_pool() or memory_pool.get_limit():
        return cupy.empty(shape, dtype=dtype)
    memory_pool.free_all_blocks()  # They were counted as free.
    with cupy.cuda.using_allocator(None):
        return cupy.empty(shape, dtype=dtype)


def float64_pieces(
    X: Matrix,
    rows: DeviceArray | None = None,
    basis: DeviceArray | None = None,
    *,
    copies: int = 1,
) -> Iterator[tuple[slice, DeviceArray]]:
    """Yield these rows of X, or all, times the basis, as float64 matrices that cuBLAS can take.

    Each item is a slice of those rows, and its piece. There is room for `copies` of a piece.
    A piece may be X's own memory, so it must not be written to.
    """
    suits_cublas = X.is_as_stored and X.array.dtype == np.float64 and X.array.flags.c_contiguous
    n_rows = len(X) if rows is None else len(rows)
    # A row takes its position, its entries, and its product with the basis.
    n_products = 0 if basis is None else basis.size // X.n_columns
    row_bytes = _FLOAT64_BYTES * (1 + X.n_columns + n_products)
    piece_height = _piece_bytes() // (row_bytes * copies)
    for span in spans(n_rows, piece_height):
        if rows is not None:
            piece = launch.gather(X, rows[span])
        elif suits_cublas:
            piece = X.array[span]
        else:
            piece = launch.gather(X, cupy.arange(span.start, span.stop, dtype=np.int64))
        if basis is None:
            yield span, piece
        else:
            yield span, piece @ basis
