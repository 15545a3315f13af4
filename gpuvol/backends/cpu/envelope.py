"""Bounds on the leverage of each panel of rows, from the same pass that sums G = XᵀX.

Forward sampling draws rows by rejection from these bounds, and so needs no second pass.

A panel's summed leverage is trace(G⁻¹C), where C is its own Gram matrix. G is not known until the
pass ends, so the Gram matrix P of a few pilot rows stands in for it, and the bounds are on
trace(P⁻¹C). `sampling/leverages.py` stretches them once G is known. The pilot decides how tight
the bounds are, but never whether they hold.
"""

import numpy as np

from gpuvol.cpu_kernels.dense import DenseMatrix
from gpuvol.linalg.factorizations import are_safe, trusted_cholesky
from gpuvol.protocol import Envelope
from gpuvol.runtime.arrays import Floats, Positions

_PILOT_ROWS_PER_COLUMN = 64  # More rows would give tighter bounds, and cost more.
_MIN_PILOT_STRIDE = 16  # The pilot may take at most one row in this many.
_MIN_WORK = 1 << 25  # Below this many multiply-adds, a second pass costs less than the pilot.
_OUTLIER_RATIO = 3  # A pilot row with this many times the mean leverage is dropped.
_UNSEEN = 1e-7  # The pilot has not seen a direction whose eigenvalue is below this.


def gram_and_envelope(matrix: DenseMatrix, *, in_float32: bool) -> tuple[Floats, Envelope] | None:
    """Compute XᵀX and the bounds, or return None unless X is tall enough to gain."""
    n_rows, n_columns = matrix.array.shape
    pilot_stride = n_rows // (_PILOT_ROWS_PER_COLUMN * n_columns)
    is_tall = pilot_stride >= _MIN_PILOT_STRIDE and n_rows * matrix.row_work >= _MIN_WORK
    if matrix.is_wide or not is_tall:  # A wide matrix goes to BLAS, which has no panels.
        return None

    pilot = _factor_pilot(matrix, np.arange(0, n_rows, pilot_stride))
    if pilot is None:
        return None
    pilot_root, pilot_inverse_root = pilot

    gram, height, traces = matrix.gram_and_traces(pilot_inverse_root, in_float32=in_float32)
    with np.errstate(all="ignore"):
        return gram, Envelope(height=height, running=traces.cumsum(), stand_in_root=pilot_root)


def _factor_pilot(matrix: DenseMatrix, rows: Positions) -> tuple[Floats, Floats] | None:
    """Return R and R⁻¹ for the stand-in RᵀR, or None if the pilot's squares are out of range.

    An outlier among so few rows would loosen every bound, so outliers are dropped.
    """
    with_outliers = _roots(matrix, rows)
    if with_outliers is None:
        return None
    _, inverse_root = with_outliers
    leverages = matrix.leverages(rows, inverse_root)
    typical_rows = rows[leverages <= _OUTLIER_RATIO * leverages.mean()]
    return _roots(matrix, typical_rows) or with_outliers


def _roots(matrix: DenseMatrix, rows: Positions) -> tuple[Floats, Floats] | None:
    """Factor these rows' Gram matrix, with one row's worth in each direction that they lack."""
    gram = matrix.grams([rows], None)[0]
    roots = trusted_cholesky(gram)
    if roots is not None:
        return roots

    # A column of zeros may be a rare category, so it is taken to be on the scale of ones.
    squares = np.where(gram.diagonal() == 0, len(rows), gram.diagonal())
    if not are_safe(squares).all():
        return None
    norms = np.sqrt(squares)
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    singular = np.sqrt(np.where(eigenvalues < _UNSEEN, 1 / len(rows), eigenvalues))
    return (eigenvectors * singular).T * norms, eigenvectors / singular / norms[:, None]
