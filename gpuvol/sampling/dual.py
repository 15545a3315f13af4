"""The last removals, from d rows down, where 1 − leverage can be all rounding error.

Stack the rows on the regularizer's root and let N be the rows' part of an orthonormal basis
for what the stack's columns do not span. Then I − X Z Xᵀ = N Nᵀ, which for a ridge is the dual
form λ(X Xᵀ + λI)⁻¹. So hᵢ = ‖Nᵢ‖² with no subtraction, and removing a row projects it out:

    while |S| > s:
        remove i from S with probability ∝ hᵢ = ‖Nᵢ‖²
        N −= N Nᵢ Nᵢᵀ / hᵢ
"""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dger

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.runtime.arrays import Floats, Positions

_RESCALE_BELOW = 1e-100  # N is rescaled once every h is this small, long before they underflow.


def dual_removals(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Remove some of the (k, r) rows, and return the sorted indices of the `size` that stay."""
    removed = removal_order(rows, root, size, rng)
    return np.delete(np.arange(len(rows)), removed)


def removal_order(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Remove all but `size` of the (k, r) rows, and return their indices in the order they go."""
    N = complement(rows, root, size)
    removed = np.empty(len(rows) - size, dtype=np.int64)
    for step, uniform in enumerate(rng.random(len(removed))):
        h = squared_norms(N)
        if h.max() < _RESCALE_BELOW:
            N = _rescaled(N, size)
            h = squared_norms(N)
        running_sum = h.cumsum()
        row = running_sum.searchsorted(uniform * running_sum[-1], side="right")
        removed[step] = row

        direction = N[row].copy()
        N = dger(-1 / h[row], N @ direction, direction, a=N, overwrite_a=True)
        N[row] = 0
    return removed


def complement(rows: Floats, root: Floats, size: int) -> Floats:
    """Return N up to a factor, with a row for each of the (k, r) rows.

    `size` is only for the message, if λ is too small to leave anything of N.
    """
    n_rows, order = rows.shape
    stacked = np.vstack([rows, root])
    Q = scipy.linalg.qr(stacked, pivoting=True, check_finite=False)[0]
    N = np.asfortranarray(Q[:n_rows, order:])  # In this layout, `dger` works in place.
    return _rescaled(N, size)


def _rescaled(N: Floats, size: int) -> Floats:
    """Scale the largest entry to 1. Only ratios matter, and the squares must not underflow."""
    if not N.any():
        raise ValueError(
            f"lam is too small beside X to choose only {size} rows; raise lam or the size"
        )
    return N / np.abs(N).max()
