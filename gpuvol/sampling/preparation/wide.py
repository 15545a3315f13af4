"""With more columns than rows, work in the rows' own span and not on d × d matrices."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats
from gpuvol.sampling.preparation.first_pass import checked_rows
from gpuvol.sampling.problem import Problem


def all_rows(problem: Problem) -> Floats:
    pool = problem.pool
    memory.require(
        40 * pool.n_rows * pool.n_columns,
        f"working on {pool.n_rows:,} rows of {pool.n_columns:,} columns",
        "reduce the number of columns first",
    )
    return checked_rows(pool, np.arange(pool.n_rows), problem.excluded)


def narrowed(problem: Problem, pool_of: Callable[[Floats], Pool]) -> Problem:
    """A problem with the same law and leverages, and at most twice as many columns as rows.

    Penalized columns are scaled to a penalty of 1, which a rotation leaves as it is.
    Unpenalized columns may be mixed in any way.
    """
    rows, penalties = all_rows(problem), problem.penalties
    penalized = rows[:, penalties > 0] / np.sqrt(penalties[penalties > 0])
    free = rows[:, penalties == 0] / linalg.column_norms(rows[:, penalties == 0])
    if penalized.size:
        penalized = linalg.row_space(penalized)[0]
    if free.size:
        left, singular, right = np.linalg.svd(free, full_matrices=False)
        # What is only rounding error becomes zero, or scaling the columns would inflate it.
        free = left * linalg.resolved(singular, right, problem.pool.precision[penalties == 0])
    penalties = np.repeat([1.0, 0.0], [penalized.shape[1], free.shape[1]])
    return replace(problem, pool=pool_of(np.hstack([penalized, free])), penalties=penalties)
