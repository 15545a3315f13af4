"""Open a device array, or a host one that is to be worked on by the GPU, as a pool."""

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cuda import device, launch
from gpuvol.backends.cuda.block import CudaBlock, UploadedBlock
from gpuvol.backends.cuda.launch import DeviceArray
from gpuvol.backends.cuda.sources import STORAGE_TYPES
from gpuvol.backends.pools import ResidentPool, StreamedPool, pool_of
from gpuvol.backends.readers import Reader
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions, precision_of


class DeviceReader(Reader):
    """A device array that is converted, or copied to the host, a block at a time."""

    def __init__(self, X: DeviceArray, *, to_host: bool) -> None:
        self._X, self._to_host = X, to_host
        self.shape, self.precision = X.shape, precision_of(X.dtype)

    def read(self, rows: slice) -> DeviceArray:
        return device.to_host(self._X[rows]) if self._to_host else self._X[rows]

    def take(self, rows: Positions) -> Floats:
        with device.on_device(self._X.device.id):
            return self._X[launch.upload(rows)].get().astype(np.float64)


def pool_on_device(X: DeviceArray, *, on_cpu: bool) -> Pool:
    if on_cpu:
        return pool_of(DeviceReader(X, to_host=True), CpuBlock)
    if X.dtype.name in STORAGE_TYPES:
        return ResidentPool(CudaBlock(X), precision_of(X.dtype), on_gpu=True)
    return pool_of(DeviceReader(X, to_host=False), CudaBlock, on_gpu=True)


def pool_from_host(reader: Reader) -> Pool:
    X = device.upload_if_it_fits(reader) if reader.may_be_dense else None
    if X is None:
        return StreamedPool(reader, CudaBlock, on_gpu=True)
    return ResidentPool(UploadedBlock(X), reader.precision, on_gpu=True)
