"""An order for a draw in which every prefix is itself an exact draw.

Reverse sampling passes through an exact draw of every size, and its next step depends only on the
rows that are left. So it can go on from any method's draw, and the last row to go comes first.
"""

from dataclasses import replace

import numpy as np

from gpuvol.host import linalg
from gpuvol.host.dual import removal_order
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.progress import silent
from gpuvol.sampling.bundles import RowSource, remove_in_bundles
from gpuvol.sampling.plan import Plan

_VANISHING = 1e-14  # the root of a ridge, beside the largest entry


def in_order(plan: Plan, draws: Positions, rng: np.random.Generator) -> Positions:
    """For the plan's draws, one to a line."""
    problem = plan.problem
    if draws.shape[1] < 2 or not draws.size:
        return draws
    rows, places = np.unique(draws - problem.excluded.searchsorted(draws), return_inverse=True)
    n_bytes = 16 * (len(rows) + len(problem.keep)) * problem.pool.n_columns
    memory.require(n_bytes, f"ordering {len(rows):,} rows", "ask for fewer, or leave them sorted")
    values, kept = np.split(problem.pool.take(np.append(rows, problem.keep)), [len(rows)])
    orders = [_order(plan, values[own], kept, rng) for own in places.reshape(draws.shape)]
    return np.take_along_axis(draws, np.array(orders), axis=1)


def _order(plan: Plan, rows: Floats, kept: Floats, rng: np.random.Generator) -> Positions:
    pool, alive = plan.pool_of(np.vstack([rows, kept])), np.arange(len(rows))
    pool.precision, keep = plan.problem.pool.precision, len(rows) + np.arange(len(kept))
    problem = replace(plan.problem, pool=pool, keep=keep, excluded=NO_ROWS)
    prepared = (plan := replace(plan, problem=problem, method="auto")).prepare()
    least, coordinates = prepared.smallest_size, prepared.coordinates
    if problem.is_plain:  # beyond the rank, the rows of such a draw are uniform
        core = plan.draw(prepared, least, 1, rng, silent)[0]
        removed = [rng.permutation(np.delete(alive, core))]
    else:
        source, removed = (
            RowSource.in_place(prepared.problem.pool.as_block(), coordinates.basis),
            [],
        )
        core = remove_in_bundles(source, coordinates, alive, None, least, rng, silent, removed)
    if least:
        free = problem.penalties == 0
        removed.append(core[_with_a_vanishing_ridge(rows[core][:, free], kept[:, free], rng)])
    return np.concatenate(removed)[::-1]


def _with_a_vanishing_ridge(rows: Floats, kept: Floats, rng: np.random.Generator) -> Positions:
    """No smaller set has any volume. In the limit, only what the kept rows leave open counts."""
    if kept.any():
        spanned = np.linalg.svd(kept / np.abs(kept).max(), full_matrices=False)[2][
            : linalg.rank(kept)
        ]
        rows = rows - rows @ spanned.T @ spanned
    square = linalg.stack_roots(rows.T / (np.abs(rows).max() or 1.0)).T
    return removal_order(square, _VANISHING * np.eye(square.shape[1]), 0, rng)
