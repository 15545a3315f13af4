"""The sweep over all rows: sum the batches' Gram matrices, and find the suspects.

    G = the regularizer + the Gram matrix of batch 0
    for each stage, from the latest to the earliest:
        for each row x of the stage:
            x is a suspect if the odds of its first tick are at most xᵀG⁻¹x
        G += the Gram matrices of the stage's batches

This is exact because G holds only rows whose first tick comes after the stage, and those are alive
all through it. More rows alive means less leverage, so xᵀG⁻¹x bounds the leverage of x against the
other rows from above. A row that fails its first trial even then is surely removed by it.

Going against time, G only grows. Nothing is ever subtracted, so no digits are lost to cancellation.
"""

import operator
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg.factorizations import inverse_root
from gpuvol.linalg.host_algebra import HOST
from gpuvol.protocol import BackendMatrix, Batches, Block, Pool
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.sampling.bundles import RowSource
from gpuvol.sampling.fastregvol.schedule import Schedule
from gpuvol.sampling.problem import Coordinates


class SweepResult(NamedTuple):
    """All that the rest of a draw needs to know of X, but for a few more Gram matrices."""

    # (n_batches + 1, r, r): at each edge, the regularizer plus the unticked rows' Gram matrix
    unticked_grams: BackendMatrix
    horizon_factor: Floats  # (r, r), the inverse root of that matrix at the horizon
    positions: Positions  # The suspects, with batch 0 if the schedule hands it over, sorted.
    source: RowSource  # It has at least those rows.


def sweep(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
    grams: Floats | None = None,
) -> SweepResult:
    """Sweep the pool. `grams` is each batch's Gram matrix, if an earlier pass has summed them."""
    if schedule.in_place:
        return _sweep_one_block(pool.as_block(), coordinates, clocks, schedule, report)
    return _sweep_many_blocks(pool, coordinates, clocks, schedule, report, grams)


def _sweep_one_block(
    block: Block,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
) -> SweepResult:
    """Leave the sweep to the backend, which can read the rows in the order of their batches."""
    batches = block.batches(clocks, schedule.edges)
    unticked_grams, horizon_factor, suspects = batches.sweep(
        schedule.stages, coordinates.basis, coordinates.regularizer, report
    )
    return SweepResult(
        unticked_grams=unticked_grams,
        horizon_factor=horizon_factor,
        positions=_rows_needed_later(schedule, batches, suspects),
        source=RowSource.in_place(block, coordinates.basis),
    )


def _sweep_many_blocks(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
    grams: Floats | None,
) -> SweepResult:
    """Sum in one pass and try the rows in another, as a block has too few rows to bound its own."""
    basis = coordinates.basis
    progress_per_pass = 0.5 * (1 - schedule.horizon)

    if grams is None:
        all_batches = range(schedule.n_batches)
        sum_batches = partial(batch_grams, clocks, schedule.edges, all_batches, basis)
        grams = pool.fold(sum_batches, operator.add)
    # Turn the batches' matrices into running sums, which start from the regularizer.
    unticked_grams = np.concatenate([coordinates.regularizer[None], grams])
    HOST.accumulate(unticked_grams[1:], unticked_grams, np.arange(len(grams)))
    report(progress_per_pass)
    factors = np.array([inverse_root(unticked_grams[stage.start]) for stage in schedule.stages])

    def try_block(block: Block) -> list[tuple[Positions, Floats]]:
        batches = block.batches(clocks, schedule.edges)
        suspects = batches.suspects(schedule.stages, basis, factors)
        rows = _rows_needed_later(schedule, batches, suspects)
        return [(block.start + rows, coordinates.convert(block.take(rows)))]

    by_block = pool.fold(try_block, operator.add)
    positions = np.concatenate([block_positions for block_positions, _ in by_block])
    values = np.concatenate([block_values for _, block_values in by_block])
    report(progress_per_pass)
    return SweepResult(
        unticked_grams=unticked_grams,
        horizon_factor=factors[0],
        positions=positions,
        source=RowSource.on_host(positions, values),
    )


def _rows_needed_later(schedule: Schedule, batches: Batches, suspects: Positions) -> Positions:
    """Sort the suspects, together with the rows of batch 0 if ordinary trials will go on."""
    if schedule.hands_over:
        return np.sort(np.append(batches.rows(0), suspects))
    return np.sort(suspects)


def batch_grams(
    clocks: Clocks, edges: Floats, batch_numbers: Sequence[int], basis: Floats | None, block: Block
) -> Floats:
    """Return a block's part of these batches' Gram matrices, on the host, as (n_batches, r, r)."""
    algebra = block.algebra
    batches = block.batches(clocks, edges)
    n_columns = block.shape[1]
    pieces = spans(len(batch_numbers), algebra.stack_height(n_columns))
    if len(pieces) == 1:
        return algebra.get(batches.grams(batch_numbers, basis))

    order = n_columns if basis is None else basis.shape[1]
    grams = np.empty((len(batch_numbers), order, order))
    for piece in pieces:
        grams[piece] = algebra.get(batches.grams(batch_numbers[piece], basis))
    return grams


def unticked_grams_at(
    pool: Pool,
    basis: Floats | None,
    clocks: Clocks,
    edges: Floats,
    swept: SweepResult,
    levels: Floats,
) -> BackendMatrix:
    """Return the regularizer plus the unticked rows' Gram matrix at k rising levels, as (k, r, r).

    The sweep has these matrices at the edges, so only the rows between a level and the edge below
    it are read again.
    """
    batch_of_level = edges.searchsorted(levels, side="right") - 1
    # Cut those batches at the levels. Each level is then the top of a *slice* of rows, which begins
    # at the level below it, or else at its batch's edge.
    cuts = np.sort(np.concatenate([[0], edges[np.unique(batch_of_level)], levels]))
    cut_of_level = cuts.searchsorted(levels, side="right") - 1
    slices = (cut_of_level - 1).tolist()
    if pool.resident:
        grams = pool.as_block().batches(clocks, cuts).grams(slices, basis)
    else:
        grams = pool.fold(partial(batch_grams, clocks, cuts, slices, basis), operator.add)

    # A batch's first slice is added to the matrix at its edge, and any other to the sum before it.
    is_first_in_batch = np.diff(batch_of_level, prepend=-1) > 0
    base_of = np.where(is_first_in_batch, batch_of_level, -1)
    return swept.source.algebra.accumulate(grams, swept.unticked_grams, base_of)
