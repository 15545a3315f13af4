"""Bounds on the leverage of small groups of rows, from the same pass that sums XᵀX.

A group's summed leverage is trace(G⁻¹C), with C its Gram matrix. G is not known until the pass
ends, so a few pilot rows stand in for it, and the traces are scaled up afterwards by the most
that the stand-in can be out. The pilot decides how tight the bounds are, never whether they hold.
"""

import numpy as np

from gpuvol.engine.matrix import Matrix
from gpuvol.host.linalg import trusted_cholesky
from gpuvol.protocol import Envelope
from gpuvol.runtime.arrays import Floats

_PILOT_ROWS_PER_COLUMN = 64
_LEAST_ROWS_PER_PILOT_ROW = 16
_LEAST_WORK = 1 << 25  # below this, a pass for the leverages costs less than the pilot
_OUTLIER = 3  # times the mean leverage
_ROUNDING = 1e-6


def gram_and_envelope(matrix: Matrix) -> tuple[Floats, Envelope] | None:
    """None unless the matrix is tall enough to gain, and well conditioned."""
    n_rows, n_columns = matrix.array.shape
    step = n_rows // (_PILOT_ROWS_PER_COLUMN * n_columns)
    if matrix.is_wide or step < _LEAST_ROWS_PER_PILOT_ROW or n_rows * matrix.row_work < _LEAST_WORK:
        return None
    rows = np.arange(0, n_rows, step)
    if not (pilot := trusted_cholesky(matrix.grams([rows], None)[0])):
        return None
    # An outlier among so few rows would loosen every bound.
    leverages = matrix.leverages(rows, pilot[1])
    typical = rows[leverages < _OUTLIER * leverages.mean()]
    pilot_root, factor = trusted_cholesky(matrix.grams([typical], None)[0]) or pilot
    gram, height, traces = matrix.gram_and_traces(factor)
    if not (factors := trusted_cholesky(gram)):
        return None
    stretch = np.linalg.norm(pilot_root @ factors[1], ord=2) ** 2 * (1 + _ROUNDING)
    return gram, Envelope(height, stretch * traces.cumsum())
