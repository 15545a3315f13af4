"""Dense arrays that are mostly zeros, such as molecular fingerprints, go to the sparse kernels.

Each piece of rows is compressed when a pass comes to it, so no sparse copy of X is kept.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels import sparse
from gpuvol.cpu_kernels.dense import DenseMatrix, Kernels, KernelsOverCopies
from gpuvol.cpu_kernels.row_source import Job, Source, load_row, prefetch_row
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of
from gpuvol.runtime.jit import compiled

_SAMPLED_ROWS = 64  # The share of zeros is estimated from this many rows.
_WORK_PER_ENTRY = 16  # Looking at an entry costs about this many multiply-adds.
_MIN_GAIN = 3  # The dense kernels may run in float32, and never wait for scattered memory.
_LOOKAHEAD = 2  # Wide rows take long to load, so prefetching this many ahead is enough.


def matrix_of(array: NDArray[Any]) -> DenseMatrix:
    """Return the kind of matrix whose passes over this array should be the quickest."""
    matrix = DenseMatrix(array)
    if not matrix.is_wide or not len(array):
        return matrix
    sample = matrix.array[:: max(len(array) // _SAMPLED_ROWS, 1)]
    mostly_zero = MostlyZeroMatrix(matrix.array, np.count_nonzero(sample) / len(sample))
    return mostly_zero if _MIN_GAIN * mostly_zero.row_work < matrix.row_work else matrix


class MostlyZeroMatrix(DenseMatrix):
    """A dense array with about `entries_per_row` non-zeros in a row."""

    def __init__(self, array: NDArray[Any], entries_per_row: float) -> None:
        super().__init__(array)
        n_columns = array.shape[1]
        self._entries_per_row = entries_per_row
        self.gains_by_float32 = False
        self.row_work = sparse.row_work(entries_per_row) + _WORK_PER_ENTRY * n_columns
        self._rows_per_piece = sparse.rows_per_piece(self.row_work, n_columns)

    def _kernels(self, job: Job) -> Kernels:
        is_extreme = job.factor is not None and np.any(sparse.extreme_scales(job.factor) != 1)
        if job.basis is not None or is_extreme:
            return super()._kernels(job)
        kernels = sparse.SparseKernels(self._compressed(range(0)), None, job.factor)
        return KernelsOverCopies(kernels, self._compressed)

    def _compressed(self, rows: Rows) -> Any:
        """Copy some rows to a CSR matrix."""
        import scipy.sparse  # This is slow to import, and most draws never need it.

        rows = positions_of(rows)
        n_columns = self.shape[1]
        line = np.empty((1, n_columns + LANES))
        starts = np.zeros(len(rows) + 1, dtype=np.int64)
        capacity = int(2 * self._entries_per_row * len(rows)) + n_columns
        while True:
            columns = np.empty(capacity, dtype=np.int64)
            values = np.empty(capacity)
            if _compress(self.source, rows, line, starts, columns, values):
                break
            capacity *= 4
        n_entries = starts[-1]
        arrays = (values[:n_entries], columns[:n_entries], starts)
        return scipy.sparse.csr_array(arrays, shape=(len(rows), n_columns))


@compiled
def _compress(
    source: Source,
    rows: Positions,
    line: Floats,
    starts: Positions,
    columns: Positions,
    values: Floats,
) -> bool:
    """Fill the three arrays of a CSR matrix, and say whether they had room. NaN is not zero.

    Each thread calls this with its own rows and buffers.
    """
    n_entries = np.int64(0)
    for index in range(len(rows)):
        if n_entries + source.n_columns > len(values):
            return False
        prefetch_row(source, rows[min(index + _LOOKAHEAD, len(rows) - 1)])
        load_row(source, rows[index], line, 0)
        # Every column is written, and the next overwrites it if it was zero. That needs no branch.
        row_columns = columns[n_entries:]
        count = np.uint64(0)
        for column in range(source.n_columns):
            row_columns[count] = column
            count += np.uint64(line[0, column] != 0)
        for entry in range(count):
            values[n_entries + entry] = line[0, row_columns[entry]]
        n_entries += np.int64(count)
        starts[index + 1] = n_entries
    return True
