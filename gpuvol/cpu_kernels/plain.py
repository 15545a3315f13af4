"""What `dense.DenseMatrix` and `regvol.CpuRemovals` compute, in plain NumPy, for small problems.

The random numbers are the same, so a seed gives the same rows unless rounding decides a trial.
"""

from collections.abc import Sequence
from itertools import count
from math import sqrt
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dger

from gpuvol.cpu_kernels.clocks import H_MIN, uniforms
from gpuvol.linalg.factorizations import squared_norms
from gpuvol.runtime.arrays import Floats, Mask, Positions


def in_basis(rows: Floats, basis: Floats | None) -> Floats:
    return rows if basis is None else rows @ basis


class PlainMatrix:
    """A host array as C-ordered float64, so that its dtype and layout cannot change a result."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array: Floats = np.ascontiguousarray(array, dtype=np.float64)
        self.shape = array.shape

    def take(self, rows: Positions) -> Floats:
        return self.array.take(rows, axis=0)

    @np.errstate(all="ignore")  # Callers look for overflow and NaN in the result.
    def grams(self, groups: Sequence[Positions], basis: Floats | None) -> Floats:
        """Return the Gram matrix of each group of rows times the basis, as (n_groups, r, r)."""
        order = self.shape[1] if basis is None else basis.shape[1]
        grams = np.empty((len(groups), order, order))
        for gram, group in zip(grams, groups, strict=True):
            rows = in_basis(self.take(group), basis)
            gram[:] = rows.T @ rows
        return grams


class PlainRemovals:
    """`gpuvol.protocol.Removals`. `restart` must come before `remove`."""

    def __init__(
        self, matrix: PlainMatrix, alive: Mask, keys: Positions, basis: Floats | None
    ) -> None:
        self._matrix = PlainMatrix(in_basis(matrix.array, basis))
        self._keys = keys
        self._alive = np.tile(alive, (len(keys), 1))

    def grams(self) -> Floats:
        return self._matrix.grams([np.flatnonzero(alive) for alive in self._alive], None)

    def restart(self, inverse_roots: Floats) -> None:
        X = self._matrix.array
        leverages = np.array([squared_norms(X @ root) for root in inverse_roots])
        self._h = np.where(self._alive, 1 - leverages, 0)
        self._Z = [np.ascontiguousarray(root @ root.T) for root in inverse_roots]

    def remove(self, steps: range) -> None:
        for draw, key in enumerate(self._keys):
            shares = uniforms(key, np.array(steps), 0)
            for step, share in zip(steps, shares.tolist(), strict=True):
                self._remove_one(draw, step, share)

    def _remove_one(self, draw: int, step: int, share: float) -> None:
        """Remove the row at this share of the sum of h, or none if no row can go."""
        X = self._matrix.array
        h = self._h[draw]
        Z = self._Z[draw]
        h[h <= H_MIN] = 0

        for next_attempt in count(1):
            running_sum = h.cumsum()
            if not running_sum[-1] > 0:
                return  # `survivors` later finds too many rows alive.
            row = running_sum.searchsorted(share * running_sum[-1], side="right")
            h[row] = 0
            # The stored h may have drifted above zero for a row that must stay. So the chosen
            # row's h is computed afresh, and if that is too small, another row is chosen.
            z = Z.dot(X[row])
            fresh_h = 1 - z.dot(X[row])
            if fresh_h > H_MIN:
                break
            share = float(uniforms(self._keys[draw], step, next_attempt))

        self._alive[draw, row] = False
        v = z / sqrt(fresh_h)
        h -= np.square(X.dot(v))
        dger(1.0, v, v, a=Z.T, overwrite_a=True)  # This adds v vᵀ to Z, with no temporary.

    def survivors(self, n_alive: int) -> Positions:
        return rows_alive(self._alive, n_alive)


def rows_alive(alive: Mask, n_alive: int) -> Positions:
    """Turn an (n_draws, n) mask into (n_draws, n_alive) indices, unless a removal has failed."""
    if np.any(alive.sum(axis=1) != n_alive):
        raise RuntimeError("RegVol found no row that it could remove; try method='sequential'")
    _, rows = np.nonzero(alive)
    return rows.reshape(len(alive), n_alive)
