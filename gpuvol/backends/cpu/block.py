"""A block of rows in host memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu import standardize
from gpuvol.backends.cpu.batches import CpuBatches
from gpuvol.backends.cpu.envelope import gram_and_envelope
from gpuvol.host.matrix import Matrix
from gpuvol.host.removals import CpuRemovals
from gpuvol.protocol import Envelope
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.moments import Moments, Scaling


class CpuBlock:
    def __init__(self, array: NDArray[Any], start: int = 0) -> None:
        self.matrix = Matrix(array)
        self.start = start
        self.shape: tuple[int, int] = array.shape

    def take(self, rows: Positions) -> Floats:
        return self.matrix.take(rows)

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

    def times(self, matrix: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.matrix.array @ matrix

    def gram(self, basis: Floats | None) -> Floats:
        return self.matrix.grams([range(self.shape[0])], basis)[0]

    def gram_and_envelope(self) -> tuple[Floats, Envelope] | None:
        return gram_and_envelope(self.matrix)

    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        return self.matrix.leverages(range(self.shape[0]) if rows is None else rows, factor)

    def batches(self, clocks: Clocks, edges: Floats) -> CpuBatches:
        return CpuBatches(self.matrix, self.start, clocks, edges)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> CpuRemovals:
        return CpuRemovals(self.matrix, alive, keys, basis)
