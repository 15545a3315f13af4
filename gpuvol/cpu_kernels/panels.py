"""Gram matrices and leverages of chosen rows, a cache-sized panel at a time.

Each kernel gathers a panel of rows as float64 and multiplies it tile by tile. Between tiles it
prefetches a few rows of the next panel, so that reading X hides behind the arithmetic.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.row_source import (
    CACHE_LINE,
    ArrayKernels,
    Job,
    Source,
    load_rows,
    prefetch_row,
    source_of,
)
from gpuvol.cpu_kernels.simd import LANES, TILE_COLUMNS, TILE_ROWS
from gpuvol.cpu_kernels.tiles import gram_tile, half_gram_tile, product_tile
from gpuvol.linalg.factorizations import correlations, factor_for_stored_rows
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, round_up
from gpuvol.runtime.jit import compiled

_VALUES_PER_CACHE_LINE = CACHE_LINE // 8
_METRIC_MARGIN = 1e-9  # The metric's diagonal grows by this share, which covers rounding.
_FLOAT32_ROUNDOFF = 2.0**-24
_FLOAT32_UNDERFLOW = 1e-35  # A panel's products in float32 lose less than this to underflow.


class PackedFactor(NamedTuple):
    """A (d, r) right-hand factor, cut into strips one tile wide that are stacked on each other."""

    strips: Floats  # (n_strips · d, TILE_COLUMNS)
    depths: Positions  # (n_strips,), the rows of each strip above its trailing zeros


def aligned_zeros(height: int, width: int, dtype: type = np.float64) -> NDArray[Any]:
    """Return a matrix of zeros that begins on a cache line, so that no vector straddles two."""
    size = height * width
    buffer: NDArray[Any] = np.zeros(size + CACHE_LINE, dtype=dtype)
    address = buffer.__array_interface__["data"][0]
    first = (-address % CACHE_LINE) // buffer.itemsize
    return buffer[first : first + size].reshape(height, width)


def padded_width(n_columns: int) -> int:
    """Return the width of a panel for this many columns, which has room for whole tiles."""
    width = round_up(n_columns, TILE_COLUMNS)
    if width % 64 == 0:  # Such a stride would crowd the rows into a few sets of the cache.
        width += _VALUES_PER_CACHE_LINE
    return width


def depth_above_zeros(strip: NDArray[Any]) -> int:
    """Count a strip's rows down to the last that is not zero. A zero strip counts in full.

    Leaving out the rest spares half of a product with a triangular factor.
    """
    is_nonzero_from_bottom = strip[::-1].any(axis=1)
    n_trailing_zeros = int(is_nonzero_from_bottom.argmax())
    return len(strip) - n_trailing_zeros


def _pack_factor(matrix: Floats) -> PackedFactor:
    depth, width = matrix.shape
    first_columns = range(0, width, TILE_COLUMNS)
    strips = aligned_zeros(len(first_columns) * depth, TILE_COLUMNS)
    depths = np.zeros(len(first_columns), dtype=np.int64)
    for index, first in enumerate(first_columns):
        strip = matrix[:, first : first + TILE_COLUMNS]
        top = index * depth
        strips[top : top + depth, : strip.shape[1]] = strip
        depths[index] = depth_above_zeros(strip)
    return PackedFactor(strips=strips, depths=depths)


_NO_FACTOR = _pack_factor(np.empty((0, 0)))


def _pack_metric(factor: Floats, rounding: float, width: int) -> Floats:
    """Return the upper triangular M for which Σ M ∘ C ≥ trace(factorᵀ C factor), despite rounding.

    Σ M ∘ C sums the entrywise product. If C is the Gram matrix of some rows, that trace is the sum
    of their leverages. M is called the *metric*.

    Each entry of C may be out by `rounding` times Σ |xⱼ xₖ|. As 2|ab| ≤ a² + b², a larger diagonal
    covers that.
    """
    inverse_gram = factor @ factor.T
    order = len(inverse_gram)
    off_diagonal = 2 * np.triu(inverse_gram, 1)
    margins = _METRIC_MARGIN + (rounding and rounding * _summed_correlations(inverse_gram))
    diagonal = np.diag(inverse_gram.diagonal() * (1 + margins))
    metric = aligned_zeros(width, width)
    metric[:order, :order] = off_diagonal + diagonal
    return metric


@np.errstate(all="ignore")
def _summed_correlations(gram: Floats) -> Floats:
    return np.abs(correlations(gram)[0]).sum(axis=1)


@compiled
def _prefetch_rows(source: Source, rows: Positions, first: int, count: int, stop: int) -> int:
    """Prefetch `count` of the rows from `first` on, but none from `stop` on. Return where to go on.

    The kernels below call this between tiles.
    """
    stop = min(first + count, stop, len(rows))
    for index in range(first, stop):
        prefetch_row(source, rows[index])
    return first + count


@compiled
def _load_panel(
    source: Source,
    rows: Positions,
    first: int,
    factor: PackedFactor,
    panel: Floats,
    product: Floats,
) -> int:
    """Fill the panel from ``rows[first:]``, set product = panel · factor, and count the rows.

    The two kernels below call this for each panel. With `_NO_FACTOR` it only loads, and `product`
    must be the panel itself.
    """
    count = min(len(panel), len(rows) - first)
    load_rows(source, rows, first, count, panel)
    upcoming = first + count
    fetches_per_tile = TILE_ROWS // max(len(factor.depths), 1) + 1
    for strip in range(len(factor.depths)):
        j = strip * TILE_COLUMNS
        top = strip * source.n_columns
        for i in range(0, count, TILE_ROWS):
            upcoming = _prefetch_rows(source, rows, upcoming, fetches_per_tile, first + 2 * count)
            product_tile(panel, factor.depths[strip], i, j, factor.strips, top, product)
    return count


@compiled
def _add_gram(
    source: Source,
    rows: Positions,
    basis: PackedFactor,
    order: int,
    metric: Floats,
    panel: Floats,
    product: Floats,
    terms: NDArray[Any],
    traces: Floats,
    gram: Floats,
    bounds: Floats,
) -> None:
    """Add the Gram matrix of the rows times the basis to `gram`, and bound each row's leverage.

    Each row's bound is Σ metric ∘ C, where C is the Gram matrix of its panel. One thread calls this
    for each piece of the rows. It shares `basis` and `metric`, and has the other buffers to itself.
    `traces` is (1, LANES) scratch for that sum, and must start at zero. `terms` is `product`
    itself, or else a float32 panel into which that is rounded before it is summed.
    """
    lanes = 8 * LANES // terms.itemsize
    n_strips = (order + 2 * lanes - 1) // (2 * lanes)
    fetches_per_tile = len(panel) * TILE_ROWS // (lanes * n_strips**2) + 1
    for first in range(0, len(rows), len(panel)):
        count = _load_panel(source, rows, first, basis, panel, product)
        if terms.itemsize == 4:
            for line in range(count):
                for column in range(product.shape[1]):
                    terms[line, column] = product[line, column]
        upcoming = first + count
        next_panel_end = first + 2 * count
        # Only the tiles that reach the upper triangle are computed.
        for j in range(0, order, 2 * lanes):
            middle = min(j + lanes, order)
            for i in range(0, min(j + 2 * lanes, order), TILE_ROWS):
                upcoming = _prefetch_rows(source, rows, upcoming, fetches_per_tile, next_panel_end)
                if i < middle < order:
                    gram_tile(terms, count, i, j, gram, metric, traces)
                else:  # One half is below the diagonal, or beyond the last column.
                    half_gram_tile(
                        terms, count, i, j if i < middle else middle, gram, metric, traces
                    )
        trace = 0.0
        for lane in range(LANES):
            trace += traces[0, lane]
            traces[0, lane] = 0.0
        for line in range(count):
            bounds[first + line] = trace
    for i in range(order):
        for j in range(i):
            gram[i, j] = gram[j, i]


@compiled
def _fill_leverages(
    source: Source,
    rows: Positions,
    factor: PackedFactor,
    panel: Floats,
    product: Floats,
    out: Floats,
) -> None:
    """Write ‖x · factor‖² for each row x.

    One thread calls this for each piece of the rows, with its own `panel`, `product` and `out`.
    """
    for first in range(0, len(rows), len(panel)):
        count = _load_panel(source, rows, first, factor, panel, product)
        for line in range(count):
            total = 0.0
            for column in range(len(factor.depths) * TILE_COLUMNS):
                total += product[line, column] * product[line, column]
            out[first + line] = total


@compiled
def _add_cross_gram(
    source: Source,
    rows: Positions,
    vectors: PackedFactor,
    n_vectors: int,
    panel: Floats,
    unused: Floats,
    sums: Floats,
) -> None:
    """Add Yᵀ [X Y] to the last rows of `sums`, where Y is the rows times the vectors.

    Y goes into the last columns of the panel, beside X. One thread calls this for each piece of the
    rows, with buffers of its own.
    """
    first_of_y = panel.shape[1] - len(vectors.depths) * TILE_COLUMNS
    for first in range(0, len(rows), len(panel)):
        count = min(len(panel), len(rows) - first)
        load_rows(source, rows, first, count, panel)
        upcoming = first + count
        for strip in range(len(vectors.depths)):
            j = first_of_y + strip * TILE_COLUMNS
            top = strip * source.n_columns
            for i in range(0, count, TILE_ROWS):
                upcoming = _prefetch_rows(source, rows, upcoming, TILE_ROWS, first + 2 * count)
                product_tile(panel, vectors.depths[strip], i, j, vectors.strips, top, panel)
        for i in range(first_of_y, first_of_y + n_vectors, TILE_ROWS):
            for j in range(0, panel.shape[1], TILE_COLUMNS):
                gram_tile(panel, count, i, j, sums, sums, unused)


class CrossKernel:
    """Sums XᵀY and YᵀY, for rows X of any width and their products Y with a few (d, k) vectors."""

    def __init__(self, vectors: Floats) -> None:
        self._n_columns, self._n_vectors = vectors.shape
        self._vectors = _pack_factor(vectors)

    def __call__(self, array: NDArray[Any]) -> Floats:
        """Return XᵀY above YᵀY, as (d + k, k)."""
        n_columns, n_vectors = self._n_columns, self._n_vectors
        first_of_y = round_up(n_columns, TILE_COLUMNS)
        width = first_of_y + round_up(n_vectors, TILE_COLUMNS)
        panel = aligned_zeros(_panel_height(width), width)
        sums = aligned_zeros(width, width)
        rows = np.arange(len(array))
        unused_traces = np.zeros((1, LANES))
        _add_cross_gram(
            source_of(array), rows, self._vectors, n_vectors, panel, unused_traces, sums
        )
        y = slice(first_of_y, first_of_y + n_vectors)
        return np.hstack([sums[y, :n_columns], sums[y, y]]).T


def _panel_height(n_columns: int) -> int:
    """Return how many rows go into a panel, so that it stays in the L1 cache."""
    if n_columns <= 48:
        return 64
    if n_columns <= 96:
        return 40
    return 32


class PanelKernels(ArrayKernels):
    """`dense.Kernels` for narrow rows. The basis and factor are packed once for all threads."""

    def __init__(self, array: NDArray[Any], job: Job) -> None:
        super().__init__(array)
        basis, factor = job.basis, job.factor
        self.order = array.shape[1] if basis is None else basis.shape[1]
        self.height = _panel_height(array.shape[1])
        self._basis = _NO_FACTOR if basis is None else _pack_factor(basis)
        self._factor = (
            _NO_FACTOR if factor is None else _pack_factor(factor_for_stored_rows(basis, factor))
        )
        self._factor_in_basis = factor
        self._in_float32 = job.in_float32
        # A tile of float32 is twice as wide.
        self._width = padded_width(round_up(self.order, TILE_COLUMNS * (1 + job.in_float32)))

    @cached_property
    def _metric(self) -> Floats | None:
        if self._factor_in_basis is None:
            return None
        rounding = (self.height + 4) * _FLOAT32_ROUNDOFF if self._in_float32 else 0.0
        return _pack_metric(self._factor_in_basis, rounding, self._width)

    def _new_panels(self, factor: PackedFactor) -> tuple[Floats, Floats]:
        """Return a panel for the rows, and one for their product with the factor."""
        panel = aligned_zeros(self.height, padded_width(self._source.n_columns))
        if factor is _NO_FACTOR:
            return panel, panel
        product_width = padded_width(len(factor.depths) * TILE_COLUMNS)
        return panel, aligned_zeros(self.height, product_width)

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the rows' Gram matrix, and for each row a bound on its leverage under the factor.

        The bound is the summed leverage of the row's panel, which its Gram matrix gives for free.
        """
        order = self.order
        gram = aligned_zeros(self._width, self._width)
        bounds = np.empty(len(rows))
        # With no factor the bounds go unused, so any metric will do, and `gram` is in the cache.
        metric = gram if self._metric is None else self._metric
        panel, product = self._new_panels(self._basis)
        terms = aligned_zeros(self.height, self._width, np.float32) if self._in_float32 else product
        traces = np.zeros((1, LANES))
        rows = positions_of(rows)
        _add_gram(
            self._source,
            rows,
            self._basis,
            order,
            metric,
            panel,
            product,
            terms,
            traces,
            gram,
            bounds,
        )
        if self._in_float32 and self._metric is not None:
            bounds += _FLOAT32_UNDERFLOW * np.abs(self._metric).sum()
        return gram[:order, :order], bounds

    def leverages(self, rows: Rows) -> Floats:
        out = np.empty(len(rows))
        panel, product = self._new_panels(self._factor)
        _fill_leverages(self._source, positions_of(rows), self._factor, panel, product, out)
        return out

    bounds = leverages  # At this width, bounds in float32 would save nothing.
