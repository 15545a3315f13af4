"""The sweep over all rows: each batch's Gram matrix, and the few rows that may survive a tick.

Leverage only grows as rows go, so the rows whose first tick comes later bound it from above.
Sweeping from the last batch to the first, the running sum of Gram matrices is just that bound,
and nothing is ever subtracted. A row that fails its first trial even then is surely removed.
The rest are *suspects*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Batches, Block, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.schedule import Schedule
from gpuvol.sampling.problem import Coordinates


@dataclass(frozen=True)
class Gathered:
    """Rows brought to the host, in order of position and in working coordinates."""

    positions: Positions
    rows: Floats

    def __add__(self, later: "Gathered") -> "Gathered":
        positions = np.concatenate([self.positions, later.positions])
        return Gathered(positions, np.vstack([self.rows, later.rows]))


def sweep(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: Report,
    grams: Floats | None = None,
) -> tuple[list[Floats], Gathered]:
    """Return the running sums, and the suspects with any rows to be handed over.

    ``unticked[b]`` is the regularizer plus the Gram matrix of all batches before b. `grams`
    holds the batches' own, if an earlier pass has summed them.
    """
    if schedule.in_place:
        return _sweep_in_one_pass(pool.as_block(), coordinates, clocks, schedule, report)
    # A block sees too few of the later rows to bound its own, so this takes two passes.
    if grams is None:
        grams = batch_grams(pool, coordinates, clocks, schedule.edges, range(schedule.n_batches))
    unticked = list(accumulate(grams, initial=coordinates.regularizer))
    report(0.5)
    factors = [inverse_root(unticked[stage.start]) for stage in schedule.stages]

    def try_block(block: Block) -> Gathered:
        batches = block.batches(clocks, schedule.edges)
        stages = zip(schedule.stages, factors, strict=True)
        suspects = [batches.suspects(stage, coordinates.basis, factor) for stage, factor in stages]
        return _gather(block, coordinates, schedule, batches, suspects)

    gathered = pool.fold(try_block, Gathered.__add__)
    report(0.5)
    return unticked, gathered


def batch_grams(
    pool: Pool, coordinates: Coordinates, clocks: Clocks, edges: Floats, batches: Sequence[int]
) -> Floats:
    return pool.fold(
        lambda block: block.batches(clocks, edges).grams(batches, coordinates.basis), np.add
    )


def _sweep_in_one_pass(
    block: Block, coordinates: Coordinates, clocks: Clocks, schedule: Schedule, report: Report
) -> tuple[list[Floats], Gathered]:
    batches, suspects = block.batches(clocks, schedule.edges), []
    unticked = [
        coordinates.regularizer,
        coordinates.regularizer + batches.grams([0], coordinates.basis)[0],
    ]
    for stage in schedule.stages:
        grams, found = batches.try_rows(stage, coordinates.basis, inverse_root(unticked[-1]))
        for gram in grams:
            unticked.append(
                np.add(unticked[-1], gram, out=gram)
            )  # with many columns these are large
        suspects.append(found)
        report(schedule.edges[stage.stop] - schedule.edges[stage.start])
    return unticked, _gather(block, coordinates, schedule, batches, suspects)


def _gather(
    block: Block,
    coordinates: Coordinates,
    schedule: Schedule,
    batches: Batches,
    suspects: list[Positions],
) -> Gathered:
    rows = np.sort(np.concatenate([batches.rows(0) if schedule.hands_over else NO_ROWS, *suspects]))
    return Gathered(block.start + rows, coordinates.convert(block.take(rows)))
