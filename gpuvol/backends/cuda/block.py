"""`gpuvol.protocol.Block` and `Weights` for rows in GPU memory. The protocol describes each method.

Our kernels read X as it is stored, and cuBLAS gets a float64 piece of it at a time. Where either
could serve, `products` chooses.
"""

from dataclasses import replace
from math import ceil
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import batches, launch, products
from gpuvol.backends.cuda.algebra import CudaAlgebra
from gpuvol.backends.cuda.batches import CudaBatches, single_factors
from gpuvol.backends.cuda.device import (
    current_device,
    float64_pieces,
    guard_for,
    on_device,
    storage_type,
    to_device,
    to_host,
)
from gpuvol.backends.cuda.launch import CacheGuard, DeviceArray, Matrix, upload
from gpuvol.backends.cuda.removals import CudaRemovals
from gpuvol.backends.cuda.sources import THREADS
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.linalg.moments import Moments, Projection, Scaling
from gpuvol.linalg.row_math import RowMath
from gpuvol.protocol import Algebra, RowFunction
from gpuvol.runtime.arrays import Floats, Mask, Positions

_COPIES_FOR_ROW_FUNCTIONS = 8  # A prediction holds at most so many of its widest temporary.


class CudaBlock:
    """A `Block` on one GPU.

    `array` is a `Matrix`, a CuPy array or a host array. A host array is uploaded to `device`, or
    else to the current one. The blocks of a pool may share a `cache_guard`. Otherwise an array that
    is not CuPy's gets one of its own.
    """

    def __init__(
        self,
        array: Any,
        start: int = 0,
        *,
        device: int | None = None,
        cache_guard: CacheGuard | None = None,
    ) -> None:
        self.X = array if isinstance(array, Matrix) else _as_matrix(array, device, cache_guard)
        self.start = start
        self.shape: tuple[int, int] = (len(self.X), self.X.n_columns)
        self.device = self.X.device
        self.algebra: Algebra = CudaAlgebra(self.device)
        self.gains_by_float32 = self.X.n_columns >= batches.SINGLE_FROM

    # These methods read rows.

    def take(self, rows: Positions) -> Floats:
        out = np.empty((len(rows), self.shape[1]))
        with on_device(self.device):
            for span, piece in float64_pieces(self.X, rows=upload(rows)):
                out[span] = piece.get()
        return out

    def fetch(self, rows: Positions, basis: Floats | None) -> DeviceArray:
        with on_device(self.device):
            values = launch.gather(self.X, upload(rows))
            return values if basis is None else values @ upload(basis)

    def on_host(self) -> NDArray[Any]:
        require_room_for_copy(self.shape)
        if self.X.is_as_stored:
            return to_host(self.X.array)
        return self.take(np.arange(self.shape[0]))

    # These methods make other blocks.

    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> "CudaBlock":
        """Return a view, because the kernels can read one as they would a copy."""
        return self.view(rows, scaling, start)

    def view(self, rows: Positions | None, scaling: Scaling | None, start: int = 0) -> "CudaBlock":
        X = self.X
        with on_device(self.device):
            if rows is not None:
                stored_rows = upload(rows) if X.kept is None else X.kept[upload(rows)]
                X = replace(X, kept=stored_rows)
            if scaling is not None:
                assert X.scaling is None
                table = np.column_stack([scaling.columns, scaling.means, 1 / scaling.scales])
                X = replace(X, scaling=upload(table))
        return CudaBlock(X, start)

    def projected(self, projection: Projection) -> "CudaBlock":
        with on_device(self.device):
            matrix = upload(projection.matrix)
            offset = upload(projection.offset)
            out = cupy.zeros((self.shape[0], len(offset)), dtype=np.float64)
            for span, piece in float64_pieces(self.X, basis=matrix):
                out_rows = out[span]
                out_rows += piece + offset
            return CudaBlock(out, self.start, cache_guard=self.X.cache_guard)

    # These methods compute from all rows.

    def column_peaks(self, columns: Positions) -> Floats:
        moments = self.moments()
        has_nan = moments.n_filled < self.shape[0]
        return np.where(has_nan, np.nan, np.maximum(moments.high, -moments.low))[columns]

    def moments(self) -> Moments:
        with on_device(self.device):
            fields_by_column = launch.moments(self.X).get()
        return Moments(*fields_by_column.T.copy())

    def times(self, matrix: Floats) -> Floats:
        out = np.empty((self.shape[0], *matrix.shape[1:]))
        with on_device(self.device):
            for span, piece in float64_pieces(self.X, basis=upload(matrix)):
                out[span] = piece.get()
        return out

    def map_rows(self, function: RowFunction, scaling: Scaling | None) -> Floats:
        X = self.view(None, scaling).X
        copies = _COPIES_FOR_ROW_FUNCTIONS * ceil(function.width / X.n_columns)
        math = RowMath(cupy)
        with on_device(self.device):
            function = math.put(function)
            results = [function(piece, math) for _, piece in float64_pieces(X, copies=copies)]
            if not results:  # A block with no rows, such as a filtered Dask chunk, has no pieces.
                results = [function(cupy.empty((0, X.n_columns), dtype=np.float64), math)]
            return cupy.concatenate(results, axis=0).get()

    def gram(self, basis: Floats | None, *, in_float32: bool = False) -> Floats:
        order = self.shape[1] if basis is None else basis.shape[1]
        with on_device(self.device):
            gram = cupy.zeros((order, order), dtype=np.float64)
            if basis is None:
                products.add_gram(self.X, gram, in_float32=in_float32)
            else:
                for _, piece in float64_pieces(self.X, basis=upload(basis)):
                    products.add_gram(Matrix(piece), gram)
            return gram.get()

    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        width = vectors.shape[1]
        with on_device(self.device):
            device_vectors = upload(vectors)
            with_rows = cupy.zeros(vectors.shape, dtype=np.float64)
            with_each_other = cupy.zeros((width, width), dtype=np.float64)
            for _, piece in float64_pieces(self.X, copies=2):
                dots = piece @ device_vectors
                with_rows += piece.T @ dots
                with_each_other += dots.T @ dots
            return with_rows.get(), with_each_other.get()

    def gram_and_envelope(self, *, in_float32: bool) -> None:
        return None

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        with on_device(self.device):
            X = self.view(rows, scaling=None).X
            return products.leverages(X, factor[np.newaxis]).get()[0]

    # These methods make a sampler's working state.

    def weights(self, factor: Floats, bound: Bound | None) -> "CudaWeights":
        """Bound by the full factor. A narrow one would wait for an eigendecomposition."""
        factors = factor[np.newaxis]
        singles = [] if bound is None else single_factors(self.X, factors)
        with on_device(self.device):
            if singles:
                one_run = np.array([0, len(self.X)])
                weights = launch.bounds(self.X, None, one_run, singles)
            else:
                weights = products.leverages(self.X, factors)[0]
            return CudaWeights(weights, self.X.cache_guard)

    def batches(self, clocks: Clocks, edges: Floats, *, in_float32: bool = False) -> CudaBatches:
        return CudaBatches(self.X, self.start, clocks, edges, in_float32=in_float32)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CudaRemovals:
        return CudaRemovals(self.X, alive, keys, basis)


