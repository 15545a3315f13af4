"""Pools with more columns than rows, which are sampled in the span of their rows.

The law depends on the rows only through their inner products. So such a problem is replaced by one
with fewer columns, and no d × d matrix is ever formed.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats
from gpuvol.sampling.bad_entries import checked_rows
from gpuvol.sampling.problem import Problem

_BYTES_PER_ENTRY = 40  # Narrowing holds about five float64 copies of X.


def narrowed(problem: Problem, pool_of: Callable[[Floats], Pool]) -> Problem:
    """Return a problem with the same law and leverages, and at most twice as many columns as rows.

    Penalized columns are scaled to a penalty of 1, which a rotation leaves as it is. Unpenalized
    columns may be mixed in any way. `pool_of` makes a pool of a host array.
    """
    rows = all_rows(problem)
    is_penalized = problem.penalties > 0

    penalized = rows[:, is_penalized] / np.sqrt(problem.penalties[is_penalized])
    if penalized.size:
        penalized, _ = factorizations.row_space(penalized)

    unpenalized = rows[:, ~is_penalized]
    if unpenalized.size:
        unpenalized = _orthonormal_columns(unpenalized, problem.pool.precision[~is_penalized])

    pool = pool_of(np.hstack([penalized, unpenalized]))
    penalties = np.repeat([1.0, 0.0], [penalized.shape[1], unpenalized.shape[1]])
    return replace(problem, pool=pool, penalties=penalties)


def all_rows(problem: Problem) -> Floats:
    """Copy the whole pool to the host, as (n, d), if it has no bad entry and there is room."""
    pool = problem.pool
    memory.require(
        _BYTES_PER_ENTRY * pool.n_rows * pool.n_columns,
        f"working on {pool.n_rows:,} rows of {pool.n_columns:,} columns",
        "reduce the number of columns first",
    )
    return checked_rows(pool, np.arange(pool.n_rows), problem.excluded)


def _orthonormal_columns(columns: Floats, precision: Floats) -> Floats:
    """Return an orthonormal basis for the span of these columns, padded with zero columns."""
    unit_columns = columns / factorizations.column_norms(columns)
    left, singular, right = np.linalg.svd(unit_columns, full_matrices=False)
    # What is only rounding error becomes zero, or scaling the columns would inflate it.
    return np.where(factorizations.resolved(singular, right, precision), left, 0.0)
