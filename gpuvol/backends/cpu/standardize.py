"""Column moments of a host array, and its standardized rows as a copy or as a view."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.engine.matrix import Kernels, Matrix
from gpuvol.engine.simd import LANES
from gpuvol.engine.source import Source, load_row
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.moments import Moments, Scaling
from gpuvol.runtime.threads import parallel_for, parallel_map

_ENTRIES_PER_TASK = 1 << 19


def moments(matrix: Matrix) -> Moments:
    source, (n_rows, n_columns) = matrix.source, matrix.array.shape

    def of_piece(rows: slice) -> Moments:
        found = Moments.of_no_rows(n_columns)
        _fill_moments(source, rows.start, rows.stop, np.empty((2, n_columns + LANES)), found)
        return found

    pieces = spans(n_rows, _ENTRIES_PER_TASK // n_columns)
    parts = parallel_map(of_piece, pieces, work=8 * matrix.array.size)
    return reduce(Moments.merged, parts, Moments.of_no_rows(n_columns))


@compiled
def _fill_moments(source: Source, first: int, stop: int, work: Floats, found: Moments) -> None:
    filled, mean, spread, low, high = found
    x, unit = work[0], work[1]
    for row in range(first, stop):
        load_row(source, row, work, 0)
        for j in range(len(mean)):
            filled[j] += 1.0 if x[j] == x[j] else 0.0
            mean[j] += x[j] if x[j] == x[j] else 0.0
        for j in range(len(mean)):
            low[j] = x[j] if x[j] < low[j] else low[j]
            high[j] = x[j] if x[j] > high[j] else high[j]
    for j in range(len(mean)):
        mean[j] /= max(filled[j], 1.0)
        unit[j] = 1 / max(high[j] - low[j], 1e-300)  # so that no square overflows
    for row in range(stop - 1, first - 1, -1):  # the last rows are still in cache
        load_row(source, row, work, 0)
        for j in range(len(mean)):
            gap = (x[j] - mean[j]) * unit[j]
            spread[j] += gap * gap if x[j] == x[j] else 0.0
    for j in range(len(mean)):
        varies = high[j] > low[j]
        spread[j] = np.sqrt(spread[j] / filled[j]) / unit[j] if varies else 0.0


def standardized(matrix: Matrix, rows: Positions, scaling: Scaling) -> Floats:
    source, out = matrix.source, np.empty((len(rows), 1 + len(scaling.columns)))
    inverse = scaling._replace(scales=1 / scaling.scales)

    def fill(span: slice) -> None:
        _fill_scaled(
            source, rows[span], inverse, np.empty((1, source.n_columns + LANES)), out[span]
        )

    parallel_for(fill, spans(len(rows), _ENTRIES_PER_TASK // source.n_columns), work=8 * out.size)
    return out


@compiled
def _fill_scaled(source: Source, rows: Positions, by: Scaling, work: Floats, out: Floats) -> None:
    columns, means, factors = by
    x = work[0]
    for line in range(len(rows)):
        load_row(source, rows[line], work, 0)
        if len(columns) < source.n_columns:
            for j in range(len(columns)):  # they are in order, so this can be done in place
                x[j] = x[columns[j]]
        out[line, 0] = 1.0
        for j in range(len(columns)):
            out[line, 1 + j] = (x[j] - means[j]) * factors[j] if x[j] == x[j] else 0.0


class MatrixView(Matrix):
    """Some rows of a matrix, standardized or not, which are made only as a kernel comes to them."""

    def __init__(self, matrix: Matrix, rows: Positions | None, scaling: Scaling | None) -> None:
        self._matrix, self._kept, self._scaling = matrix, rows, scaling
        width = 1 + len(scaling.columns) if scaling else matrix.shape[1]
        super().__init__(np.empty((0, width)))
        self.shape = (matrix.shape[0] if rows is None else len(rows), width)

    def _stored(self, rows: Rows) -> Positions:
        return positions_of(rows) if self._kept is None else self._kept[positions_of(rows)]

    def narrowed(self, rows: Positions | None, scaling: Scaling | None) -> "MatrixView":
        assert not (scaling and self._scaling)
        kept = self._kept if rows is None else self._stored(rows)
        return MatrixView(self._matrix, kept, scaling or self._scaling)

    def read(self, rows: Rows) -> NDArray[Any]:
        if self._scaling:
            return standardized(self._matrix, self._stored(rows), self._scaling)
        return self._matrix.take(self._stored(rows))

    take = read

    def _kernels(self, basis: Floats | None, factor: Floats | None, n_to_bound: int) -> Kernels:
        return _ViewKernels(self, super()._kernels(basis, factor, n_to_bound))


class _ViewKernels:
    def __init__(self, view: MatrixView, kernels: Any) -> None:
        self._view, self._kernels, self.order = view, kernels, kernels.order

    def _over(self, rows: Rows) -> Kernels:
        return self._kernels.over(self._view.read(rows))

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        return self._over(rows).gram_and_bounds(range(len(rows)))

    def leverages(self, rows: Rows) -> Floats:
        return self._over(rows).leverages(range(len(rows)))

    def bounds(self, rows: Rows) -> Floats:
        return self._over(rows).bounds(range(len(rows)))
