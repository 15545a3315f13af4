"""Scores for any design."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import plan_for
from gpuvol.regression.scores import DesignScores, scores_of
from gpuvol.runtime.threads import own_threads
from gpuvol.sampling.preparation.first_pass import checked_rows, first_pass


def design_scores(X: Any, rows: ArrayLike, *, lam: ArrayLike = 0.0) -> DesignScores:
    """Score a choice of rows, wherever it came from, in one pass over X.

    X is taken as it is, so include a column of ones for an intercept. A row may be listed more
    than once. With k columns, s rows and M = (X_SᵀX_S + λI) / s, the result has the fields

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
    with own_threads():
        pool = recognize(X).pool
        penalties = checks.penalties(lam, pool.n_columns)
        if not (listed := checks.row_list(rows, pool.n_rows, "rows")).size:
            raise ValueError("rows is empty; a design needs at least one")
        scores = scores_of(pool, checked_rows(pool, listed), penalties)
        if scores.d and not np.isfinite(scores.i):
            first_pass(plan_for(pool).problem)  # which names the entry
    return scores
