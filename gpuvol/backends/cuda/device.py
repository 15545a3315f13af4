"""Work on an array's own device, and move arrays to and from it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, upload
from gpuvol.backends.readers import Reader
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import spans
from gpuvol.runtime.memory import TooLargeError, block_rows, format_bytes

PIECE_BYTES = 256 << 20  # the most of X that is gathered on the device at once


@contextmanager
def on_device(device: int) -> Iterator[None]:
    """CuPy then uses that device's current stream."""
    with cupy.cuda.Device(device):
        try:
            yield
        except MemoryError as error:
            # Inside a sort it is a plain MemoryError. Any other kind is the host's, or explained.
            if type(error) not in (MemoryError, cupy.cuda.memory.OutOfMemoryError):
                raise
            raise TooLargeError(
                f"GPU {device} ran out of memory, with {format_bytes(free_bytes())} free "
                f"({error}); free some, ask for fewer draws at once, pass X as a host array "
                "with method='auto' so that it is streamed, or use backend='numpy'"
            ) from None


def current_device() -> int:
    return cupy.cuda.runtime.getDevice()


def free_bytes() -> int:
    """Within the limit of CuPy's pool, which CUPY_GPU_MEMORY_LIMIT sets. 0 there means none."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free


def stack_height(order: int) -> int:
    """A round holds up to four stacks: the unticked rows', the low ones, and two for cuSOLVER."""
    return max(free_bytes() // (5 * 8 * order**2), 1)


def give_back(device: int) -> None:
    """CuPy's pool keeps freed memory from other libraries until it is told not to."""
    with cupy.cuda.Device(device):
        cupy.get_default_memory_pool().free_all_blocks()


def in_place(array: Any) -> DeviceArray:
    """A CuPy view of another library's CUDA array."""
    if isinstance(array, cupy.ndarray):
        return array
    try:
        if hasattr(array, "__dlpack_device__"):
            with on_device(array.__dlpack_device__()[1]):
                return cupy.from_dlpack(array)
        pointer = array.__cuda_array_interface__["data"][0]
        # On any device but its own, asarray would copy.
        with on_device(cupy.cuda.runtime.pointerGetAttributes(pointer).device):
            return cupy.asarray(array)
    except (BufferError, RuntimeError, TypeError) as error:
        raise TypeError(
            f"this CUDA array cannot be shared with CuPy ({error}); "
            "convert it to float32 or float64"
        ) from None


def to_host(array: Any) -> NDArray[Any]:
    array = in_place(array)
    with on_device(array.device.id):
        return array.get()


def to_device(array: NDArray[Any], device: int) -> DeviceArray:
    with on_device(device):
        return upload(array)


def side_by_side(pieces: Sequence[Any]) -> DeviceArray:
    arrays = [in_place(piece) for piece in pieces]
    with on_device(arrays[0].device.id):
        return arrays[0] if len(arrays) == 1 else cupy.concatenate(arrays, axis=1)


def storage_type(dtype: np.dtype[Any]) -> type:
    """The narrowest that loses nothing."""
    return next((own for own in (np.float16, np.float32) if np.can_cast(dtype, own)), np.float64)


def upload_if_it_fits(reader: Reader) -> DeviceArray | None:
    n_rows, n_columns = reader.shape
    stored = reader.as_stored()
    dtype = np.dtype(storage_type((reader.read(slice(0, 1)) if stored is None else stored).dtype))
    with on_device(current_device()):
        beside = 3 * PIECE_BYTES + memory.least_working_bytes(n_rows, n_columns)
        if n_rows * n_columns * dtype.itemsize + beside > free_bytes():
            return None
        if stored is not None and stored.dtype == dtype and stored.flags.forc:
            # Straight from the caller's memory. The kernels read either order.
            lying = np.asarray(stored if stored.flags.c_contiguous else stored.T)
            X = cupy.empty(lying.shape, dtype=dtype)
            X.set(lying)
            return X if stored.flags.c_contiguous else X.T
        X = cupy.empty(reader.shape, dtype=dtype)
        for rows in spans(n_rows, block_rows(n_columns)):  # so the host never copies all of X
            X[rows].set(np.ascontiguousarray(reader.read(rows), dtype=dtype))
    return X


def pieces(
    X: Matrix, rows: DeviceArray | None, basis: DeviceArray | None, *, copies: int = 1
) -> Iterator[tuple[slice, DeviceArray]]:
    """These rows, or all, as float64 matrices for cuBLAS. `copies` of one fit in PIECE_BYTES."""
    ready = X.array.dtype == np.float64 and X.array.flags.c_contiguous
    ready = ready and X.kept is None and X.scaling is None
    height = PIECE_BYTES // (8 * X.n_columns * copies)
    for span in spans(len(X if rows is None else rows), height):
        if rows is not None:
            piece = launch.gather(X, rows[span])
        elif ready:
            piece = X.array[span]
        else:
            piece = launch.gather(X, cupy.arange(span.start, span.stop, dtype=np.int64))
        yield span, piece if basis is None else piece @ basis
