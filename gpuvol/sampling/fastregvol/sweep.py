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

The sums are in float32 if a pilot finds that this should do. Each stage's sum is then checked, and
if one is too ill conditioned after all, the sweep is made again in float64.
"""

import operator
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg.factorizations import inverse_root, trusted_cholesky
from gpuvol.linalg.host_algebra import HOST
from gpuvol.protocol import Algebra, BackendMatrix, Batches, Block, Pool
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.runtime.threads import parallel_map
from gpuvol.sampling import float32
from gpuvol.sampling.bundles import RowSource
from gpuvol.sampling.fastregvol.schedule import Schedule
from gpuvol.sampling.problem import Coordinates, Problem


class SweepResult(NamedTuple):
    """All that the rest of a draw needs to know of X, but for a few more Gram matrices."""

    # (n_batches + 1, r, r): at each edge, the regularizer plus the unticked rows' Gram matrix
    unticked_grams: BackendMatrix
    horizon_factor: Floats  # (r, r), the inverse root of that matrix at the horizon
    positions: Positions  # The suspects, with batch 0 if the schedule hands it over, sorted.
    source: RowSource  # It has at least those rows.
    in_float32: bool  # The Gram matrices were summed so, and any further ones may be.


class BatchGrams(NamedTuple):
    """Each batch's Gram matrix of the stored columns, as an earlier pass has summed them."""

    grams: Floats  # (n_batches, d, d)
    rounding: float  # That of the sums in float32, or 0 if all were in float64.


def sweep(
    problem: Problem,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
    summed: BatchGrams | None = None,
) -> SweepResult:
    """Sweep the pool, in float32 where that is accurate enough."""
    if not schedule.in_place:
        return _sweep_many_blocks(problem, coordinates, clocks, schedule, report, summed)

    block = problem.pool.as_block()
    sweep_block = partial(_sweep_one_block, block, coordinates, clocks, schedule, report)
    pilot = (
        float32.run_pilot(block, problem.stored_precision) if coordinates.basis is None else None
    )
    # A pilot's few rows are worse conditioned than all rows, so a sweep is seldom made in vain.
    if pilot is not None and _is_accurate(pilot.gram + coordinates.regularizer, pilot.rounding):
        with suppress(np.linalg.LinAlgError):  # Float32 may overflow in rows beyond the pilot.
            swept = sweep_block(in_float32=True)
            if _are_accurate(block.algebra, swept.unticked_grams, schedule, pilot.rounding):
                return swept
    return sweep_block(in_float32=False)


@np.errstate(all="ignore")
def _is_accurate(gram: Floats, rounding: float) -> bool:
    """Say whether float32 will do for every column of a regularized Gram matrix."""
    cholesky = trusted_cholesky(gram) if float32.are_safe(gram.diagonal()).all() else None
    return cholesky is not None and float32.is_accurate(gram, cholesky[1], rounding)


def _are_accurate(
    algebra: Algebra, sums: BackendMatrix, schedule: Schedule, rounding: float
) -> bool:
    """Say whether float32 will do for the unticked rows, at the horizon and after each stage."""
    grams = [algebra.get(sums[edge]) for edge in (1, *(stage.stop for stage in schedule.stages))]
    is_accurate = partial(_is_accurate, rounding=rounding)
    return all(parallel_map(is_accurate, grams, work=len(grams) * len(grams[0]) ** 3))


def _sweep_one_block(
    block: Block,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
    *,
    in_float32: bool,
) -> SweepResult:
    """Leave the sweep to the backend, which can read the rows in the order of their batches."""
    batches = block.batches(clocks, schedule.edges, in_float32=in_float32)
    unticked_grams, horizon_factor, suspects = batches.sweep(
        schedule.stages, coordinates.basis, coordinates.regularizer, report
    )
    return SweepResult(
        unticked_grams=unticked_grams,
        horizon_factor=horizon_factor,
        positions=_rows_needed_later(schedule, batches, suspects),
        source=RowSource.in_place(block, coordinates.basis),
        in_float32=in_float32,
    )


def _sweep_many_blocks(
    problem: Problem,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: ProgressCallback,
    summed: BatchGrams | None,
) -> SweepResult:
    """Sum in one pass and try the rows in another, as a block has too few rows to bound its own."""
    pool = problem.pool
    basis = coordinates.basis
    progress_per_pass = 0.5 * (1 - schedule.horizon)

    unticked_grams = None
    in_float32 = False
    if summed is not None and basis is None:
        unticked_grams = _running_sums(coordinates.regularizer, summed.grams)
        in_float32 = summed.rounding > 0
        if in_float32 and not _are_accurate(HOST, unticked_grams, schedule, summed.rounding):
            unticked_grams = None
            in_float32 = False
    if unticked_grams is None:
        all_batches = range(schedule.n_batches)
        sum_batches = partial(batch_grams, clocks, schedule.edges, all_batches, basis)
        unticked_grams = _running_sums(
            coordinates.regularizer, pool.fold(sum_batches, operator.add)
        )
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
        in_float32=in_float32,
    )


def _running_sums(regularizer: Floats, grams: Floats) -> Floats:
    """Turn the batches' matrices into running sums, which start from the regularizer."""
    sums = np.concatenate([regularizer[None], grams])
    HOST.accumulate(sums[1:], sums, np.arange(len(grams)))
    return sums


def _rows_needed_later(schedule: Schedule, batches: Batches, suspects: Positions) -> Positions:
    """Sort the suspects, together with the rows of batch 0 if ordinary trials will go on."""
    if schedule.hands_over:
        return np.sort(np.append(batches.rows(0), suspects))
    return np.sort(suspects)


def batch_grams(
    clocks: Clocks,
    edges: Floats,
    batch_numbers: Sequence[int],
    basis: Floats | None,
    block: Block,
    in_float32: bool = False,
) -> Floats:
    """Return a block's part of these batches' Gram matrices, on the host, as (n_batches, r, r)."""
    algebra = block.algebra
    batches = block.batches(clocks, edges, in_float32=in_float32)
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
        batches = pool.as_block().batches(clocks, cuts, in_float32=swept.in_float32)
        grams = batches.grams(slices, basis)
    else:
        grams = pool.fold(partial(batch_grams, clocks, cuts, slices, basis), operator.add)

    # A batch's first slice is added to the matrix at its edge, and any other to the sum before it.
    is_first_in_batch = np.diff(batch_of_level, prepend=-1) > 0
    base_of = np.where(is_first_in_batch, batch_of_level, -1)
    return swept.source.algebra.accumulate(grams, swept.unticked_grams, base_of)
