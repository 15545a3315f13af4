"""From a caller's pool, λ and lists of rows to a plan for drawing, and the warnings about it."""

import sys
import warnings
from types import FrameType
from typing import Any

from gpuvol.backends.derived import DerivedPool
from gpuvol.inputs import checks
from gpuvol.inputs.recognize import recognize
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.notes import DependentColumnsWarning, Note, NoteKind, kind_of
from gpuvol.sampling.plan import Plan
from gpuvol.sampling.problem import Problem


def make_plan(
    pool: Pool, *, lam: Any = 0.0, keep: Any = None, exclude: Any = None, method: str = "auto"
) -> Plan:
    """Check the caller's arguments, and plan draws from the rows that are not excluded.

    `lam` is the ridge penalty λ, and `keep` lists the rows that already have labels.
    """
    penalties = checks.penalties(lam, pool.n_columns)
    # Counting the rows may take a pass, so it is done only if there are positions to check.
    has_positions = keep is not None or exclude is not None
    n_rows = pool.n_rows if has_positions else 0
    kept, excluded = checks.labelled_and_excluded(n_rows, keep, exclude, "keep")

    remaining = pool_without(pool, excluded)
    kept_in_remaining = kept - excluded.searchsorted(kept)
    problem = Problem(remaining, penalties, kept_in_remaining, excluded)
    return Plan(problem, method, _pool_of)


def _pool_of(rows: Floats) -> Pool:
    """Make a pool of host rows for a sampler, which cannot import the backends itself."""
    return recognize(rows).pool


def pool_without(pool: Pool, excluded: Positions) -> Pool:
    """Return a pool of the rows that are not among these sorted, distinct positions."""
    if not excluded.size:
        return pool
    if len(excluded) == pool.n_rows:
        raise ValueError("exclude lists every row of X; leave some to choose from")
    return DerivedPool(pool, excluded).materialized()


def dependence_warnings(problem: Problem, rank: int) -> list[str]:
    """Return a note if λ = 0 and the columns are dependent. `rank` is that of XᵀX + diag(λ)."""
    n_columns = problem.pool.n_columns
    if problem.penalties.any() or rank == n_columns:
        return []
    text = (
        f"the {n_columns} columns of X are linearly dependent; "
        f"some follow from the others, so X has rank {rank}"
    )
    return [Note(text, NoteKind.DEPENDENT_COLUMNS)]


def warn_caller(messages: list[str]) -> None:
    """Issue warnings that point at the caller's own line."""
    for message in messages:
        is_dependence = kind_of(message) is NoteKind.DEPENDENT_COLUMNS
        category = DependentColumnsWarning if is_dependence else UserWarning
        warnings.warn(str(message), category, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Return the stack level of the first frame outside gpuvol and its context managers."""
    depth = 1
    frame = sys._getframe(1)
    while frame.f_back and _package_of(frame) in ("gpuvol", "contextlib"):
        frame = frame.f_back
        depth += 1
    return depth


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
