"""The serial part of a bundle of trials: Cholesky elimination, with a trial before each step.

Removing a row, or adding one in forward sampling, is one step of elimination on a matrix whose
diagonal holds the rows' chances. So a bundle needs only A, its own rows' part of that matrix
(Epperly, Tropp and Webber, "Embrace rejection", 2024).

    for each trial t in turn:
        if A[t, t] > threshold[t]:  accept t,  A −= A[:, t] A[t, :] / A[t, t]
"""

from math import sqrt

import numpy as np
from scipy.linalg import lapack

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.jit import compiled

_VOID = -1.0  # As a diagonal entry, this fails against every threshold.


def eliminate(
    matrix: Floats, rows: Positions, thresholds: Floats, max_accepted: int, small: bool = False
) -> tuple[Positions, Floats]:
    """Make k trials in turn, and accept each whose diagonal entry is by then above its threshold.

    `matrix` is (k, k), of which the upper triangle is read. `rows` says which row each trial is of.
    Once a row is accepted, its later trials are void. Return the indices of the accepted trials,
    and the upper triangular R for which RᵀR is their part of the matrix.

    A `small` problem uses no compiled kernel.
    """
    n_trials = len(matrix)
    capacity = min(max_accepted, n_trials)
    diagonal = matrix.diagonal().copy()
    pivot_rows = np.empty((capacity, n_trials))
    accepted = np.empty(capacity, dtype=np.int64)
    root = np.zeros((capacity, capacity))
    fill = _eliminate_plainly if small else _eliminate
    n_accepted = fill(
        np.ascontiguousarray(matrix), rows, thresholds, diagonal, pivot_rows, accepted, root
    )
    return accepted[:n_accepted], root[:n_accepted, :n_accepted]


def inverse_transpose(root: Floats) -> Floats:
    """Return R⁻ᵀ for an upper triangular R."""
    inverse, _ = lapack.dtrtri(root.T, lower=True)
    return inverse


def _eliminate_plainly(
    matrix: Floats,
    rows: Positions,
    thresholds: Floats,
    diagonal: Floats,
    pivot_rows: Floats,
    accepted: Positions,
    root: Floats,
) -> int:
    """Do what `_eliminate` does, in plain NumPy."""
    n_accepted = 0
    for trial in range(len(rows)):
        if n_accepted == len(accepted):
            break
        if not diagonal[trial] > thresholds[trial]:
            continue
        earlier = pivot_rows[:n_accepted, trial:]
        pivot_row = (matrix[trial, trial:] - earlier[:, 0] @ earlier) / sqrt(diagonal[trial])
        pivot_rows[n_accepted, trial:] = pivot_row
        root[: n_accepted + 1, n_accepted] = pivot_rows[: n_accepted + 1, trial]
        diagonal[trial:] -= np.square(pivot_row)
        diagonal[rows == rows[trial]] = _VOID
        accepted[n_accepted] = trial
        n_accepted += 1
    return n_accepted


@compiled
def _eliminate(
    matrix: Floats,
    rows: Positions,
    thresholds: Floats,
    diagonal: Floats,
    pivot_rows: Floats,
    accepted: Positions,
    root: Floats,
) -> int:
    """Fill `accepted` and `root`, and return how many trials were accepted.

    Only `diagonal` is kept current. The rest of a trial's row is brought up to date when the trial
    is accepted, from the rows of the Cholesky factor so far, which are in `pivot_rows`.
    """
    n_accepted = 0
    for trial in range(len(rows)):
        if n_accepted == len(accepted):
            break
        if not diagonal[trial] > thresholds[trial]:
            continue

        # Only this trial and the later ones matter. Loops from 0 over slices let the compiler
        # vectorize.
        pivot_row = pivot_rows[n_accepted, trial:]
        matrix_row = matrix[trial, trial:]
        later_diagonal = diagonal[trial:]
        later_rows = rows[trial:]
        scale = 1 / np.sqrt(later_diagonal[0])
        for j in range(len(pivot_row)):
            pivot_row[j] = matrix_row[j]

        # Subtract the earlier pivots four at a time, which stores the new row less often.
        for k in range(0, n_accepted - 3, 4):
            a = pivot_rows[k, trial:]
            b = pivot_rows[k + 1, trial:]
            c = pivot_rows[k + 2, trial:]
            d = pivot_rows[k + 3, trial:]
            a0, b0, c0, d0 = a[0], b[0], c[0], d[0]
            for j in range(len(pivot_row)):
                pivot_row[j] -= a0 * a[j] + b0 * b[j] + c0 * c[j] + d0 * d[j]
        for k in range(n_accepted - n_accepted % 4, n_accepted):
            a = pivot_rows[k, trial:]
            a0 = a[0]
            for j in range(len(pivot_row)):
                pivot_row[j] -= a0 * a[j]

        for j in range(len(pivot_row)):
            pivot_row[j] *= scale
            remaining = later_diagonal[j] - pivot_row[j] * pivot_row[j]
            later_diagonal[j] = _VOID if later_rows[j] == rows[trial] else remaining
        for k in range(n_accepted + 1):
            root[k, n_accepted] = pivot_rows[k, trial]
        accepted[n_accepted] = trial
        n_accepted += 1
    return n_accepted
