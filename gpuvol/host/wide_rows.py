"""Gram matrices and leverages of rows too wide for a panel to stay in L1, where BLAS is faster."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.host.linalg import through
from gpuvol.runtime.arrays import Floats, Rows, spans

WIDE = 192  # columns
_STRIP = 128


class BlasKernels:
    """The same services as `PanelKernels`."""

    def __init__(self, array: NDArray[Any], basis: Floats | None, factor: Floats | None) -> None:
        self._array, self._basis = array, basis
        self.order = array.shape[1] if basis is None else basis.shape[1]
        factor = np.empty((0, 0)) if factor is None else through(basis, factor)
        strips = [factor[:, span] for span in spans(factor.shape[1], _STRIP)]
        # Leaving out the zeros below a triangle spares much of the product.
        self._strips = [own[: len(own) - own[::-1].any(axis=1).argmax()] for own in strips]

    def _load(self, rows: Rows) -> Floats:
        index = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        return np.require(self._array[index], np.float64, ["C", "A"])

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        values = self._load(rows)
        with np.errstate(all="ignore"):
            values = values if self._basis is None else values @ self._basis
            return values.T @ values, np.full(len(rows), np.inf)

    def leverages(self, rows: Rows) -> Floats:
        values, total = self._load(rows), np.zeros(len(rows))
        with np.errstate(all="ignore"):
            for strip in self._strips:
                product = values[:, : len(strip)] @ strip
                total += np.einsum("ij,ij->i", product, product)
        return total
