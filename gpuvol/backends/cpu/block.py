"""`gpuvol.protocol.Block` for rows in host memory. The protocol documents each method.

`HostBlock` has what all such blocks share. `CpuBlock` is a dense array, `CpuView` is a lazy
selection from one, and `SparseBlock` is in sparse.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu import standardize
from gpuvol.backends.cpu.batches import CpuBatches
from gpuvol.backends.cpu.envelope import gram_and_envelope
from gpuvol.backends.cpu.map_rows import map_rows
from gpuvol.backends.cpu.weights import HostWeights
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.cpu_kernels.dense import HostMatrix
from gpuvol.cpu_kernels.mostly_zero import matrix_of
from gpuvol.cpu_kernels.regvol import CpuRemovals
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.linalg.host_algebra import HOST
from gpuvol.linalg.moments import Moments, Projection, Scaling
from gpuvol.protocol import Algebra, Envelope, RowFunction
from gpuvol.runtime.arrays import CACHED_VALUES, Floats, Mask, Positions, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.threads import parallel_for, parallel_map

_ENTRIES_PER_TASK = 1 << 19  # One task multiplies this much of X, which is 4 MB in float64.
_WORK_PER_PEAK = 64  # The rough cost of reading one scattered entry, in multiply-adds.


class HostBlock(ABC):
    """The methods that need only a `HostMatrix`, whether it is dense, sparse or a view."""

    algebra: Algebra = HOST

    def __init__(self, matrix: HostMatrix, start: int) -> None:
        self._host_matrix = matrix
        self.start = start
        self.shape = matrix.shape
        self.gains_by_float32 = matrix.gains_by_float32

    @property
    def _all_rows(self) -> range:
        return range(self.shape[0])

    def take(self, rows: Positions) -> Floats:
        return self._host_matrix.take(rows)

    def fetch(self, rows: Positions, basis: Floats | None) -> Floats:
        values = self.take(rows)
        return values if basis is None else HOST.product(values, basis)

    def gram(self, basis: Floats | None, *, in_float32: bool = False) -> Floats:
        return self._host_matrix.grams([self._all_rows], basis, in_float32=in_float32)[0]

    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        return self._host_matrix.cross_gram(vectors)

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        return self._host_matrix.leverages(self._all_rows if rows is None else rows, factor)

    def weights(self, factor: Floats, bound: Bound | None) -> HostWeights:
        if bound is None:
            return HostWeights(self._host_matrix.leverages(self._all_rows, factor))
        return HostWeights(self._host_matrix.bounds(self._all_rows, bound))

    def batches(self, clocks: Clocks, edges: Floats, *, in_float32: bool = False) -> CpuBatches:
        return CpuBatches(self._host_matrix, self.start, clocks, edges, in_float32=in_float32)

    def map_rows(self: Any, function: RowFunction, scaling: Scaling | None) -> Floats:
        return map_rows(self, function, scaling)

    @abstractmethod
    def times(self, matrix: Floats) -> Floats: ...

    def projected(self, projection: Projection) -> "CpuBlock":
        values = self.times(projection.matrix)
        values += projection.offset
        return CpuBlock(values, self.start)


class CpuBlock(HostBlock):
    """A dense host array in any layout. Those of the usual dtypes are read in place."""

    def __init__(self, array: NDArray[Any], start: int = 0) -> None:
        self.matrix = matrix_of(array)
        super().__init__(self.matrix, start)

    def on_host(self) -> NDArray[Any]:
        return self.matrix.array

    def column_peaks(self, columns: Positions) -> Floats:
        def peaks_of_piece(span: slice) -> Floats:
            by_column = self.matrix.array[span].T[columns].astype(np.float64)
            return np.abs(by_column).max(axis=1)

        n_rows = self.shape[0]
        pieces = spans(n_rows, CACHED_VALUES // len(columns))
        work = _WORK_PER_PEAK * n_rows * len(columns)
        return reduce(np.maximum, parallel_map(peaks_of_piece, pieces, work=work))

    def moments(self) -> Moments:
        return standardize.moments(self.matrix)

    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> "CpuBlock":
        if scaling:
            return CpuBlock(standardize.standardized(self.matrix, rows, scaling), start)
        return CpuBlock(self.matrix.array[rows], start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "CpuView":
        return CpuView(standardize.MatrixView(self.matrix, rows, scaling))

    def times(self, matrix: Floats) -> Floats:
        return self._product(matrix.astype(np.float64, copy=False))

    def projected(self, projection: Projection) -> "CpuBlock":
        if not (projection.is_float32_enough and self.matrix.array.dtype == np.float32):
            return super().projected(projection)
        values = self._product(projection.matrix.astype(np.float32))
        values += projection.offset.astype(np.float32)
        return CpuBlock(values, self.start)

    def _product(self, matrix: NDArray[Any]) -> NDArray[Any]:
        """Multiply in the dtype of `matrix`, in pieces, or NumPy would convert all of X at once."""
        n_rows, n_columns = self.shape
        product = np.empty((n_rows, *matrix.shape[1:]), dtype=matrix.dtype)

        def multiply_piece(span: slice) -> None:
            with np.errstate(all="ignore"):
                np.matmul(self.matrix.array[span], matrix, out=product[span])

        pieces = spans(n_rows, _ENTRIES_PER_TASK // n_columns)
        parallel_for(multiply_piece, pieces, work=n_rows * matrix.size)
        return product

    def gram_and_envelope(self, *, in_float32: bool) -> tuple[Floats, Envelope] | None:
        return gram_and_envelope(self.matrix, in_float32=in_float32)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CpuRemovals:
        return CpuRemovals(self.matrix, alive, keys, basis)


class CpuView(HostBlock):
    """Some rows of a `CpuBlock`, perhaps standardized, that are made only when they are read.

    A method that has no kernel for views copies the rows to a `CpuBlock`, a piece at a time.
    """

    def __init__(self, view: standardize.MatrixView) -> None:
        self._view = view
        super().__init__(view, 0)

    def _copied_pieces(self) -> Iterator[CpuBlock]:
        n_rows, n_columns = self.shape
        for span in spans(n_rows, block_rows(n_columns)):
            yield CpuBlock(self._view.read(self._all_rows[span]))

    def on_host(self) -> NDArray[Any]:
        require_room_for_copy(self.shape)
        return self._view.read(self._all_rows)

    def column_peaks(self, columns: Positions) -> Floats:
        return np.max([piece.column_peaks(columns) for piece in self._copied_pieces()], axis=0)

    def moments(self) -> Moments:
        return reduce(Moments.merged, (piece.moments() for piece in self._copied_pieces()))

    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> CpuBlock:
        narrowed = self._view.narrowed(rows, scaling)
        return CpuBlock(narrowed.read(range(len(rows))), start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "CpuView":
        return CpuView(self._view.narrowed(rows, scaling))

    def times(self, matrix: Floats) -> Floats:
        return np.concatenate([piece.times(matrix) for piece in self._copied_pieces()])

    def gram_and_envelope(self, *, in_float32: bool) -> None:
        return None

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CpuRemovals:
        return CpuBlock(self.on_host()).removals(alive, keys, basis)
