"""Bounds on the leverage of each panel of rows, from the same pass that sums G = XᵀX.

Forward sampling draws rows by rejection from these bounds, and so needs no second pass.

A panel's summed leverage is trace(G⁻¹C), where C is its own Gram matrix. G is not known until the
pass ends, so the Gram matrix P = RᵀR of a few pilot rows stands in for it. Afterwards, with
G⁻¹ = T Tᵀ,

    trace(G⁻¹C) ≤ ‖R T‖² · trace(P⁻¹C)

in the spectral norm. The pilot decides how tight the bounds are, but never whether they hold.
"""

import numpy as np

from gpuvol.cpu_kernels.dense import Matrix
from gpuvol.linalg.factorizations import trusted_cholesky
from gpuvol.protocol import Envelope
from gpuvol.runtime.arrays import Floats, Positions

_PILOT_ROWS_PER_COLUMN = 64  # More rows would give tighter bounds, and cost more.
_MIN_PILOT_STRIDE = 16  # The pilot may take at most one row in this many.
_MIN_WORK = 1 << 25  # Below this many multiply-adds, a second pass costs less than the pilot.
_OUTLIER_RATIO = 3  # A pilot row with this many times the mean leverage is dropped.
_ROUNDING_MARGIN = 1e-6  # The bounds grow by this share, to cover their own rounding.


def gram_and_envelope(matrix: Matrix) -> tuple[Floats, Envelope] | None:
    """Compute XᵀX and the bounds, or None unless X is well conditioned and tall enough to gain."""
    n_rows, n_columns = matrix.array.shape
    pilot_stride = n_rows // (_PILOT_ROWS_PER_COLUMN * n_columns)
    is_tall = pilot_stride >= _MIN_PILOT_STRIDE and n_rows * matrix.row_work >= _MIN_WORK
    if matrix.is_wide or not is_tall:  # A wide matrix goes to BLAS, which has no panels.
        return None

    pilot = _factor_pilot(matrix, np.arange(0, n_rows, pilot_stride))
    if pilot is None:
        return None
    pilot_root, pilot_inverse_root = pilot

    gram, panel_height, traces = matrix.gram_and_traces(pilot_inverse_root)
    roots = trusted_cholesky(gram)
    if roots is None:
        return None
    _, inverse_root = roots

    stretch = np.linalg.norm(pilot_root @ inverse_root, ord=2) ** 2 * (1 + _ROUNDING_MARGIN)
    return gram, Envelope(height=panel_height, running=stretch * traces.cumsum())


def _factor_pilot(matrix: Matrix, rows: Positions) -> tuple[Floats, Floats] | None:
    """Return R and R⁻¹ for the pilot's Gram matrix RᵀR, or None if it is ill conditioned.

    An outlier among so few rows would loosen every bound, so outliers are dropped if the other
    rows are well conditioned without them.
    """
    with_outliers = trusted_cholesky(matrix.grams([rows], None)[0])
    if with_outliers is None:
        return None
    _, inverse_root = with_outliers
    leverages = matrix.leverages(rows, inverse_root)
    typical_rows = rows[leverages < _OUTLIER_RATIO * leverages.mean()]
    without_outliers = trusted_cholesky(matrix.grams([typical_rows], None)[0])
    return without_outliers or with_outliers
