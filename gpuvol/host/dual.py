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


def dual_removals(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Remove rows until `size` are left, and return those."""
    n_rows, order = rows.shape
    q = scipy.linalg.qr(np.vstack([rows, root]), pivoting=True, check_finite=False)[0]
    complement = np.asfortranarray(q[:n_rows, order:])
    alive = np.ones(n_rows, dtype=bool)
    for u in rng.random(n_rows - size):
        h = squared_norms(complement)
        if h.max() < _FAINT:  # only ratios matter, and the squares must not underflow
            if not complement.any():
                raise ValueError(
                    f"lam is too small beside X to choose only {size} rows; raise lam or the size"
                )
            complement /= np.abs(complement).max()
            h = squared_norms(complement)
        running = h.cumsum()
        row = running.searchsorted(u * running[-1], side="right")
        along = complement[row].copy()
        complement = dger(-1 / h[row], complement @ along, along, a=complement, overwrite_a=True)
        complement[row], alive[row] = 0, False
    return np.flatnonzero(alive)
