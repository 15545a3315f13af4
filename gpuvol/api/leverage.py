"""Leverage scores, the samplers weighted by them, and their sum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_positions
from gpuvol.inputs.problems import dependence_warnings, make_plan, warn_caller
from gpuvol.inputs.recognize import recognize
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.threads import managed_threads
from gpuvol.sampling.forward import leverage_draws


@gives_gpu_memory_back
def leverage_scores(X: Any, *, lam: ArrayLike = 0.0, backend: str = "auto") -> Any:
    """Compute each row's leverage, xᵢᵀ(XᵀX + λI)⁻¹xᵢ.

    Parameters
    ----------
    X, lam, backend
        As in `volume_sample`.

    Returns
    -------
    (n,) float64 array
        From 0 to 1. They sum to the effective dimension, which with ``lam=0`` is the rank.

    Examples
    --------
    >>> import gpuvol
    >>> gpuvol.leverage_scores([[1, 1], [1, 1], [1, 0]]).round(2)
    array([0.5, 0.5, 1. ])
    """
    with managed_threads():
        matrix = recognize(X, backend)
        plan = make_plan(matrix.pool, lam=lam)
        prepared = plan.prepare_in_float64()
        scores = np.minimum(prepared.leverages.of_all_rows, 1)
    warn_caller(dependence_warnings(plan.problem, prepared.coordinates.rank))
    return matrix.deliver(scores)


@gives_gpu_memory_back
def leverage_sample(
    X: Any,
    size: int,
    *,
    exclude: ArrayLike | None = None,
    n_draws: int | None = None,
    rng: Any = None,
    backend: str = "auto",
) -> tuple[Any, Any]:
    """Draw rows independently, in proportion to their leverage.

    Parameters
    ----------
    X, size, exclude, n_draws, rng, backend
        As in `volume_sample`.

    Returns
    -------
    rows, weights : arrays of shape (size,) or (n_draws, size)
        Sorted positions, which may repeat, and the weights to pass to `fit_subset`.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> rows, weights = gpuvol.leverage_sample(X, 10, rng=0)
    >>> gpuvol.fit_subset(X, rows, X[rows] @ [2, -1], weights=weights).round(6)
    array([ 2., -1.])
    """
    return _weighted_draws(X, size, exclude, n_draws, rng, backend, spanning=False)


@gives_gpu_memory_back
def leveraged_volume_sample(
    X: Any,
    size: int,
    *,
    exclude: ArrayLike | None = None,
    n_draws: int | None = None,
    rng: Any = None,
    backend: str = "auto",
) -> tuple[Any, Any]:
    """Draw d rows by volume and the rest by leverage.

    The weighted fit is unbiased, and beats plain volume sampling when `size` is many times d.

    Parameters
    ----------
    X, size, exclude, n_draws, rng, backend
        As in `volume_sample`.

    Returns
    -------
    rows, weights : arrays of shape (size,) or (n_draws, size)
        As from `leverage_sample`.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 2))
    >>> rows, weights = gpuvol.leveraged_volume_sample(X, 10, rng=0)
    >>> rows.shape, weights.shape
    ((10,), (10,))
    """
    return _weighted_draws(X, size, exclude, n_draws, rng, backend, spanning=True)


def _weighted_draws(
    X: Any, size: Any, exclude: Any, n_draws: Any, rng: Any, backend: str, *, spanning: bool
) -> tuple[Any, Any]:
    """Return rows and weights. With `spanning`, d rows are drawn by volume."""
    size = checks.count(size, "size")
    rng = checks.generator(rng)
    count = checks.draw_count(n_draws, size, bytes_each=64)
    with managed_threads():
        matrix = recognize(X, backend)
        require_positions(index_of(X), exclude=exclude)
        plan = make_plan(matrix.pool, exclude=exclude)
        prepared = plan.prepare()
        if not prepared.rank:
            raise ValueError("X is all zeros, so no row has any leverage; check how X was built")
        if spanning:
            plan.check_size(prepared, size, repeats=True)
        rows, weights = leverage_draws(prepared, size, count, rng, spanning=spanning)
    if n_draws is None:
        rows = rows[0]
        weights = weights[0]
    warn_caller(dependence_warnings(plan.problem, prepared.rank))
    return matrix.deliver(plan.problem.to_caller_positions(rows)), matrix.deliver(weights)


@gives_gpu_memory_back
def lam_for_dimension(X: Any, dimension: float, *, backend: str = "auto") -> float:
    """Find the ridge penalty at which X has a given effective dimension d_λ.

    The guarantees need a size of at least d_λ, so this is the least λ for a budget of labels.
    It is a poor way to choose k rows that stand for all of X. For those, volume-sample the top k
    left singular vectors of X, with no ridge.

    Parameters
    ----------
    X : (n, d) matrix
        The unlabelled rows.
    dimension : float
        The wanted d_λ, above 0.
    backend : str
        As in `volume_sample`.

    Returns
    -------
    float
        λ, or 0 if the rank of X is no larger than `dimension`.

    Examples
    --------
    >>> import gpuvol, numpy as np
    >>> round(gpuvol.lam_for_dimension(np.eye(10), 2), 3)
    4.0
    """
    wanted = checks.finite_array(dimension, "dimension")
    if wanted.ndim or wanted <= 0:
        raise ValueError(f"dimension must be one number above 0, not {dimension!r}")
    with managed_threads():
        return make_plan(recognize(X, backend).pool).lam_for_dimension(float(wanted))
