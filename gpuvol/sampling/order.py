"""An order for a draw in which every prefix is itself an exact draw.

Reverse sampling passes through an exact draw of every size, and its next step depends only on the
rows that are left. So it can go on from any method's draw, and the last row to go comes first.

Without a ridge, sets below some size have no volume. The rows of that smallest set, the *core*, are
ordered by the limit of the law as a ridge vanishes.
"""

from dataclasses import replace

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.progress import silent
from gpuvol.sampling.bundles import RowSource, remove_in_bundles
from gpuvol.sampling.dual import removal_order
from gpuvol.sampling.plan import Plan

# The root of the vanishing ridge, beside a largest entry of 1. It is a little above rounding error.
_VANISHING_ROOT = 1e-14


def in_order(plan: Plan, draws: Positions, rng: np.random.Generator) -> Positions:
    """Reorder each of the plan's (n_draws, size) draws, which are in the caller's numbering."""
    problem = plan.problem
    if draws.shape[1] < 2 or not draws.size:
        return draws

    # Each distinct row is read once, however many draws it is in.
    positions_in_pool = draws - problem.excluded.searchsorted(draws)
    distinct, indices = np.unique(positions_in_pool, return_inverse=True)
    n_bytes = 16 * (len(distinct) + len(problem.keep)) * problem.pool.n_columns
    purpose = f"ordering {len(distinct):,} rows"
    memory.require(n_bytes, purpose, "ask for fewer, or leave them sorted")
    values = problem.pool.take(np.append(distinct, problem.keep))
    drawn_rows, kept_rows = np.split(values, [len(distinct)])

    orders = [
        _order_of_draw(plan, drawn_rows[draw], kept_rows, rng)
        for draw in indices.reshape(draws.shape)
    ]
    return np.take_along_axis(draws, np.array(orders), axis=1)


def _order_of_draw(
    plan: Plan, rows: Floats, kept_rows: Floats, rng: np.random.Generator
) -> Positions:
    """Remove all of a draw's (size, d) rows, and return their indices from the last to go."""
    draw_plan = _plan_on_rows(plan, rows, kept_rows)
    prepared = draw_plan.prepare()
    core_size = prepared.smallest_size
    alive = np.arange(len(rows))

    removed: list[Positions] = []
    if draw_plan.problem.is_plain:
        # Beyond the rank, the rows of such a draw are uniform.
        core = draw_plan.draw(prepared, core_size, 1, rng, silent)[0]
        removed.append(rng.permutation(np.delete(alive, core)))
    else:
        coordinates = prepared.coordinates
        source = RowSource.in_place(prepared.problem.pool.as_block(), coordinates.basis)
        core = remove_in_bundles(source, coordinates, alive, None, core_size, rng, silent, removed)

    if core_size:
        unpenalized = plan.problem.penalties == 0
        core_order = _removal_order_of_core(
            rows[core][:, unpenalized], kept_rows[:, unpenalized], rng
        )
        removed.append(core[core_order])
    return np.concatenate(removed)[::-1]


def _plan_on_rows(plan: Plan, rows: Floats, kept_rows: Floats) -> Plan:
    """Pose the plan's problem again, with these rows as its only candidates."""
    pool = plan.pool_of(np.vstack([rows, kept_rows]))
    pool.precision = plan.problem.pool.precision
    keep = len(rows) + np.arange(len(kept_rows))
    problem = replace(plan.problem, pool=pool, keep=keep, excluded=NO_ROWS)
    return replace(plan, problem=problem, method="auto")


def _removal_order_of_core(rows: Floats, kept_rows: Floats, rng: np.random.Generator) -> Positions:
    """Remove the core's rows under a vanishing ridge, and return their indices as they go.

    In that limit, only the directions that neither a penalty nor a kept row holds count. So the
    arguments have only the unpenalized columns, and the span of the kept rows is projected out.
    """
    if kept_rows.any():
        _, _, directions = np.linalg.svd(kept_rows / np.abs(kept_rows).max(), full_matrices=False)
        spanned = directions[: factorizations.rank(kept_rows)]
        rows = rows - rows @ spanned.T @ spanned
    largest_entry = np.abs(rows).max() or 1.0
    # These rows have the same inner products, and no more columns than there are rows.
    narrow_rows = factorizations.stack_roots(rows.T / largest_entry).T
    ridge_root = _VANISHING_ROOT * np.eye(narrow_rows.shape[1])
    return removal_order(narrow_rows, ridge_root, 0, rng)