class CudaWeights:
    """`Weights` that stay on the GPU. Only the total of each tile of them comes to the host."""

    def __init__(self, weights: DeviceArray, cache_guard: CacheGuard | None) -> None:
        self._weights = weights
        # With no axis, CuPy's running sums vary from run to run. So they are taken within each
        # tile, and the host adds up the tiles.
        padding = cupy.zeros(-len(weights) % THREADS, dtype=np.float64)
        tiles = cupy.concatenate([weights, padding], axis=0).reshape((-1, THREADS))
        running_in_tile = tiles.cumsum(axis=1)
        tile_totals = running_in_tile[:, -1].get()
        tile_edges = np.append(0.0, tile_totals.cumsum())
        tile_starts = upload(tile_edges[:-1, np.newaxis])
        self._running = (running_in_tile + tile_starts).reshape((-1,))
        self.total = float(tile_edges[-1])
        self._cache_guard = cache_guard  # As in `Matrix`, this comes after the arrays.

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        with on_device(self._weights.device.id):
            rows = cupy.searchsorted(self._running, upload(points), side="right").get()
            rows = np.minimum(rows, len(self._weights) - 1)  # Rounding may pass the last row.
            return rows, self._weights[upload(rows)].get()


def _as_matrix(array: Any, device: int | None, cache_guard: CacheGuard | None) -> Matrix:
    """Put an array on a device if it is on none, in a type that the kernels read."""
    is_on_device = isinstance(array, cupy.ndarray)
    if is_on_device:
        device = int(array.device.id)
    elif device is None:
        device = current_device()
    cache_guard = cache_guard or guard_for(array, device)

    holds_bytes = array.dtype.itemsize == 1
    dtype = storage_type(array.dtype)
    if not is_on_device:
        array = to_device(np.asarray(array, dtype=dtype), device)
    if array.dtype != dtype:
        with on_device(device):
            array = array.astype(dtype)
    return Matrix(array, holds_bytes=holds_bytes, cache_guard=cache_guard)
