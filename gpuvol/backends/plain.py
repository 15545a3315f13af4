"""`gpuvol.protocol.Block` in plain NumPy: the protocol's methods as formulas, with no tuning.

Read this before the other backends, which are tested against it. It serves the problems that
`runtime.sizes` calls small, which then need no compiled kernel.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cpu.map_rows import map_rows
from gpuvol.backends.cpu.weights import HostWeights
from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.cpu_kernels.plain import PlainMatrix, PlainRemovals, in_basis
from gpuvol.linalg.factorizations import factor_for_stored_rows, inverse_root, squared_norms
from gpuvol.linalg.float32_bounds import Bound
from gpuvol.linalg.host_algebra import HOST
from gpuvol.linalg.moments import Moments, Projection, Scaling
from gpuvol.protocol import Algebra, Removals, RowFunction
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.progress import ProgressCallback, rows_read
from gpuvol.runtime.sizes import is_small


class PlainBlock:
    """A dense host array. Overflow and NaN raise no warning, for callers look for them."""

    algebra: Algebra = HOST
    gains_by_float32 = False

    def __init__(self, array: NDArray[Any], start: int = 0) -> None:
        self._stored = array
        self.start = start
        self.shape = array.shape

    @property
    def _X(self) -> Floats:
        """All rows as C-ordered float64, so that dtype and layout cannot change a result."""
        return np.ascontiguousarray(self._stored, dtype=np.float64)

    def take(self, rows: Positions) -> Floats:
        return np.ascontiguousarray(self._stored[rows], dtype=np.float64)

    @np.errstate(all="ignore")
    def fetch(self, rows: Positions, basis: Floats | None) -> Floats:
        return in_basis(self.take(rows), basis)

    def on_host(self) -> NDArray[Any]:
        return self._stored

    @np.errstate(all="ignore")
    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> "PlainBlock":
        values = self.take(rows)
        return PlainBlock(scaling.applied(values) if scaling else values, start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> "PlainBlock":
        """Return a copy, which costs little at this size."""
        if rows is None:
            rows = np.arange(self.shape[0])
        return self.copy_rows(rows, 0, scaling)

    @np.errstate(all="ignore")
    def projected(self, projection: Projection) -> "PlainBlock":
        if projection.is_float32_enough and self._stored.dtype == np.float32:
            values = np.ascontiguousarray(self._stored) @ projection.matrix.astype(np.float32)
            return PlainBlock(values + projection.offset.astype(np.float32), self.start)
        return PlainBlock(projection.applied(self._X), self.start)

    def column_peaks(self, columns: Positions) -> Floats:
        return np.abs(self._X[:, columns]).max(axis=0)

    @np.errstate(all="ignore")
    def moments(self) -> Moments:
        columns = np.ascontiguousarray(self._stored.T, dtype=np.float64)
        by_column = [Moments.of_column(column) for column in columns]
        return Moments(*np.concatenate(by_column, axis=1))

    @np.errstate(all="ignore")
    def times(self, matrix: Floats) -> Floats:
        return self._X @ matrix

    def map_rows(self, function: RowFunction, scaling: Scaling | None) -> Floats:
        return map_rows(self, function, scaling)

    @np.errstate(all="ignore")
    def gram(self, basis: Floats | None, *, in_float32: bool = False) -> Floats:
        rows = in_basis(self._X, basis)
        rows_read(len(rows))
        return rows.T @ rows

    @np.errstate(all="ignore")
    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        X = self._X
        Y = X @ vectors
        return X.T @ Y, Y.T @ Y

    def gram_and_envelope(self, *, in_float32: bool) -> None:
        return None

    @np.errstate(all="ignore")
    def leverages(self, factor: Floats, rows: Positions | None = None) -> Floats:
        values = self._X if rows is None else self.take(rows)
        rows_read(len(values))
        return squared_norms(values @ factor)

    def weights(self, factor: Floats, bound: Bound | None) -> HostWeights:
        return HostWeights(self.leverages(factor))

    def batches(self, clocks: Clocks, edges: Floats, *, in_float32: bool = False) -> "PlainBatches":
        return PlainBatches(self, clocks, edges)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> Removals:
        n_rows, n_columns = self.shape
        # RegVol reads every row at each of up to n steps, so that few of its problems are small.
        if is_small(n_rows**2, n_columns, len(keys)):
            return PlainRemovals(PlainMatrix(self._stored), alive, keys, basis)
        from gpuvol.backends.cpu.block import CpuBlock

        return CpuBlock(self._stored).removals(alive, keys, basis)


class PlainBatches:
    """`gpuvol.protocol.Batches` of a plain block."""

    def __init__(self, block: PlainBlock, clocks: Clocks, edges: Floats) -> None:
        self._block = block
        self._clocks = clocks
        self._n_batches = len(edges) - 1
        self._edges = edges
        self._levels = clocks.first_ticks(block.start, block.start + block.shape[0])

    def _rows_of(self, batches: range) -> Positions:
        low = self._edges[batches.start]
        high = self._edges[batches.stop]
        return np.flatnonzero((low <= self._levels) & (self._levels < high))

    def rows(self, batch: int) -> Positions:
        return self._rows_of(range(batch, batch + 1))

    def grams(self, batches: Sequence[int], basis: Floats | None) -> Floats:
        matrix = PlainMatrix(self._block.on_host())
        return matrix.grams([self.rows(batch) for batch in batches], basis)

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        suspects_by_stage = []
        for stage, factor in zip(stages, factors, strict=True):
            rows = self._rows_of(stage)
            odds = self._clocks.first_odds(self._block.start + rows)
            leverages = self._block.leverages(factor_for_stored_rows(basis, factor), rows)
            suspects_by_stage.append(rows[odds <= leverages])
        return np.concatenate(suspects_by_stage)

    @np.errstate(all="ignore")
    def sweep(
        self,
        stages: Sequence[range],
        basis: Floats | None,
        regularizer: Floats,
        report: ProgressCallback,
    ) -> tuple[Floats, Floats, Positions]:
        grams = self.grams(range(self._n_batches), basis)
        sums = np.cumsum([regularizer, *grams], axis=0)
        factors = np.array([inverse_root(sums[stage.start]) for stage in stages])
        suspects = self.suspects(stages, basis, factors)
        report(1 - self._edges[1])  # About this share of the rows is outside batch 0.
        return sums, factors[0], suspects
