"""Leverage scores, the samplers weighted by them, and their sum."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.inputs.problems import dependence, plan_for, warn_caller
from gpuvol.runtime.threads import own_threads
from gpuvol.sampling.forward import leverage_draws


def leverage_scores(X: Any, *, lam: ArrayLike = 0.0, backend: str = "auto") -> Any:
    """xᵢᵀ(XᵀX + λI)⁻¹xᵢ for every row of X, in float64."""
    with own_threads():
        plan = plan_for((given := recognize(X, backend)).pool, lam=lam)
        prepared = plan.prepare()
        scores = np.minimum(prepared.leverages.of_all_rows, 1)
    warn_caller(dependence(plan.problem, prepared.coordinates.rank))
    return given.deliver(scores)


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
    result, messages = _weighted(X, size, exclude, n_draws, rng, backend, spanning=False)
    warn_caller(messages)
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
    result, messages = _weighted(X, size, exclude, n_draws, rng, backend, spanning=True)
    warn_caller(messages)
    return result


def _weighted(
    X: Any, size: Any, exclude: Any, n_draws: Any, rng: Any, backend: str, *, spanning: bool
) -> tuple[tuple[Any, Any], list[str]]:
    size, rng = checks.count(size, "size"), checks.generator(rng)
    count = checks.draw_count(n_draws, size, bytes_each=64)
    with own_threads():
        plan = plan_for((given := recognize(X, backend)).pool, exclude=exclude)
        prepared = plan.prepare()
        if not prepared.rank:
            raise ValueError("X is all zeros, so no row has any leverage; check how X was built")
        if spanning:
            plan.check_size(prepared, size, repeats=True)
        rows, weights = leverage_draws(prepared, size, count, rng, spanning=spanning)
    which = 0 if n_draws is None else slice(None)
    result = given.deliver(plan.problem.as_given(rows[which])), given.deliver(weights[which])
    return result, dependence(plan.problem, prepared.rank)


def lam_for_dimension(X: Any, dimension: float, *, backend: str = "auto") -> float:
    """The λ at which X has this effective dimension, or 0 if its rank is no larger.

    The guarantees need a size of at least d_λ, so this is the least λ for a budget of labels.
    """
    wanted = checks.finite_array(dimension, "dimension")
    if wanted.ndim or wanted <= 0:
        raise ValueError(f"dimension must be one number above 0, not {dimension!r}")
    with own_threads():
        return plan_for(recognize(X, backend).pool).lam_for_dimension(float(wanted))
