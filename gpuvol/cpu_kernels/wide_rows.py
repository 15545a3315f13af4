"""Gram matrices and leverages of rows too wide for a panel to stay in L1, where BLAS is faster."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.panels import depth_above_zeros
from gpuvol.cpu_kernels.row_source import ArrayKernels, Job, Source, gather, load_row, prefetch_row
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.linalg import blas
from gpuvol.linalg.factorizations import factor_for_stored_rows, squared_norms
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled

WIDE = 192  # From this many columns on, BLAS beats the panels. A panel then takes 48 KiB.

_STRIP_WIDTH = 128  # This is wide enough for BLAS, and narrow enough to follow a triangle.

# BLAS gets this many rows in each call, so that they are still in the cache from being loaded.
_ROWS_PER_GRAM = 384
_ROWS_PER_PRODUCT = 512

_EXACT_IN_FLOAT32 = 2**24  # Float32 holds every integer below this.

_LOOKAHEAD = 2  # Wide rows take long to load, so prefetching this many ahead is enough.


class BlasKernels(ArrayKernels):
    """`dense.Kernels` for wide rows."""

    def __init__(self, array: NDArray[Any], job: Job) -> None:
        super().__init__(array)
        self.order = array.shape[1] if job.basis is None else job.basis.shape[1]
        self._basis_strips = [] if job.basis is None else _cut_into_strips(job.basis)
        self._in_float32 = job.in_float32
        self._strips: list[NDArray[Any]] = []
        if job.factor is not None:
            self._strips = _cut_into_strips(factor_for_stored_rows(job.basis, job.factor))

        self._float32 = None if job.bound is None else job.bound.cheapest
        self._float32_strips: list[NDArray[Any]] = []
        if self._float32 is not None:
            self._float32_strips = _cut_into_strips(self._float32.factor)

    def _load(self, rows: Rows) -> Floats:
        """Return k rows as (k, d) float64. A range of them is copied only if it must be."""
        if isinstance(rows, range):
            return np.require(self._array[rows.start : rows.stop], np.float64, ["ALIGNED"])
        out = np.empty((len(rows), self._source.n_columns))
        gather(self._source, positions_of(rows), self._new_line(), out)
        return out

    def _new_line(self) -> Floats:
        return np.empty((1, self._source.n_columns + LANES))

    def _load_float32(self, rows: Rows, buffer: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return k rows as (k, d) float32. Unless they are stored so, they go into the buffer."""
        if isinstance(rows, range):
            stored = self._array[rows.start : rows.stop]
            if stored.dtype == np.float32 and stored.flags.c_contiguous and stored.flags.aligned:
                return stored
        out = buffer[: len(rows)]
        no_scales = np.ones(self._source.n_columns)
        unused_norms = np.empty(len(rows))
        _load_scaled(
            self._source, positions_of(rows), no_scales, self._new_line(), out, unused_norms
        )
        return out

    def _add_gram_in_float64(self, gram: Floats, rows: Rows) -> None:
        for span in spans(len(rows), _ROWS_PER_GRAM):
            values = self._load(rows[span])
            if self._basis_strips:
                values = _product(values, self._basis_strips)
            blas.add_gram(gram, np.ascontiguousarray(values))

    def _add_gram_in_float32(self, gram: Floats, rows: Rows) -> None:
        """Sum each run of rows in float32, but go on in float64 rather than round an integer."""
        buffer = np.empty((_ROWS_PER_PRODUCT, self.order), dtype=np.float32)
        gram_of_run = np.empty(gram.shape, dtype=np.float32)
        for span in spans(len(rows), _ROWS_PER_PRODUCT):
            blas.fill_float32_gram(gram_of_run, self._load_float32(rows[span], buffer))
            # By Cauchy and Schwarz, no partial sum is larger than the largest on the diagonal.
            if not self._in_float32 and gram_of_run.diagonal().max() >= _EXACT_IN_FLOAT32:
                self._add_gram_in_float64(gram, rows[span.start :])
                return
            _add_upper(gram, gram_of_run)

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        gram = np.zeros((self.order, self.order))
        are_integers = self._array.dtype.kind != "f" and not self._basis_strips
        if self._in_float32 or are_integers:
            self._add_gram_in_float32(gram, rows)
        else:
            self._add_gram_in_float64(gram, rows)
        blas.mirror_compiled(gram)
        if self._float32 is None:
            return gram, np.full(len(rows), np.inf)  # These bounds rule out no row.
        return gram, self.bounds(rows)

    def leverages(self, rows: Rows) -> Floats:
        out = np.empty(len(rows))
        for span in spans(len(rows), _ROWS_PER_PRODUCT):
            out[span] = squared_norms(_product(self._load(rows[span]), self._strips))
        return out

    def bounds(self, rows: Rows) -> Floats:
        """Bound the leverages from products in float32, as `linalg.float32_bounds` explains."""
        float32 = self._float32
        assert float32 is not None
        rows = positions_of(rows)
        squared_rows, added, subtracted = np.empty((3, len(rows)))
        buffer = np.empty((_ROWS_PER_PRODUCT, self._source.n_columns), dtype=np.float32)
        line = self._new_line()
        for span in spans(len(rows), _ROWS_PER_PRODUCT):
            _load_scaled(self._source, rows[span], float32.scales, line, buffer, squared_rows[span])
            product = _product(buffer[: span.stop - span.start], self._float32_strips)
            added[span] = squared_norms(product[:, : float32.n_added])
            subtracted[span] = squared_norms(product[:, float32.n_added :])
        return float32.bounds(squared_rows, added, subtracted)


def _cut_into_strips(factor: NDArray[Any]) -> list[NDArray[Any]]:
    """Cut a factor into strips of columns, each without the zeros at its bottom."""
    strips = [factor[:, span] for span in spans(factor.shape[1], _STRIP_WIDTH)]
    return [strip[: depth_above_zeros(strip)] for strip in strips]


@np.errstate(all="ignore")
def _product(rows: NDArray[Any], strips: list[NDArray[Any]]) -> NDArray[Any]:
    """Multiply the rows by a factor, which is given as its strips."""
    width = sum(strip.shape[1] for strip in strips)
    out = np.empty((len(rows), width), dtype=rows.dtype)
    for span, strip in zip(spans(width, _STRIP_WIDTH), strips, strict=True):
        np.matmul(rows[:, : len(strip)], strip, out=out[:, span])
    return out


@compiled
def _add_upper(total: Floats, part: NDArray[np.float32]) -> None:
    """Add the upper triangle of `part` to that of `total`. Each thread has its own of both."""
    for i in range(len(total)):
        total_row = total[i, i:]
        part_row = part[i, i:]
        for j in range(len(total_row)):
            total_row[j] += part_row[j]


@compiled
def _load_scaled(
    source: Source,
    rows: Positions,
    scales: Floats,
    line: Floats,
    out: NDArray[Any],
    squared_lengths: Floats,
) -> None:
    """Write each row times the column scales to `out` in float32, and its ‖·‖² in float64.

    Each thread calls this for a few hundred rows at a time, with its own `line` and outputs.
    """
    for index in range(len(rows)):
        ahead = min(index + _LOOKAHEAD, len(rows) - 1)
        prefetch_row(source, rows[ahead])
        load_row(source, rows[index], line, 0)
        total = 0.0
        for column in range(len(scales)):
            entry = line[0, column] * scales[column]
            out[index, column] = entry
            total += entry * entry
        squared_lengths[index] = total
