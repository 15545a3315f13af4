"""Gram matrices and leverages of the rows of a CSR matrix, in time that follows its non-zeros."""

import copy
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np

from gpuvol.cpu_kernels.dense import HostMatrix, Kernels
from gpuvol.cpu_kernels.row_source import Job
from gpuvol.cpu_kernels.simd import prefetch
from gpuvol.linalg.factorizations import EPSILON, factor_for_stored_rows, squared_norms
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.memory import block_rows

_MAX_CANCELLATION = 1e6  # A sum may lose six of its sixteen digits before it is done another way.
_MAX_SAFE_SCALE = 1e40  # Products of several such scales, or of their inverses, stay in range.
_TRANSPOSED_ROWS = 8  # This many float64 values fill one cache line.
_LOOKAHEAD = 8  # The kernels prefetch this many rows ahead, to hide the latency of memory.

_MIN_WORK_PER_PIECE = 1 << 25  # This many multiply-adds take some milliseconds.
_VALUES_PER_PRODUCT = 1 << 17  # A dense product of this size takes 1 MiB, and stays in the cache.

CsrArrays: TypeAlias = tuple[Any, Any, Floats]  # indptr, indices and data


def row_work(entries_per_row: float) -> int:
    """Return a row's cost, which goes with its pairs of entries, scattered over the result."""
    return int(8 * (entries_per_row + 6) ** 2)


def rows_per_piece(work_per_row: int, n_columns: int) -> int:
    """Each piece also costs a few sweeps of a d × d matrix, which its rows must outweigh."""
    return max(_MIN_WORK_PER_PIECE, 256 * n_columns**2) // work_per_row + 1


def extreme_scales(multiplier: Floats) -> Floats:
    """Return the peak of each row of a basis or factor if that is extreme, and otherwise 1."""
    peaks = np.abs(multiplier).max(axis=1, initial=0)
    is_huge = peaks > _MAX_SAFE_SCALE
    is_tiny = (peaks > 0) & (peaks < 1 / _MAX_SAFE_SCALE)
    return np.where(is_huge | is_tiny, peaks, 1.0)


class SparseMatrix(HostMatrix):
    """A SciPy CSR matrix. Its entries may be unsorted or repeated, and are left as they are."""

    has_cheap_bounds = True
    gains_by_float32 = False

    def __init__(self, matrix: Any) -> None:
        data = np.ascontiguousarray(matrix.data, dtype=np.float64)
        self.csr = type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        self.shape = matrix.shape
        n_rows, n_columns = matrix.shape
        self.row_work = row_work(matrix.nnz / max(n_rows, 1))
        self._rows_per_piece = rows_per_piece(self.row_work, n_columns)

    def take(self, rows: Positions) -> Floats:
        return self.csr[rows].toarray()

    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        return _cross_gram(self.csr, np.arange(self.shape[0]), vectors)

    def _kernels(self, job: Job) -> Kernels:
        """Prepare the kernels, on a rescaled copy if some columns have extreme scales.

        The kernels multiply entries by each other before they apply the basis, which could
        overflow. So the extreme scales move from the basis, or the factor, into the entries.
        """
        basis, factor = job.basis, job.factor
        multiplier = factor if basis is None else basis
        if multiplier is None:
            return SparseKernels(self.csr, basis, factor)
        scales = extreme_scales(multiplier)
        if np.all(scales == 1):
            return SparseKernels(self.csr, basis, factor)

        rescaled = self.csr.copy()
        with np.errstate(all="ignore"):
            rescaled.data *= scales[rescaled.indices]
        remaining_basis = np.diag(1 / scales) if basis is None else basis / scales[:, None]
        return SparseKernels(rescaled, remaining_basis, factor)


