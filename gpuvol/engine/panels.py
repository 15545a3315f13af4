"""Gram matrices and leverages of chosen rows, a cache-sized panel at a time.

Each kernel gathers a panel of rows as float64 and multiplies it tile by tile. Between tiles
it prefetches the next panel, so that reading X hides behind the arithmetic.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuvol.engine.simd import LANES, TILE_COLUMNS, TILE_ROWS
from gpuvol.engine.source import CACHE_LINE, OverArray, Source, load_rows, prefetch_row
from gpuvol.engine.tiles import gram_tile, half_gram_tile, product_tile
from gpuvol.host.linalg import through
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, round_up
from gpuvol.runtime.jit import compiled


class Factor(NamedTuple):
    """A right-hand factor, cut into strips one tile wide that are stacked on each other."""

    strips: Floats
    depths: Positions  # of each strip, without the zeros below a triangle


def aligned_zeros(height: int, width: int) -> Floats:
    """Zeros that begin on a cache line, so that no vector straddles two."""
    room = np.zeros(height * width + CACHE_LINE // 8)
    skip = -room.__array_interface__["data"][0] % CACHE_LINE // 8
    return room[skip : skip + height * width].reshape(height, width)


def padded_width(n_columns: int) -> int:
    width = round_up(n_columns, TILE_COLUMNS)
    return width + 8 * (width % 64 == 0)  # a power-of-two stride would crowd a few cache sets


def _pack_factor(matrix: Floats) -> Factor:
    depth, width = matrix.shape
    firsts = range(0, width, TILE_COLUMNS)
    strips = aligned_zeros(len(firsts) * depth, TILE_COLUMNS)
    depths = np.zeros(len(firsts), dtype=np.int64)
    for index, first in enumerate(firsts):
        strip = matrix[:, first : first + TILE_COLUMNS]
        strips[index * depth : (index + 1) * depth, : strip.shape[1]] = strip
        depths[index] = depth - strip[::-1].any(axis=1).argmax()
    return Factor(strips, depths)


_NO_FACTOR = _pack_factor(np.empty((0, 0)))


def _pack_metric(factor: Floats) -> Floats:
    """M such that ⟨M, upper triangle of C⟩ ≥ trace(factorᵀ C factor), rounding included."""
    inverse = factor @ factor.T
    order = len(inverse)
    metric = aligned_zeros(padded_width(order), padded_width(order))
    metric[:order, :order] = 2 * np.triu(inverse, 1) + np.diag(inverse.diagonal() * (1 + 1e-9))
    return metric


@compiled
def _prefetch_rows(source: Source, rows: Positions, first: int, count: int, stop: int) -> int:
    stop = min(first + count, stop, len(rows))
    for index in range(first, stop):
        prefetch_row(source, rows[index])
    return first + count


@compiled
def _load_panel(
    source: Source, rows: Positions, first: int, factor: Factor, panel: Floats, product: Floats
) -> int:
    """Load the rows from `first` on, multiply them by the factor, and say how many there were."""
    count = min(len(panel), len(rows) - first)
    load_rows(source, rows, first, count, panel)
    upcoming = first + count
    share = TILE_ROWS // max(len(factor.depths), 1) + 1
    for strip in range(len(factor.depths)):
        j, top = strip * TILE_COLUMNS, strip * source.n_columns
        for i in range(0, count, TILE_ROWS):
            upcoming = _prefetch_rows(source, rows, upcoming, share, first + 2 * count)
            product_tile(panel, factor.depths[strip], i, j, factor.strips, top, product)
    return count


@compiled
def _add_gram(
    source: Source,
    rows: Positions,
    basis: Factor,
    order: int,
    metric: Floats,
    panel: Floats,
    product: Floats,
    traces: Floats,
    gram: Floats,
    bounds: Floats,
) -> None:
    n_strips = (order + TILE_COLUMNS - 1) // TILE_COLUMNS
    share = len(panel) // n_strips**2 + 1
    for first in range(0, len(rows), len(panel)):
        count = _load_panel(source, rows, first, basis, panel, product)
        upcoming = first + count
        for j in range(0, order, TILE_COLUMNS):
            for i in range(0, j + 1, TILE_ROWS):
                upcoming = _prefetch_rows(source, rows, upcoming, share, first + 2 * count)
                if j + LANES < order:
                    gram_tile(product, count, i, j, gram, metric, traces)
                else:
                    half_gram_tile(product, count, i, j, gram, metric, traces)
            if j + LANES < order:  # of the next tile, only the right half is above the diagonal
                half_gram_tile(product, count, j + LANES, j + LANES, gram, metric, traces)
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
    source: Source, rows: Positions, factor: Factor, panel: Floats, product: Floats, out: Floats
) -> None:
    for first in range(0, len(rows), len(panel)):
        for line in range(_load_panel(source, rows, first, factor, panel, product)):
            total = 0.0
            for column in range(len(factor.depths) * TILE_COLUMNS):
                total += product[line, column] * product[line, column]
            out[first + line] = total


class PanelKernels(OverArray):
    """For one array, basis and factor, packed once for all the threads."""

    def __init__(self, array: NDArray[Any], basis: Floats | None, factor: Floats | None) -> None:
        super().__init__(array)
        self.order = array.shape[1] if basis is None else basis.shape[1]
        self._basis = _NO_FACTOR if basis is None else _pack_factor(basis)
        self._factor = _NO_FACTOR if factor is None else _pack_factor(through(basis, factor))
        self._given_factor = factor
        self.height = 64 if array.shape[1] <= 48 else 40 if array.shape[1] <= 96 else 32  # for L1

    @cached_property
    def _metric(self) -> Floats | None:
        return None if self._given_factor is None else _pack_metric(self._given_factor)

    def _panels(self, factor: Factor) -> tuple[Floats, Floats]:
        """One for the rows, and one for their product with the factor."""
        panel = aligned_zeros(self.height, padded_width(self._source.n_columns))
        width = padded_width(len(factor.depths) * TILE_COLUMNS)
        return panel, panel if factor is _NO_FACTOR else aligned_zeros(self.height, width)

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        """The rows' Gram matrix, and for each row a bound on its leverage under the factor.

        The bound is the summed leverage of the row's panel, which its Gram matrix gives for free.
        """
        order, width = self.order, padded_width(self.order)
        gram, bounds = aligned_zeros(width, width), np.empty(len(rows))
        metric = gram if self._metric is None else self._metric  # any will do; this is in cache
        work = (*self._panels(self._basis), np.zeros((1, LANES)))
        _add_gram(self._source, positions_of(rows), self._basis, order, metric, *work, gram, bounds)
        return gram[:order, :order], bounds

    def leverages(self, rows: Rows) -> Floats:
        out = np.empty(len(rows))
        _fill_leverages(
            self._source, positions_of(rows), self._factor, *self._panels(self._factor), out
        )
        return out

    bounds = leverages  # at this width, float32 would save nothing
