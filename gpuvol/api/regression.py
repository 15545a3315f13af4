"""Fit a linear model on the labelled rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import warn_caller
from gpuvol.protocol import Pool
from gpuvol.regression.least_squares import solve
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.threads import own_threads
from gpuvol.sampling.preparation.first_pass import checked_rows


def fit_subset(
    X: Any,
    rows: ArrayLike,
    labels: ArrayLike,
    *,
    lam: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
) -> Any:
    """Least squares or ridge on some rows of X. No other row is read.

    Parameters
    ----------
    X : (n, d) matrix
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
    pool = (given := recognize(X)).pool
    penalties = checks.penalties(lam, pool.n_columns)
    draws = checks.draws(rows, pool.n_rows)
    targets = _lined_up(labels, draws, "labels", extra_axes=(0, 1))
    warn_caller(checks.failed_labels(targets, draws))
    scales = np.ones(draws.shape) if weights is None else _root_weights(weights, draws)
    target_axis, (n_draws, size) = targets.shape[draws.ndim :], np.atleast_2d(draws).shape
    values, lines = _read(pool, draws)
    per_draw = zip(
        lines.reshape(n_draws, size),
        targets.reshape(n_draws, size, *(target_axis or (1,))),
        scales.reshape(n_draws, size, 1),
        strict=True,
    )
    with own_threads():
        total = sum(
            _solve_known(values[own] * scale, y * scale, penalties, pool.precision)
            for own, y, scale in per_draw
        )
    return given.deliver(np.reshape(total / n_draws, (pool.n_columns, *target_axis)))


def _solve_known(rows: Floats, labels: Floats, penalties: Floats, precision: Floats) -> Floats:
    if (known := ~np.isnan(labels)).all():
        return solve(rows, labels, penalties, precision)
    targets = zip(labels.T, known.T, strict=True)
    return np.hstack([solve(rows[own], y[own, None], penalties, precision) for y, own in targets])


def subset_pinv(X: Any, rows: ArrayLike) -> Any:
    """(X_S)⁺, of shape (d, size), or (n_draws, d, size) for several draws.

    These are the non-zero columns of (I_S X)⁺, whose mean over volume samples is X⁺.
    """
    pool = (given := recognize(X)).pool
    draws = checks.draws(rows, pool.n_rows)
    values, lines = _read(pool, draws, copies=4 + draws.size // max(np.unique(draws).size, 1))
    with own_threads():
        inverses = [
            solve(values[own], None, np.zeros(pool.n_columns), pool.precision)
            for own in np.atleast_2d(lines)
        ]
    shape = (*draws.shape[:-1], pool.n_columns, draws.shape[-1])
    return given.deliver(np.reshape(inverses, shape))


def _read(pool: Pool, draws: Positions, copies: int = 4) -> tuple[Floats, Positions]:
    """Each distinct row once, and where each entry of `draws` is among them."""
    wanted, lines = np.unique(draws, return_inverse=True)
    memory.require(
        8 * copies * len(wanted) * pool.n_columns,
        f"fitting on {len(wanted):,} rows",
        "use fewer rows",
    )
    return checked_rows(pool, wanted), lines.reshape(draws.shape)


def _lined_up(values: Any, draws: Positions, name: str, extra_axes: tuple[int, ...]) -> Floats:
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