class SparseKernels:
    """`dense.Kernels` for a CSR matrix."""

    def __init__(self, csr: Any, basis: Floats | None, factor: Floats | None) -> None:
        self.order = csr.shape[1] if basis is None else basis.shape[1]
        self._read_from(csr)
        self._basis = basis
        self._factor = (
            None if factor is None else np.ascontiguousarray(factor_for_stored_rows(basis, factor))
        )
        # The copies that `over` makes share this, so that it is computed only once.
        self._metric_and_margins = cache(partial(_metric_and_margins, self._factor))

    def _read_from(self, csr: Any) -> None:
        self._csr = csr
        self._arrays: CsrArrays = (
            np.ascontiguousarray(csr.indptr),
            np.ascontiguousarray(csr.indices),
            np.ascontiguousarray(csr.data),
        )

    def over(self, csr: Any) -> "SparseKernels":
        """Return kernels that share this basis and factor, but read another matrix."""
        kernels = copy.copy(self)
        kernels._read_from(csr)
        return kernels

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        rows = positions_of(rows)
        n_columns = self._csr.shape[1]
        half = np.zeros((n_columns, n_columns))
        _add_half_gram(self._arrays, rows, half)
        with np.errstate(all="ignore"):
            gram = half
            _add_transpose(gram)
            if self._basis is not None:
                gram = self._gram_in_basis(gram, self._basis, rows)
        if self._factor is None:
            return gram, np.empty(0)
        return gram, self.bounds(rows)

    def _gram_in_basis(self, gram: Floats, basis: Floats, rows: Positions) -> Floats:
        """Return basisᵀ · gram · basis, redone from the rows in the columns where it cancels."""
        result = basis.T @ gram @ basis
        # Each diagonal entry could be this large if none of its terms cancelled.
        uncancelled = np.square(np.sqrt(gram.diagonal()) @ np.abs(basis))
        is_accurate = uncancelled <= _MAX_CANCELLATION * result.diagonal()
        redone = np.flatnonzero(~is_accurate)
        if not redone.size:
            return result

        cross_products, redone_gram = _cross_gram(self._csr, rows, basis[:, redone])
        result[:, redone] = basis.T @ cross_products
        result[redone] = result[:, redone].T
        result[np.ix_(redone, redone)] = redone_gram
        return result

    def leverages(self, rows: Rows) -> Floats:
        assert self._factor is not None
        rows = positions_of(rows)
        out = np.empty(len(rows))
        for span in spans(len(rows), _VALUES_PER_PRODUCT // self._factor.shape[1]):
            out[span] = squared_norms(self._csr[rows[span]] @ self._factor)
        return out

    def bounds(self, rows: Rows) -> Floats:
        metric, margins = self._metric_and_margins()
        out = np.empty(len(rows))
        _fill_bounds(self._arrays, positions_of(rows), metric, margins, out)
        return out


@np.errstate(all="ignore")
def _metric_and_margins(factor: Floats | None) -> tuple[Floats, Floats]:
    """Return M = factor · factorᵀ, and (d,) margins m: rounding moves xᵀMx by ≤ (Σ |xⱼ| mⱼ)²."""
    assert factor is not None
    metric = factor @ factor.T
    margins = (len(metric) + 4) * np.sqrt(EPSILON * metric.diagonal())
    return metric, margins


@np.errstate(all="ignore")
def _cross_gram(csr: Any, rows: Positions, vectors: Floats) -> tuple[Floats, Floats]:
    """Return XᵀY and YᵀY, for these rows X and Y = X · vectors."""
    width = vectors.shape[1]
    cross_products = np.zeros(vectors.shape)
    gram = np.zeros((width, width))
    for span in spans(len(rows), block_rows(width)):
        X = csr[rows[span]]
        Y = X @ vectors
        cross_products += X.T @ Y
        gram += Y.T @ Y
    return cross_products, gram


@compiled
def _prefetch_ahead(arrays: CsrArrays, rows: Positions, index: int) -> None:
    """Prefetch the entries of a row soon after ``rows[index]``, and the start of a later one.

    The two kernels below call this once for each row. A start is fetched earlier than its entries,
    because it is needed to find them.
    """
    starts, columns, values = arrays
    far_row = rows[min(index + 2 * _LOOKAHEAD, len(rows) - 1)]
    near_row = rows[min(index + _LOOKAHEAD, len(rows) - 1)]
    prefetch(np.int64(starts.ctypes.data) + starts.itemsize * far_row)
    near_start = np.int64(starts[near_row])
    prefetch(np.int64(columns.ctypes.data) + columns.itemsize * near_start)
    prefetch(np.int64(values.ctypes.data) + 8 * near_start)


@compiled
def _add_half_gram(arrays: CsrArrays, rows: Positions, half: Floats) -> None:
    """Add to `half` a (d, d) matrix H for which H + Hᵀ is the rows' Gram matrix.

    Each pair of a row's entries is visited once, in whichever order they are stored. One thread
    calls this for each piece of the rows, with its own `half`.
    """
    starts, columns, values = arrays
    for index in range(len(rows)):
        _prefetch_ahead(arrays, rows, index)
        first = starts[rows[index]]
        stop = starts[rows[index] + 1]
        for a in range(first, stop):
            line = half[columns[a]]
            value = values[a]
            line[columns[a]] += 0.5 * value * value
            for b in range(first, a):
                line[columns[b]] += value * values[b]


@compiled
def _add_transpose(matrix: Floats) -> None:
    """Add a square matrix's transpose to it, a few rows at a time so that it stays in the cache."""
    for top in range(0, len(matrix), _TRANSPOSED_ROWS):
        bottom = min(top + _TRANSPOSED_ROWS, len(matrix))
        for j in range(bottom):
            for i in range(max(top, j), bottom):
                matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@compiled
def _fill_bounds(
    arrays: CsrArrays, rows: Positions, metric: Floats, margins: Floats, out: Floats
) -> None:
    """Write xᵀ · metric · x + (Σ |xⱼ| marginsⱼ)² for each row x, which bounds its leverage.

    One thread calls this for each piece of the rows, with its own `out`.
    """
    starts, columns, values = arrays
    for index in range(len(rows)):
        _prefetch_ahead(arrays, rows, index)
        first = starts[rows[index]]
        stop = starts[rows[index] + 1]
        form = 0.0
        margin = 0.0
        for a in range(first, stop):
            line = metric[columns[a]]
            value = values[a]
            total = 0.5 * value * line[columns[a]]
            for b in range(first, a):
                total += values[b] * line[columns[b]]
            form += 2 * value * total
            margin += abs(value) * margins[columns[a]]
        out[index] = form + margin * margin
