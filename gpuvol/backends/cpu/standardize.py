"""Standardize the columns of a dense host array.

`moments` measures the columns. `standardized` applies a `Scaling` to a copy of some rows, and a
`MatrixView` applies it lazily, to the few rows that a kernel is about to read.

In the compiled functions, ``x[j] == x[j]`` says that x[j] is not NaN. Their inner loops use
conditional expressions in place of branches, so that they vectorize.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.dense import DenseMatrix, Kernels, KernelsOverCopies
from gpuvol.cpu_kernels.row_source import Job, Source, load_row
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.linalg.moments import Moments, Scaling
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.threads import parallel_for, parallel_map

_ENTRIES_PER_TASK = 1 << 19  # One task reads this much of X, which is 4 MB in float64.
_WORK_PER_ENTRY = 8  # The rough cost of an entry, in multiply-adds.
_SMALLEST_RANGE = 1e-300  # This keeps the reciprocal of a column's range finite.


def moments(matrix: DenseMatrix) -> Moments:
    """Compute the moments of each column, in parallel pieces that are merged in order."""
    n_rows, n_columns = matrix.array.shape
    source = matrix.source

    def moments_of_piece(span: slice) -> Moments:
        result = Moments.of_no_rows(n_columns)
        scratch = np.empty((2, n_columns + LANES))  # `load_row` may write past the row's end.
        _fill_moments(source, span.start, span.stop, scratch, result)
        return result

    pieces = spans(n_rows, _ENTRIES_PER_TASK // n_columns)
    results = parallel_map(moments_of_piece, pieces, work=_WORK_PER_ENTRY * matrix.array.size)
    return reduce(Moments.merged, results, Moments.of_no_rows(n_columns))


@compiled
def _fill_moments(source: Source, first: int, stop: int, scratch: Floats, result: Moments) -> None:
    """Turn `result` from the moments of no rows into those of the rows from `first` to `stop`."""
    counts, mean, spread, low, high = result
    n_columns = len(mean)
    x = scratch[0]
    inverse_range = scratch[1]

    # The first pass finds the counts, the means and the extremes.
    for row in range(first, stop):
        load_row(source, row, scratch, 0)
        for j in range(n_columns):
            counts[j] += 1.0 if x[j] == x[j] else 0.0
            mean[j] += x[j] if x[j] == x[j] else 0.0
        for j in range(n_columns):
            low[j] = x[j] if x[j] < low[j] else low[j]
            high[j] = x[j] if x[j] > high[j] else high[j]
    for j in range(n_columns):
        mean[j] /= max(counts[j], 1.0)
        inverse_range[j] = 1 / max(high[j] - low[j], _SMALLEST_RANGE)

    # The second sums the squared deviations, in units of the range so that none overflows.
    # It goes backwards, because the last rows are still in cache.
    for row in range(stop - 1, first - 1, -1):
        load_row(source, row, scratch, 0)
        for j in range(n_columns):
            deviation = (x[j] - mean[j]) * inverse_range[j]
            spread[j] += deviation * deviation if x[j] == x[j] else 0.0
    for j in range(n_columns):
        varies = high[j] > low[j]
        spread[j] = np.sqrt(spread[j] / counts[j]) / inverse_range[j] if varies else 0.0


def standardized(matrix: DenseMatrix, rows: Positions, scaling: Scaling) -> Floats:
    """Apply a scaling to k rows. The result is (k, 1 + len(scaling.columns)), with ones first."""
    source = matrix.source
    inverse_scales = 1 / scaling.scales
    out = np.empty((len(rows), 1 + len(scaling.columns)))

    def fill_piece(span: slice) -> None:
        scratch = np.empty((1, source.n_columns + LANES))
        _fill_standardized(
            source, rows[span], scaling.columns, scaling.means, inverse_scales, scratch, out[span]
        )

    pieces = spans(len(rows), _ENTRIES_PER_TASK // source.n_columns)
    parallel_for(fill_piece, pieces, work=_WORK_PER_ENTRY * out.size)
    return out


@compiled
def _fill_standardized(
    source: Source,
    rows: Positions,
    columns: Positions,
    means: Floats,
    inverse_scales: Floats,
    scratch: Floats,
    out: Floats,
) -> None:
    """Write each row x to `out` as 1 and then (x[columns] − means) / scales, with 0 for NaN."""
    x = scratch[0]
    for i in range(len(rows)):
        load_row(source, rows[i], scratch, 0)
        if len(columns) < source.n_columns:
            # The columns are in increasing order, so they can be moved left in place.
            for j in range(len(columns)):
                x[j] = x[columns[j]]
        out[i, 0] = 1.0
        for j in range(len(columns)):
            out[i, 1 + j] = (x[j] - means[j]) * inverse_scales[j] if x[j] == x[j] else 0.0


class MatrixView(DenseMatrix):
    """Some rows of a matrix, standardized or not, which are made only as a kernel comes to them.

    None for `rows` stands for all of them.
    """

    def __init__(
        self, matrix: DenseMatrix, rows: Positions | None, scaling: Scaling | None
    ) -> None:
        self._matrix = matrix
        self._selected_rows = rows
        self._scaling = scaling
        n_rows = matrix.shape[0] if rows is None else len(rows)
        n_columns = 1 + len(scaling.columns) if scaling else matrix.shape[1]
        # The base class chooses its kernels by the width alone, so an empty array will do.
        super().__init__(np.empty((0, n_columns)))
        self.shape = (n_rows, n_columns)

    def _stored_positions(self, rows: Rows) -> Positions:
        """Translate positions in this view to positions in the matrix beneath it."""
        positions = positions_of(rows)
        return positions if self._selected_rows is None else self._selected_rows[positions]

    def narrowed(self, rows: Positions | None, scaling: Scaling | None) -> "MatrixView":
        """Return a view of this view. At most one of the two may have a scaling."""
        assert not (scaling and self._scaling)
        selected_rows = self._selected_rows if rows is None else self._stored_positions(rows)
        return MatrixView(self._matrix, selected_rows, scaling or self._scaling)

    def read(self, rows: Rows) -> NDArray[Any]:
        """Make k rows of this view, as a float64 array of shape (k, n_columns)."""
        positions = self._stored_positions(rows)
        if self._scaling:
            return standardized(self._matrix, positions, self._scaling)
        return self._matrix.take(positions)

    take = read
    _consecutive_rows = read

    def _kernels(self, job: Job) -> Kernels:
        return KernelsOverCopies(super()._kernels(job), self.read)
