"""Build a `Pool` from an array on a GPU, or from host rows that a GPU is to work on."""

from functools import partial

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cuda import device, launch
from gpuvol.backends.cuda.block import CudaBlock
from gpuvol.backends.cuda.launch import CacheGuard, DeviceArray, Matrix
from gpuvol.backends.cuda.sources import STORAGE_TYPES
from gpuvol.backends.pools import ResidentPool, StreamedPool, pool_from_reader
from gpuvol.backends.readers import Reader
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions, precision_of


class DeviceReader(Reader):
    """Reads a device array that is converted, or copied to the host, a block at a time."""

    def __init__(self, X: DeviceArray, *, to_host: bool) -> None:
        self._X = X
        self._to_host = to_host
        self.shape = X.shape
        self.precision = precision_of(X.dtype)
        self.cache_guard = device.guard_for(X, X.device.id)

    def read(self, rows: slice) -> DeviceArray:
        values = self._X[rows]
        return device.to_host(values) if self._to_host else values

    def take(self, rows: Positions) -> Floats:
        with device.on_device(self._X.device.id):
            values = self._X[launch.upload(rows)]
            return values.get().astype(np.float64)


def pool_on_device(X: DeviceArray, *, on_cpu: bool) -> Pool:
    """Use a device array in place, unless the CPU is to do the work or its type must change."""
    if on_cpu:
        return pool_from_reader(DeviceReader(X, to_host=True), CpuBlock)
    if X.dtype.name in STORAGE_TYPES:
        return ResidentPool(CudaBlock(X), precision_of(X.dtype), on_gpu=True)
    reader = DeviceReader(X, to_host=False)
    make_block = partial(CudaBlock, cache_guard=reader.cache_guard)
    return pool_from_reader(reader, make_block, on_gpu=True)


def pool_from_host(reader: Reader) -> Pool:
    """Upload host rows once if they fit, and otherwise stream them to the GPU on every pass."""
    cache_guard = CacheGuard(device.current_device())
    X = device.upload_if_it_fits(reader) if reader.may_be_dense else None
    if X is None:
        return StreamedPool(reader, partial(CudaBlock, cache_guard=cache_guard), on_gpu=True)
    # Of all that is stored as float16, only 8-bit integers come with no rounding.
    holds_bytes = X.dtype == np.float16 and not np.any(reader.precision)
    matrix = Matrix(X, holds_bytes=holds_bytes, cache_guard=cache_guard)
    return ResidentPool(CudaBlock(matrix), reader.precision, on_gpu=True)
