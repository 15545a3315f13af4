"""`gpuvol.protocol.Block` for a SciPy CSR matrix, which stays sparse."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from gpuvol.backends.cpu.block import CpuBlock, HostBlock
from gpuvol.backends.readers import NEVER_DENSE
from gpuvol.cpu_kernels.sparse import SparseMatrix
from gpuvol.linalg.moments import Moments, Scaling
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Mask, Positions

_MAX_DENSITY = 0.15  # Beyond this share of non-zeros, BLAS on dense blocks is faster.
_FEW_ENTRIES_PER_ROW = 4  # Rows with so few non-zeros count as sparse, however narrow X is.


def is_sparse_enough(matrix: Any) -> bool:
    """Decide whether the sparse kernels beat making the matrix dense a block at a time."""
    n_rows, n_columns = matrix.shape
    max_entries_per_row = max(_MAX_DENSITY * n_columns, _FEW_ENTRIES_PER_ROW)
    return bool(matrix.nnz <= n_rows * max_entries_per_row)


class SparseBlock(HostBlock):
    """Sparse rows. The methods that would need all of them dense raise an error."""

    def __init__(self, matrix: Any, start: int = 0) -> None:
        sparse_matrix = SparseMatrix(matrix.tocsr())
        self._csr = sparse_matrix.csr
        super().__init__(sparse_matrix, start)

    def on_host(self) -> NoReturn:
        raise ValueError(NEVER_DENSE)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> NoReturn:
        raise ValueError(NEVER_DENSE)

    def gram_and_envelope(self, *, in_float32: bool) -> None:
        return None

    def column_peaks(self, columns: Positions) -> Floats:
        peaks = np.zeros(self.shape[1])
        with np.errstate(invalid="ignore"):
            np.maximum.at(peaks, self._csr.indices, np.abs(self._csr.data))
        return peaks[columns]

    def moments(self) -> Moments:
        """Merge the moments of the stored entries with those of the implicit zeros."""
        n_rows, n_columns = self.shape
        csr = self._csr
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        n_zeros = n_rows - np.bincount(csr.indices, minlength=n_columns)
        return _moments_of_stored_entries(csr).merged(_moments_of_zeros(n_zeros))

    def copy_rows(self, rows: Positions, start: int, scaling: Scaling | None) -> Block:
        """Copy rows to a sparse block, or to a dense one if centring would fill in the zeros."""
        if scaling is None:
            return SparseBlock(self._csr[rows], start)
        if scaling.means.any():
            dense_block = CpuBlock(self.take(rows))
            return dense_block.copy_rows(np.arange(len(rows)), start, scaling)
        selected = self._csr[rows][:, scaling.columns]
        scaled = selected @ scipy.sparse.diags_array(1 / scaling.scales)
        scaled.data[np.isnan(scaled.data)] = 0  # A `Scaling` turns NaN into 0.
        ones = scipy.sparse.csr_array(np.ones((len(rows), 1)))
        return SparseBlock(scipy.sparse.hstack([ones, scaled], format="csr"), start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> Block:
        """Return a copy, since the sparse kernels cannot read a view."""
        if rows is None:
            rows = np.arange(self.shape[0])
        return self.copy_rows(rows, 0, scaling)

    def times(self, matrix: Floats) -> Floats:
        return self._csr @ matrix


def _moments_of_stored_entries(csr: Any) -> Moments:
    """Compute each column's moments over the entries that are stored and are not NaN."""
    n_columns = csr.shape[1]
    is_number = ~np.isnan(csr.data)
    columns = csr.indices[is_number]
    values = csr.data[is_number]

    counts = np.bincount(columns, minlength=n_columns).astype(np.float64)
    low = np.full(n_columns, np.inf)
    high = np.full(n_columns, -np.inf)
    np.minimum.at(low, columns, values)
    np.maximum.at(high, columns, values)

    def column_means(terms: Floats) -> Floats:
        return np.bincount(columns, weights=terms, minlength=n_columns) / np.maximum(counts, 1)

    with np.errstate(all="ignore"):
        mean = column_means(values)
        # Deviations are measured in units of the column's range, so that no square overflows.
        unit = np.where(high > low, high - low, 1.0)
        deviations = (values - mean[columns]) / unit[columns]
        spread = unit * np.sqrt(column_means(np.square(deviations)))
    return Moments(n_filled=counts, mean=mean, spread=spread, low=low, high=high)


def _moments_of_zeros(n_zeros: Positions) -> Moments:
    """Return the moments of columns that hold so many zeros each, and nothing else."""
    zeros = np.zeros(len(n_zeros))
    low = np.where(n_zeros > 0, 0, np.inf)
    return Moments(
        n_filled=n_zeros.astype(np.float64), mean=zeros, spread=zeros, low=low, high=-low
    )
