"""Gram matrices and leverages of the rows of a CSR matrix, in time that follows its non-zeros."""

from functools import cached_property
from typing import Any

import numpy as np

from gpuvol.engine.matrix import Kernels, Rowwise
from gpuvol.engine.simd import prefetch
from gpuvol.host.linalg import EPSILON, squared_norms, through
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.memory import block_rows

_MOST_CANCELLATION = 1e6
_SAFE = 1e40
_AHEAD = 8  # rows

Parts = tuple[Any, Any, Floats]  # CSR's indptr, indices and data


class SparseMatrix(Rowwise):
    """Its entries may be unsorted or repeated, and are left as they are."""

    has_cheap_bounds = True

    def __init__(self, matrix: Any) -> None:
        data = np.ascontiguousarray(matrix.data, dtype=np.float64)
        self.csr = type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)
        self.shape = matrix.shape
        self.row_work = int(8 * (matrix.nnz / max(matrix.shape[0], 1) + 6) ** 2)
        # Each piece also costs a few sweeps of a d × d matrix.
        self._piece = max(1 << 25, 256 * matrix.shape[1] ** 2) // self.row_work + 1

    def take(self, rows: Positions) -> Floats:
        return self.csr[rows].toarray()

    def _kernels(self, basis: Floats | None, factor: Floats | None, n_to_bound: int) -> Kernels:
        """Products of extreme entries overflow, so a basis's scales go into the entries first."""
        scales = factor if basis is None else basis
        peaks = np.ones(1) if scales is None else np.abs(scales).max(axis=1, initial=0)
        if not (extreme := (peaks > _SAFE) | ((peaks > 0) & (peaks < 1 / _SAFE))).any():
            return SparseKernels(self.csr, basis, factor)
        csr, peaks = self.csr.copy(), np.where(extreme, peaks, 1.0)
        with np.errstate(all="ignore"):
            csr.data *= peaks[csr.indices]
        rest = np.diag(1 / peaks) if basis is None else basis / peaks[:, None]
        return SparseKernels(csr, rest, factor)


class SparseKernels:
    def __init__(self, csr: Any, basis: Floats | None, factor: Floats | None) -> None:
        self._csr, self._basis = csr, basis
        self._parts = tuple(map(np.ascontiguousarray, (csr.indptr, csr.indices, csr.data)))
        self.order = csr.shape[1] if basis is None else basis.shape[1]
        self._factor = None if factor is None else np.ascontiguousarray(through(basis, factor))

    @cached_property
    def _metric(self) -> tuple[Floats, Floats]:
        """M = F Fᵀ, and r such that rounding moves xᵀMx by at most (Σ |xⱼ| rⱼ)²."""
        assert self._factor is not None
        with np.errstate(all="ignore"):
            metric = self._factor @ self._factor.T
        return metric, (len(metric) + 4) * np.sqrt(EPSILON * metric.diagonal())

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        rows, half = positions_of(rows), np.zeros((self._csr.shape[1],) * 2)
        _add_half_gram(self._parts, rows, half)
        with np.errstate(all="ignore"):
            gram = half + half.T
            gram = gram if self._basis is None else self._in_basis(gram, self._basis, rows)
        return gram, np.empty(0) if self._factor is None else self.bounds(rows)

    def _in_basis(self, gram: Floats, basis: Floats, rows: Positions) -> Floats:
        """BᵀGB, but from the rows themselves for the few columns of B where that would cancel."""
        result = basis.T @ gram @ basis
        sizes = np.square(np.sqrt(gram.diagonal()) @ np.abs(basis))
        hard = np.flatnonzero(~(sizes <= _MOST_CANCELLATION * result.diagonal()))
        if not hard.size:
            return result
        across, within = np.zeros((len(gram), len(hard))), np.zeros((len(hard), len(hard)))
        for span in spans(len(rows), block_rows(len(hard))):
            piece = self._csr[rows[span]]
            values = piece @ basis[:, hard]
            across += piece.T @ values
            within += values.T @ values
        result[:, hard] = basis.T @ across
        result[hard] = result[:, hard].T
        result[np.ix_(hard, hard)] = within
        return result

    def leverages(self, rows: Rows) -> Floats:
        assert self._factor is not None
        rows, out = positions_of(rows), np.empty(len(rows))
        for span in spans(len(rows), (1 << 17) // self._factor.shape[1]):
            out[span] = squared_norms(self._csr[rows[span]] @ self._factor)
        return out

    def bounds(self, rows: Rows) -> Floats:
        out = np.empty(len(rows))
        _fill_bounds(self._parts, positions_of(rows), *self._metric, out)
        return out


@compiled
def _prefetch_ahead(parts: Parts, rows: Positions, place: int) -> None:
    starts, columns, values = parts
    far = rows[min(place + 2 * _AHEAD, len(rows) - 1)]
    near = rows[min(place + _AHEAD, len(rows) - 1)]
    prefetch(np.int64(starts.ctypes.data) + starts.itemsize * far)
    prefetch(np.int64(columns.ctypes.data) + columns.itemsize * np.int64(starts[near]))
    prefetch(np.int64(values.ctypes.data) + 8 * np.int64(starts[near]))


@compiled
def _add_half_gram(parts: Any, rows: Positions, half: Floats) -> None:
    """Add H with H + Hᵀ the rows' Gram matrix."""
    starts, columns, values = parts
    for place in range(len(rows)):
        _prefetch_ahead(parts, rows, place)
        first = starts[rows[place]]
        for a in range(first, starts[rows[place] + 1]):
            line, value = half[columns[a]], values[a]
            line[columns[a]] += 0.5 * value * value
            for b in range(first, a):
                line[columns[b]] += value * values[b]


@compiled
def _fill_bounds(parts: Any, rows: Positions, metric: Floats, reach: Floats, out: Floats) -> None:
    starts, columns, values = parts
    for place in range(len(rows)):
        _prefetch_ahead(parts, rows, place)
        first, form, rounding = starts[rows[place]], 0.0, 0.0
        for a in range(first, starts[rows[place] + 1]):
            line, value = metric[columns[a]], values[a]
            partial = 0.5 * value * line[columns[a]]
            for b in range(first, a):
                partial += values[b] * line[columns[b]]
            form += 2 * value * partial
            rounding += abs(value) * reach[columns[a]]
        out[place] = form + rounding * rounding
