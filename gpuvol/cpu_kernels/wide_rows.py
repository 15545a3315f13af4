"""Gram matrices and leverages of rows too wide for a panel to stay in L1, where BLAS is faster."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.panels import depth_above_zeros
from gpuvol.cpu_kernels.row_source import ArrayKernels, Source, gather, load_row, prefetch_row
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.linalg import blas
from gpuvol.linalg.factorizations import factor_for_stored_rows
from gpuvol.linalg.float32_bounds import Float32Factor
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled

WIDE = 192  # From this many columns on, BLAS beats the panels. A panel then takes 48 KiB.

# From this many rows per column, the narrow factor of `float32_bounds` repays its eigenvectors.
NARROW_FROM = 100

_STRIP_WIDTH = 128  # This is wide enough for BLAS, and narrow enough to follow a triangle.

# BLAS gets this many rows in each call, so that they are still in the cache from being loaded.
_ROWS_PER_GRAM = 384
_ROWS_PER_BOUND = 512

_LOOKAHEAD = 2  # Wide rows take long to load, so prefetching this many ahead is enough.


class BlasKernels(ArrayKernels):
    """`dense.Kernels` for wide rows. `n_to_bound` is how many rows will need bounds."""

    def __init__(
        self, array: NDArray[Any], basis: Floats | None, factor: Floats | None, n_to_bound: int
    ) -> None:
        super().__init__(array)
        self.order = array.shape[1] if basis is None else basis.shape[1]
        self._basis = basis
        self._strips = (
            [] if factor is None else _cut_into_strips(factor_for_stored_rows(basis, factor))
        )

        self._float32: Float32Factor | None = None
        self._float32_strips: list[NDArray[Any]] = []
        # Rows that need a basis are too ill conditioned for float32 to say anything of them.
        if factor is not None and basis is None and n_to_bound:
            try_narrow = n_to_bound >= NARROW_FROM * self.order
            self._float32 = Float32Factor.of(factor, try_narrow=try_narrow)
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

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        gram = np.zeros((self.order, self.order))
        for span in spans(len(rows), _ROWS_PER_GRAM):
            with np.errstate(all="ignore"):
                values = self._load(rows[span])
                if self._basis is not None:
                    values = values @ self._basis
            blas.add_gram(gram, np.ascontiguousarray(values))
        blas.mirror_compiled(gram)
        if self._float32 is None:
            return gram, np.full(len(rows), np.inf)  # These bounds rule out no row.
        return gram, self.bounds(rows)

    def leverages(self, rows: Rows) -> Floats:
        return _squared_product_norms(self._load(rows), self._strips)

    def bounds(self, rows: Rows) -> Floats:
        """Bound the leverages from products in float32, as `linalg.float32_bounds` explains."""
        assert self._float32 is not None
        rows = positions_of(rows)
        scales = self._float32.scales
        squared_rows = np.empty(len(rows))
        squared_products = np.empty(len(rows))
        buffer = np.empty((_ROWS_PER_BOUND, self._source.n_columns), dtype=np.float32)
        line = self._new_line()
        for span in spans(len(rows), _ROWS_PER_BOUND):
            _load_scaled(self._source, rows[span], scales, line, buffer, squared_rows[span])
            scaled = buffer[: span.stop - span.start]
            squared_products[span] = _squared_product_norms(scaled, self._float32_strips)
        return self._float32.bounds(squared_products, squared_rows)


def _cut_into_strips(factor: NDArray[Any]) -> list[NDArray[Any]]:
    """Cut a factor into strips of columns, each without the zeros at its bottom."""
    strips = [factor[:, span] for span in spans(factor.shape[1], _STRIP_WIDTH)]
    return [strip[: depth_above_zeros(strip)] for strip in strips]


def _squared_product_norms(rows: NDArray[Any], strips: list[NDArray[Any]]) -> Floats:
    """Return ‖x · factor‖² for each row x, from the factor's strips."""
    total = np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for strip in strips:
            product = rows[:, : len(strip)] @ strip
            total += np.einsum("ij,ij->i", product, product)
    return total


@compiled
def _load_scaled(
    source: Source,
    rows: Positions,
    scales: Floats,
    line: Floats,
    out: NDArray[Any],
    squared_norms: Floats,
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
        squared_norms[index] = total
