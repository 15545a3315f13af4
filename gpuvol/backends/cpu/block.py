"""A block of rows in host memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu import standardize
from gpuvol.backends.cpu.batches import CpuBatches
from gpuvol.backends.cpu.envelope import gram_and_envelope
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.engine.matrix import Matrix, Rowwise
from gpuvol.engine.regvol_kernels import CpuRemovals
from gpuvol.host.algebra import HOST
from gpuvol.protocol import Algebra, Envelope
from gpuvol.runtime.arrays import Floats, Mask, Positions, spans
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.memory import block_rows
from gpuvol.runtime.moments import Moments, Projection, Scaling
from gpuvol.runtime.threads import parallel_for


class HostWeights:
    def __init__(self, weights: Floats) -> None:
        self._weights, self._running = weights, weights.cumsum()
        self.total = float(self._running[-1:].sum())

    def at(self, points: Floats) -> tuple[Positions, Floats]:
        rows = self._running.searchsorted(points, side="right")
        return rows, self._weights[rows]


class HostBlock(ABC):
    """What dense and sparse blocks share."""

    algebra: Algebra = HOST

    def __init__(self, matrix: Rowwise, start: int) -> None:
        self._rows, self.start, self.shape = matrix, start, matrix.shape

    def take(self, rows: Positions) -> Floats:
        return self._rows.take(rows)

    def fetch(self, rows: Positions, basis: Floats | None) -> Floats:
        return self.take(rows) if basis is None else HOST.product(self.take(rows), basis)

    def gram(self, basis: Floats | None) -> Floats:
        return self._rows.grams([range(self.shape[0])], basis)[0]

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        return self._rows.leverages(range(self.shape[0]) if rows is None else rows, factor)

    def weights(self, factor: Floats, *, exact: bool) -> HostWeights:
        find = self._rows.leverages if exact else self._rows.bounds
        return HostWeights(find(range(self.shape[0]), factor))

    def batches(self, clocks: Clocks, edges: Floats) -> CpuBatches:
        return CpuBatches(self._rows, self.start, clocks, edges)

    @abstractmethod
    def times(self, matrix: Floats) -> Floats: ...

    def projected(self, projection: Projection) -> "CpuBlock":
        values = self.times(projection.matrix)
        values += projection.offset
        return CpuBlock(values, self.start)


class CpuBlock(HostBlock):
    def __init__(self, array: NDArray[Any], start: int = 0) -> None:
        self.matrix = Matrix(array)
        super().__init__(self.matrix, start)

    def on_host(self) -> NDArray[Any]:
        return self.matrix.array

    def column_peaks(self) -> Floats:
        extremes = [self.matrix.array.min(axis=0), self.matrix.array.max(axis=0)]
        return np.abs(np.array(extremes, dtype=np.float64)).max(axis=0)

    def moments(self) -> Moments:
        return standardize.moments(self.matrix)

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> "CpuBlock":
        if scaling:
            return CpuBlock(standardize.standardized(self.matrix, rows, scaling), start)
        return CpuBlock(self.matrix.array[rows], start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "CpuView":
        return CpuView(standardize.MatrixView(self.matrix, rows, scaling))

    def times(self, matrix: Floats) -> Floats:
        array, out = self.matrix.array, np.empty((self.shape[0], *matrix.shape[1:]))

        def fill(rows: slice) -> None:  # in pieces, or NumPy would convert all of X at once
            with np.errstate(all="ignore"):
                np.matmul(array[rows], matrix, out=out[rows])

        parallel_for(fill, spans(len(out), (1 << 19) // self.shape[1]), work=len(out) * matrix.size)
        return out

    def gram_and_envelope(self) -> tuple[Floats, Envelope] | None:
        return gram_and_envelope(self.matrix)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CpuRemovals:
        return CpuRemovals(self.matrix, alive, keys, basis)


class CpuView(HostBlock):
    """What has no kernel of its own goes through copies of a few rows."""

    def __init__(self, rows: standardize.MatrixView) -> None:
        self._view = rows
        super().__init__(rows, 0)

    def _pieces(self) -> Iterator[CpuBlock]:
        every = range(self.shape[0])
        for span in spans(len(every), block_rows(self.shape[1])):
            yield CpuBlock(self._view.read(every[span]))

    def on_host(self) -> NDArray[Any]:
        require_room_for_copy(self.shape)
        return self._view.read(range(self.shape[0]))

    def column_peaks(self) -> Floats:
        return np.max([piece.column_peaks() for piece in self._pieces()], axis=0)

    def moments(self) -> Moments:
        return reduce(Moments.merged, (piece.moments() for piece in self._pieces()))

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> CpuBlock:
        return CpuBlock(self._view.narrowed(rows, scaling).read(range(len(rows))), start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "CpuView":
        return CpuView(self._view.narrowed(rows, scaling))

    def times(self, matrix: Floats) -> Floats:
        return np.concatenate([piece.times(matrix) for piece in self._pieces()])

    def gram_and_envelope(self) -> None:
        return None

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CpuRemovals:
        return CpuBlock(self.on_host()).removals(alive, keys, basis)
