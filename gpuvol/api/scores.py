"""`design_scores`: the classical optimality criteria, for any choice of rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_positions
from gpuvol.inputs.problems import make_plan
from gpuvol.inputs.recognize import recognize
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.threads import managed_threads
from gpuvol.sampling.bad_entries import checked_rows
from gpuvol.sampling.prepare import first_pass
from gpuvol.selection.scores import DesignScores, score_design


@gives_gpu_memory_back
def design_scores(X: Any, rows: ArrayLike, *, lam: ArrayLike = 0.0) -> DesignScores:
    """Score a choice of rows, wherever it came from, in one pass over X.

    Parameters
    ----------
    X : (n, k) matrix
        It is taken as it is, so include a column of ones for an intercept.
    rows : (s,) array of int
        The chosen rows. One may be listed more than once.
    lam : float or (k,) array
        The ridge penalty λ.

    Returns
    -------
    named tuple
        With M = (X_SᵀX_S + λI) / s, its fields are

        - `d`, det(M)^(1/k), and `g`, k over the largest xᵀM⁻¹x in X: higher is better
        - `a`, tr(M⁻¹) / k, and `i`, the mean of xᵀM⁻¹x over X: lower is better

        A singular design gets 0 for the first two, and infinity for the others.

    Examples
    --------
    >>> import gpuvol
    >>> scores = gpuvol.design_scores([[1, -1], [1, 0], [1, 1]], [0, 2])
    >>> round(scores.d, 3), round(scores.i, 3)
    (1.0, 1.667)
    """
    with managed_threads():
        pool = recognize(X).pool
        penalties = checks.penalties(lam, pool.n_columns)
        require_positions(index_of(X), rows=rows)
        listed = checks.row_list(rows, pool.n_rows, "rows")
        if not listed.size:
            raise ValueError("rows is empty; a design needs at least one")
        scores = score_design(pool, checked_rows(pool, listed), penalties)
        if scores.d and not np.isfinite(scores.i):
            # X may have NaN or infinity, and this pass raises an error that names the entry.
            first_pass(make_plan(pool).problem)
    return scores
