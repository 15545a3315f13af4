"""From a caller's X, λ and rows to a plan for drawing."""

import warnings
from typing import Any

from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.pools import open_pool, open_where_it_is
from gpuvol.protocol import Pool
from gpuvol.sampling.plan import METHODS, Plan
from gpuvol.sampling.problem import Problem


def open_for(X: Any, method: str, backend: str) -> Pool:
    return open_pool(X, backend, cpu_only=checks.one_of(method, METHODS, "method") == "sequential")


def plan_for(
    pool: Pool, *, lam: Any = 0.0, keep: Any = None, exclude: Any = None, method: str = "auto"
) -> Plan:
    penalties = checks.penalties(lam, pool.n_columns)
    given = keep is not None or exclude is not None  # counting the rows may take a pass
    keep, excluded = checks.spoken_for(pool.n_rows if given else 0, keep, exclude, "keep")
    if excluded.size:
        if len(excluded) == pool.n_rows:
            raise ValueError("exclude lists every row of X; leave some to choose from")
        pool = DerivedPool(pool, excluded).copied_if_small()
        keep = keep - excluded.searchsorted(keep)
    problem = Problem(pool, penalties, keep, excluded)
    return Plan(problem, checks.one_of(method, METHODS, "method"), open_where_it_is)


def dependence(problem: Problem, rank: int) -> list[str]:
    """What to tell the caller, given the rank of XᵀX + diag(λ)."""
    n_columns = problem.pool.n_columns
    if problem.penalties.any() or rank == n_columns:
        return []
    return [
        f"the {n_columns} columns of X are linearly dependent; "
        f"working in their span, which has rank {rank}"
    ]


def warn_caller(messages: list[str]) -> None:
    """Call straight from a public function, so that the warnings point at its caller."""
    for message in messages:
        warnings.warn(message, stacklevel=3)
