"""The last removals, from d rows down, where 1 − leverage can be all rounding error.

Stack the rows on the regularizer's root and let N be the rows' part of an orthonormal basis
for what the stack's columns do not span. Then I − X Z Xᵀ = N Nᵀ, which for a ridge is the dual
form λ(X Xᵀ + λI)⁻¹. So hᵢ = ‖Nᵢ‖² with no subtraction, and removing a row projects it out.
"""

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dger

from gpuvol.host.linalg import squared_norms
from gpuvol.runtime.arrays import Floats, Positions

_FAINT = 1e-100


def complement(rows: Floats, root: Floats, size: int) -> Floats:
    """N, up to a factor. `size` is for the message, if λ is too small to leave anything."""
    q = scipy.linalg.qr(np.vstack([rows, root]), pivoting=True, check_finite=False)[0]
    return _rescaled(np.asfortranarray(q[: len(rows), rows.shape[1] :]), size)


def _rescaled(N: Floats, size: int) -> Floats:
    """Only ratios matter, and the squares must not underflow."""
    if not N.any():
        raise ValueError(
            f"lam is too small beside X to choose only {size} rows; raise lam or the size"
        )
    return N / np.abs(N).max()


def dual_removals(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Remove rows until `size` are left, and return those."""
    return np.delete(np.arange(len(rows)), removal_order(rows, root, size, rng))


def removal_order(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    N, removed = complement(rows, root, size), np.empty(len(rows) - size, dtype=np.int64)
    for step, u in enumerate(rng.random(len(removed))):
        if (h := squared_norms(N)).max() < _FAINT:
            N = _rescaled(N, size)
            h = squared_norms(N)
        running = h.cumsum()
        removed[step] = row = running.searchsorted(u * running[-1], side="right")
        along = N[row].copy()
        N = dger(-1 / h[row], N @ along, along, a=N, overwrite_a=True)
        N[row] = 0
    return removed
