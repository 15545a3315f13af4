"""A block of rows in a SciPy CSR matrix, which stays sparse."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from gpuvol.backends.cpu.block import CpuBlock, HostBlock
from gpuvol.backends.readers import NEVER_DENSE
from gpuvol.engine.sparse import SparseMatrix
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.moments import Moments, Scaling

_MOST_DENSITY = 0.15  # beyond this, BLAS on dense blocks is faster


def is_sparse_enough(matrix: Any) -> bool:
    return bool(matrix.nnz <= matrix.shape[0] * max(_MOST_DENSITY * matrix.shape[1], 4))


class SparseBlock(HostBlock):
    def __init__(self, matrix: Any, start: int = 0) -> None:
        rows = SparseMatrix(matrix.tocsr())
        self._csr = rows.csr
        super().__init__(rows, start)

    def on_host(self) -> NoReturn:
        raise ValueError(NEVER_DENSE)

    def removals(self, alive: Mask, keys: Positions, basis: Floats | None) -> NoReturn:
        raise ValueError(NEVER_DENSE)

    def gram_and_envelope(self) -> None:
        return None

    def column_peaks(self) -> Floats:
        peaks = np.zeros(self.shape[1])
        with np.errstate(invalid="ignore"):
            np.maximum.at(peaks, self._csr.indices, np.abs(self._csr.data))
        return peaks

    def moments(self) -> Moments:
        """Those of the stored entries, merged with those of the zeros."""
        csr, n_columns = self._csr, self.shape[1]
        if not csr.has_canonical_format:
            csr = csr.copy()
            csr.sum_duplicates()
        n_zeros = self.shape[0] - np.bincount(csr.indices, minlength=n_columns)
        filled = ~np.isnan(csr.data)
        columns, values = csr.indices[filled], csr.data[filled]
        count, mean, spread, low, high = found = Moments.of_no_rows(n_columns)
        np.minimum.at(low, columns, values)
        np.maximum.at(high, columns, values)
        count += np.bincount(columns, minlength=n_columns)
        with np.errstate(all="ignore"):
            mean += np.bincount(columns, values, n_columns) / np.maximum(count, 1)
            unit = np.where(high > low, high - low, 1.0)  # so that no square overflows
            squares = np.square((values - mean[columns]) / unit[columns])
            sums = np.bincount(columns, squares, n_columns)
            spread += unit * np.sqrt(sums / np.maximum(count, 1))
        edge, zero = np.where(n_zeros, 0, np.inf), np.zeros(n_columns)
        return found.merged(Moments(n_zeros.astype(np.float64), zero, zero, edge, -edge))

    def remade(self, rows: Positions, start: int, scaling: Scaling | None) -> Block:
        if scaling and scaling.means.any():
            return CpuBlock(self.take(rows)).remade(np.arange(len(rows)), start, scaling)
        csr = self._csr[rows]
        if scaling:
            scaled = csr[:, scaling.columns] @ scipy.sparse.diags_array(1 / scaling.scales)
            scaled.data[np.isnan(scaled.data)] = 0
            ones = scipy.sparse.csr_array(np.ones((len(rows), 1)))
            csr = scipy.sparse.hstack([ones, scaled], format="csr")
        return SparseBlock(csr, start)

    def view(self, rows: Positions | None, scaling: Scaling | None) -> Block:
        return self.remade(np.arange(self.shape[0]) if rows is None else rows, 0, scaling)

    def times(self, matrix: Floats) -> Floats:
        return self._csr @ matrix
