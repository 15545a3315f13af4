"""A block of rows in GPU memory."""

import weakref
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.algebra import CudaAlgebra
from gpuvol.backends.cuda.batches import CudaBatches, single_factors
from gpuvol.backends.cuda.device import (
    current_device,
    give_back,
    on_device,
    pieces,
    storage_type,
    to_device,
    to_host,
)
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, upload
from gpuvol.backends.cuda.removals import CudaRemovals
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.protocol import Algebra
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.moments import Moments, Projection, Scaling


class CudaWeights:
    """They stay on the GPU. Only a sum for every 128 of them comes to the host."""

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


class CudaBlock:
    def __init__(self, array: Any, start: int = 0, *, device: int | None = None) -> None:
        """A host array goes to `device`, or else to the current one."""
        if not isinstance(array, Matrix):
            dtype = storage_type(array.dtype)
            if not isinstance(array, cupy.ndarray):
                device = current_device() if device is None else device
                array = to_device(np.asarray(array, dtype=dtype), device)
            with on_device(array.device.id):
                array = Matrix(array if array.dtype == dtype else array.astype(dtype))
        self.X, self.start, self.device = array, start, array.device
        self.algebra: Algebra = CudaAlgebra(self.device)
        self.shape: tuple[int, int] = len(array), array.n_columns

    def take(self, rows: Positions) -> Floats:
        out = np.empty((len(rows), self.shape[1]))
        with on_device(self.device):
            for span, piece in pieces(self.X, upload(rows), None):
                out[span] = piece.get()
        return out

    def fetch(self, rows: Positions, basis: Floats | None) -> DeviceArray:
        with on_device(self.device):
            values = launch.gather(self.X, upload(rows))
            return values if basis is None else values @ upload(basis)

    def on_host(self) -> NDArray[Any]:
        require_room_for_copy(self.shape)
        is_whole = self.X.kept is None and self.X.scaling is None
        return to_host(self.X.array) if is_whole else self.take(np.arange(self.shape[0]))

    def column_peaks(self) -> Floats:
        with on_device(self.device):
            peaks = [cupy.abs(piece).max(axis=0).get() for _, piece in pieces(self.X, None, None)]
        return np.max(peaks, axis=0)

    def moments(self) -> Moments:
        with on_device(self.device):
            parts = (_moments(piece) for _, piece in pieces(self.X, None, None, copies=4))
            return reduce(Moments.merged, parts, Moments.of_no_rows(self.shape[1]))

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> "CudaBlock":
        """The kernels can read a view, so nothing is copied."""
        return self.view(rows, scaling, start)

    def view(self, rows: Positions | None, scaling: Scaling | None, start: int = 0) -> "CudaBlock":
        X = self.X
        with on_device(self.device):
            if rows is not None:
                X = replace(X, kept=upload(rows) if X.kept is None else X.kept[upload(rows)])
            if scaling:
                assert X.scaling is None
                table = np.column_stack([scaling.columns, scaling.means, 1 / scaling.scales])
                X = replace(X, scaling=upload(table))
        return type(self)(X, start)

    def projected(self, projection: Projection) -> "CudaBlock":
        with on_device(self.device):
            matrix, offset = map(upload, projection)
            out = cupy.zeros((self.shape[0], len(offset)), dtype=np.float64)
            for span, piece in pieces(self.X, None, matrix):
                own = out[span]
                own += piece + offset
            return CudaBlock(out, self.start)

    def times(self, matrix: Floats) -> Floats:
        out = np.empty((self.shape[0], *matrix.shape[1:]))
        with on_device(self.device):
            for span, piece in pieces(self.X, None, upload(matrix)):
                out[span] = piece.get()
        return out

    def gram(self, basis: Floats | None) -> Floats:
        order = self.shape[1] if basis is None else basis.shape[1]
        with on_device(self.device):
            gram = cupy.zeros((order, order), dtype=np.float64)
            for _, piece in pieces(self.X, None, None if basis is None else upload(basis)):
                gram += piece.T @ piece
            return gram.get()

    def gram_and_envelope(self) -> None:
        return None

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        with on_device(self.device):
            return launch.leverages(self.view(rows, None).X, factor[None]).get()[0]

    def weights(self, factor: Floats, *, exact: bool) -> CudaWeights:
        singles = [] if exact else single_factors(self.X, factor[None])
        with on_device(self.device):
            if singles:
                return CudaWeights(launch.bounds(self.X, None, np.array([0, len(self.X)]), singles))
            return CudaWeights(launch.leverages(self.X, factor[None])[0])

    def batches(self, clocks: Clocks, edges: Floats) -> CudaBatches:
        return CudaBatches(self.X, self.start, clocks, edges)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CudaRemovals:
        return CudaRemovals(self.X, alive, keys, basis)


class UploadedBlock(CudaBlock):
    """Our own copy of a host array, whose memory goes back to the device when it is done with."""

    def __del__(self) -> None:
        with suppress(Exception):  # at exit, CuPy may have gone first
            array = weakref.ref(self.X.array)
            del self.X
            if array() is None:  # no view of it is left
                give_back(self.device)


def _moments(piece: DeviceArray) -> Moments:
    blank = cupy.isnan(piece)
    filled = len(piece) - blank.sum(axis=0).get()
    low = cupy.where(blank, np.inf, piece).min(axis=0).get()
    high = cupy.where(blank, -np.inf, piece).max(axis=0).get()
    with np.errstate(all="ignore"):
        mean = cupy.where(blank, 0.0, piece).sum(axis=0).get() / np.maximum(filled, 1)
        unit = np.where(high > low, high - low, np.inf)  # so that no square overflows
        gaps = cupy.where(blank, 0.0, (piece - upload(mean)) / upload(unit))
        spread = np.sqrt((gaps * gaps).sum(axis=0).get() / filled) * unit
    return Moments(filled.astype(np.float64), mean, np.where(high > low, spread, 0), low, high)
