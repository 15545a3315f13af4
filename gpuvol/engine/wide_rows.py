"""Gram matrices and leverages of rows too wide for a panel to stay in L1, where BLAS is faster."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.engine.simd import LANES
from gpuvol.engine.source import OverArray, Source, gather, load_row, prefetch_row
from gpuvol.host import blas
from gpuvol.host.linalg import through
from gpuvol.host.single import SingleFactor
from gpuvol.runtime.arrays import Floats, Positions, Rows, positions_of, spans
from gpuvol.runtime.jit import compiled

WIDE = 192  # columns
NARROW_FROM = 100  # rows for each column, to pay for an eigendecomposition
_STRIP = 128
_CACHED_ROWS, _SUMMED_ROWS = 512, 384


class BlasKernels(OverArray):
    """The same services as `PanelKernels`."""

    def __init__(
        self, array: NDArray[Any], basis: Floats | None, factor: Floats | None, n_to_bound: int
    ) -> None:
        super().__init__(array)
        self._basis = basis
        self.order = array.shape[1] if basis is None else basis.shape[1]
        self._strips = [] if factor is None else _strips(through(basis, factor))
        # Rows that need a basis are too ill conditioned for float32 to say anything of them.
        self._single: tuple[SingleFactor, list[NDArray[Any]]] | None = None
        if factor is not None and basis is None and n_to_bound:
            single = SingleFactor.of(factor, try_narrow=n_to_bound >= NARROW_FROM * self.order)
            self._single = single, _strips(single.factor)

    def _load(self, rows: Rows) -> Floats:
        if isinstance(rows, range):
            return np.require(self._array[rows.start : rows.stop], np.float64, ["A"])
        out = np.empty((len(rows), self._source.n_columns))
        gather(self._source, positions_of(rows), np.empty((1, out.shape[1] + LANES)), out)
        return out

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        gram = np.zeros((self.order, self.order))
        for span in spans(len(rows), _SUMMED_ROWS):
            with np.errstate(all="ignore"):
                values = self._load(rows[span])
                values = values if self._basis is None else values @ self._basis
            blas.add_gram(gram, np.ascontiguousarray(values))
        blas.mirror(gram)
        return gram, self.bounds(rows) if self._single else np.full(len(rows), np.inf)

    def leverages(self, rows: Rows) -> Floats:
        return _squared_lengths(self._load(rows), self._strips)

    def bounds(self, rows: Rows) -> Floats:
        assert self._single
        (single, strips), rows = self._single, positions_of(rows)
        lengths, products = np.empty(len(rows)), np.empty(len(rows))
        scaled = np.empty((_CACHED_ROWS, self._source.n_columns), dtype=np.float32)
        line = np.empty((1, self._source.n_columns + LANES))
        for span in spans(len(rows), _CACHED_ROWS):
            _load_scaled(self._source, rows[span], single.scales, line, scaled, lengths[span])
            products[span] = _squared_lengths(scaled[: span.stop - span.start], strips)
        return single.bounds(products, lengths)


def _strips(factor: NDArray[Any]) -> list[NDArray[Any]]:
    """Leaving out the zeros below a triangle spares much of the product."""
    strips = [factor[:, span] for span in spans(factor.shape[1], _STRIP)]
    return [own[: len(own) - own[::-1].any(axis=1).argmax()] for own in strips]


def _squared_lengths(values: NDArray[Any], strips: list[NDArray[Any]]) -> Floats:
    total = np.zeros(len(values))
    with np.errstate(all="ignore"):
        for strip in strips:
            product = values[:, : len(strip)] @ strip
            total += np.einsum("ij,ij->i", product, product)
    return total


@compiled
def _load_scaled(
    source: Source,
    rows: Positions,
    scales: Floats,
    line: Floats,
    out: NDArray[Any],
    lengths: Floats,
) -> None:
    for index in range(len(rows)):
        prefetch_row(source, rows[min(index + 2, len(rows) - 1)])
        load_row(source, rows[index], line, 0)
        length = 0.0
        for column in range(len(scales)):
            entry = line[0, column] * scales[column]
            out[index, column] = entry
            length += entry * entry
        lengths[index] = length
