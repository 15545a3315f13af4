"""`fit_subset` and `subset_pinv`: plain least squares or ridge, on the labelled rows alone."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_order_of, require_positions
from gpuvol.inputs.problems import warn_caller
from gpuvol.inputs.recognize import recognize
from gpuvol.models.least_squares import solve_ridge
from gpuvol.protocol import Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.threads import managed_threads
from gpuvol.sampling.bad_entries import checked_rows

_COPIES_IN_A_FIT = 4  # The SVD holds about so many copies of the rows.


@gives_gpu_memory_back
def fit_subset(
    X: Any,
    rows: ArrayLike,
    labels: ArrayLike,
    *,
    lam: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
) -> Any:
    """Fit least squares or ridge on some rows of X. No other row is read.

    Parameters
    ----------
    X : (n, d) matrix
        The whole pool.
    rows : int array of shape (size,) or (n_draws, size)
        Given several draws, the result is the mean of their solutions.
    labels : array shaped like `rows`, with an optional last axis for several targets
        One that is NaN or masked is left out, with a warning.
    lam : float or (d,) array
        The ridge penalty. Use the one that the rows were sampled with.
    weights : array shaped like `rows`, optional
        Multiplies each row's squared error.

    Returns
    -------
    coef : array of shape (d,) or (d, n_targets)
        The shortest solution, where the rows leave a choice.

    Examples
    --------
    >>> import gpuvol
    >>> gpuvol.fit_subset([[1, 0], [1, 1], [1, 2]], [0, 2], [1.0, 5.0]).round(6)
    array([1., 2.])
    """
    matrix = recognize(X)
    pool = matrix.pool
    penalties = checks.penalties(lam, pool.n_columns)
    require_positions(index_of(X), rows=rows)
    draws = checks.draws(rows, pool.n_rows)
    if index_of(X) is not None:
        require_order_of(draws, index_of(X), labels, "labels", index_of(rows))
        require_order_of(draws, index_of(X), weights, "weights", index_of(rows))
    labels = _lined_up(labels, draws, "labels", extra_axes=(0, 1))
    warn_caller(checks.failed_labels(labels, draws))
    root_weights = np.ones(draws.shape) if weights is None else _root_weights(weights, draws)
    values, lines = _read_distinct_rows(pool, draws, _COPIES_IN_A_FIT)

    # From here on there is always an axis for the draws, and one for the targets.
    target_shape = labels.shape[draws.ndim :]
    lines = np.atleast_2d(lines)
    labels = labels.reshape(*lines.shape, prod(target_shape))
    root_weights = root_weights.reshape(*lines.shape, 1)
    total = np.zeros((pool.n_columns, labels.shape[-1]))
    with managed_threads():
        for draw, y, scale in zip(lines, labels, root_weights, strict=True):
            total += _solve_where_known(values[draw] * scale, y * scale, penalties, pool.precision)
    mean = total / len(lines)
    return matrix.deliver(mean.reshape(pool.n_columns, *target_shape))


def _solve_where_known(
    rows: Floats, labels: Floats, penalties: Floats, precision: Floats
) -> Floats:
    """Fit each column of `labels`, (size, k), on the rows where it is not NaN."""
    is_known = ~np.isnan(labels)
    if is_known.all():
        return solve_ridge(rows, labels, penalties, precision)
    solutions = [
        solve_ridge(rows[known], y[known, None], penalties, precision)
        for y, known in zip(labels.T, is_known.T, strict=True)
    ]
    return np.hstack(solutions)


@gives_gpu_memory_back
def subset_pinv(X: Any, rows: ArrayLike) -> Any:
    """Compute the pseudoinverse (X_S)⁺ of some rows of X. No other row is read.

    Its columns are the non-zero columns of (I_S X)⁺, whose mean over volume samples is X⁺.

    Parameters
    ----------
    X : (n, d) matrix
        The whole pool.
    rows : int array of shape (size,) or (n_draws, size)
        One draw or several.

    Returns
    -------
    array of shape (d, size) or (n_draws, d, size)
        The pseudoinverse for each draw.

    Examples
    --------
    >>> import gpuvol
    >>> gpuvol.subset_pinv([[1], [2], [3]], [0, 1]).round(6)
    array([[0.2, 0.4]])
    """
    matrix = recognize(X)
    pool = matrix.pool
    require_positions(index_of(X), rows=rows)
    draws = checks.draws(rows, pool.n_rows)
    copies_in_result = draws.size // max(np.unique(draws).size, 1)
    values, lines = _read_distinct_rows(pool, draws, _COPIES_IN_A_FIT + copies_in_result)
    no_penalties = np.zeros(pool.n_columns)
    with managed_threads():
        inverses = [
            solve_ridge(values[draw], None, no_penalties, pool.precision)
            for draw in np.atleast_2d(lines)
        ]
    shape = (*draws.shape[:-1], pool.n_columns, draws.shape[-1])
    return matrix.deliver(np.reshape(inverses, shape))


def _read_distinct_rows(pool: Pool, draws: Positions, n_copies: int) -> tuple[Floats, Positions]:
    """Return each distinct row once, and where each entry of `draws` is among them.

    It is an error if `n_copies` copies of those rows would not fit in memory.
    """
    distinct, lines = np.unique(draws, return_inverse=True)
    n_bytes = 8 * n_copies * len(distinct) * pool.n_columns
    memory.require(n_bytes, f"fitting on {len(distinct):,} rows", "use fewer rows")
    return checked_rows(pool, distinct), lines.reshape(draws.shape)


def _lined_up(values: Any, draws: Positions, name: str, extra_axes: tuple[int, ...]) -> Floats:
    """Return floats shaped like `draws`. `extra_axes` lists how many more axes may follow."""
    array = checks.real_array(values, name)
    if array.shape[: draws.ndim] != draws.shape or array.ndim - draws.ndim not in extra_axes:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not line up with rows, {draws.shape}; "
            f"give one for each chosen row, as in {name}[rows]"
        )
    return array.astype(np.float64)


def _root_weights(weights: Any, draws: Positions) -> Floats:
    array = checks.finite_array(_lined_up(weights, draws, "weights", extra_axes=(0,)), "weights")
    if (array < 0).any():
        raise ValueError(f"weights must be 0 or more, not {array.min():g}")
    return np.sqrt(array)
