"""The last removals, from d rows down, where 1 − leverage can be all rounding error.

Stack the rows on the regularizer's root and let N be the rows' part of an orthonormal basis
for what the stack's columns do not span. Then I − X Z Xᵀ = N Nᵀ, which for a ridge is the dual
form λ(X Xᵀ + λI)⁻¹. So hᵢ = ‖Nᵢ‖² with no subtraction, and removing a row projects it out.
"""

import numpy as np
import scipy.linalg

from gpuvol.algorithms.linalg import squared_norms
from gpuvol.runtime.arrays import Floats, Positions


def dual_removals(rows: Floats, root: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Remove rows until `size` are left, and return those."""
    n_rows, order = rows.shape
    q = scipy.linalg.qr(np.vstack([rows, root]), pivoting=True, check_finite=False)[0]
    complement = np.ascontiguousarray(q[:n_rows, order:])
    alive = np.ones(n_rows, dtype=bool)
    for u in rng.random(n_rows - size):
        peak = np.abs(complement).max(initial=0.0)
        if not peak:
            raise ValueError(
                f"lam is too small beside X to choose only {size} rows; raise lam or the size"
            )
        complement /= peak  # only ratios matter, and the squares must not underflow
        h = squared_norms(complement)
        running = h.cumsum()
        row = running.searchsorted(u * running[-1], side="right")
        complement -= np.outer(complement @ complement[row] / h[row], complement[row])
        complement[row], alive[row] = 0, False
    return np.flatnonzero(alive)
