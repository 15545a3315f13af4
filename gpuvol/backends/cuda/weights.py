"""Rows' weights that stay on the GPU. Only a sum for every 128 of them comes to the host."""

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import on_device
from gpuvol.backends.cuda.launch import DeviceArray, upload
from gpuvol.runtime.arrays import Floats, Positions


class CudaWeights:
    def __init__(self, weights: DeviceArray) -> None:
        self._weights = weights
        padding = cupy.zeros(-len(weights) % launch.THREADS, dtype=np.float64)
        tiles = cupy.concatenate([weights, padding], axis=0).reshape((-1, launch.THREADS))
        within = tiles.cumsum(axis=1)  # without an axis, CuPy's sums vary from run to run
        ends = np.append(0.0, within[:, -1].get().cumsum())
        self._running = (within + upload(ends[:-1, None])).reshape((-1,))
        self.total = float(ends[-1])

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        with on_device(self._weights.device.id):
            found = cupy.searchsorted(self._running, upload(points), side="right").get()
            rows = np.minimum(found, len(self._weights) - 1)
            return rows, self._weights[upload(rows)].get()
