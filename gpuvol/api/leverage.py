"""Leverage scores, the samplers weighted by them, and their sum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.problems import Task, draw_count, require_room_for_draws
from gpuvol.runtime.threads import own_threads
from gpuvol.sampling.preparation.spectrum import lam_for, singular_values
from gpuvol.sampling.weighted import leverage_draws


def leverage_scores(X: Any, *, lam: ArrayLike = 0.0, backend: str = "auto") -> Any:
    """xᵢᵀ(XᵀX + λI)⁻¹xᵢ for every row of X, in float64."""
    with own_threads():
        task = Task(X, lam=lam, backend=backend)
        scores = np.minimum(task.problem.leverages(), 1)
        task.warn_if_dependent()
    return task.deliver(scores)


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

    Returns
    -------
    rows, weights : arrays of shape (size,) or (n_draws, size)
        Sorted positions, which may repeat, and the weights to pass to `fit_subset`.
    """
    with own_threads():
        task = Task(X, exclude=exclude, backend=backend)
        result = _weighted(task, checks.count(size, "size"), n_draws, rng, spanning=False)
        task.warn_if_dependent()
    return result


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
    Returns rows and weights as `leverage_sample` does.
    """
    with own_threads():
        task = Task(X, exclude=exclude, backend=backend)
        size = task.checked_size(size, repeats=True)
        result = _weighted(task, size, n_draws, rng, spanning=True)
        task.warn_if_dependent()
    return result


def _weighted(task: Task, size: int, n_draws: Any, rng: Any, *, spanning: bool) -> tuple[Any, Any]:
    count, rng = draw_count(n_draws), checks.generator(rng)
    require_room_for_draws(count, size, bytes_each=64)
    if not task.problem.rank():
        raise ValueError("X is all zeros, so no row has any leverage; check how X was built")
    rows, weights = leverage_draws(task.problem, size, count, rng, spanning=spanning)
    which = 0 if n_draws is None else slice(None)
    return task.deliver_rows(rows[which]), task.deliver(weights[which])


def lam_for_dimension(X: Any, dimension: float, *, backend: str = "auto") -> float:
    """The λ at which X has this effective dimension, or 0 if its rank is no larger.

    The guarantees need a size of at least d_λ, so this is the least λ for a budget of labels.
    """
    wanted = checks.finite_array(dimension, "dimension")
    if wanted.ndim or wanted <= 0:
        raise ValueError(f"dimension must be one number above 0, not {dimension!r}")
    with own_threads():
        return lam_for(singular_values(Task(X, backend=backend).given), float(wanted))
