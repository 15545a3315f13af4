"""From a caller's X, λ and rows to a plan for drawing."""

import warnings
from typing import Any

from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.sampling.plan import Plan
from gpuvol.sampling.problem import Problem


def plan_for(
    pool: Pool, *, lam: Any = 0.0, keep: Any = None, exclude: Any = None, method: str = "auto"
) -> Plan:
    penalties = checks.penalties(lam, pool.n_columns)
    given = keep is not None or exclude is not None  # counting the rows may take a pass
    keep, excluded = checks.spoken_for(pool.n_rows if given else 0, keep, exclude, "keep")
    problem = Problem(
        without(pool, excluded), penalties, keep - excluded.searchsorted(keep), excluded
    )
    return Plan(problem, method, _pool_of)


def _pool_of(rows: Floats) -> Pool:
    return recognize(rows).pool


def without(pool: Pool, excluded: Positions) -> Pool:
    if excluded.size and len(excluded) == pool.n_rows:
        raise ValueError("exclude lists every row of X; leave some to choose from")
    return DerivedPool(pool, excluded).at_hand() if excluded.size else pool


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
