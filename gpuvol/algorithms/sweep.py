"""The sweep over all rows: each batch's Gram matrix, and the few rows that may survive a tick.

Leverage only grows as rows go, so the rows whose first tick comes later bound it from above.
Sweeping from the last batch to the first, the running sum of Gram matrices is just that bound,
and nothing is ever subtracted. A row that fails its first trial even then is surely removed.
The rest are *suspects*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuvol.algorithms.linalg import inverse_root
from gpuvol.algorithms.problem import Frame
from gpuvol.algorithms.schedule import Schedule
from gpuvol.backends.protocol import Block, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.progress import Report, silent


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
    frame: Frame,
    clocks: Clocks,
    schedule: Schedule,
    report: Report,
    grams: Floats | None = None,
) -> tuple[Floats, Gathered]:
    """Return the floors, and the suspects with any rows to be handed over.

    ``floors[b]`` is the regularizer plus the Gram matrix of all batches before b. `grams`
    holds the batches' own, if an earlier pass has summed them.
    """
    if pool.resident:
        grams, gathered = _sweep_block(pool.as_block(), frame, clocks, schedule, None, report)
        return _floors(frame, grams), gathered
    # A block sees too few of the later rows to screen its own, so this takes two passes.
    if grams is None:
        grams = batch_grams(pool, frame, clocks, schedule.edges, range(schedule.n_batches))
    floors = _floors(frame, grams)
    report(0.5)
    screens = [inverse_root(floors[stage.start]) for stage in schedule.stages]
    gathered = pool.fold(
        lambda block: _sweep_block(block, frame, clocks, schedule, screens, silent)[1],
        Gathered.__add__,
    )
    report(0.5)
    return floors, gathered


def batch_grams(
    pool: Pool, frame: Frame, clocks: Clocks, edges: Floats, batches: Sequence[int]
) -> Floats:
    return pool.fold(lambda block: block.batches(clocks, edges).grams(batches, frame.basis), np.add)


def _sweep_block(
    block: Block,
    frame: Frame,
    clocks: Clocks,
    schedule: Schedule,
    screens: list[Floats] | None,
    report: Report,
) -> tuple[Floats, Gathered]:
    batches = block.batches(clocks, schedule.edges)
    grams = np.empty((schedule.n_batches, frame.order, frame.order))
    grams[:1] = batches.grams([0], frame.basis)
    floor = frame.regularizer + grams[0]
    found = [batches.rows(0) if schedule.hands_over else NO_ROWS]
    for index, stage in enumerate(schedule.stages):
        screen = inverse_root(floor) if screens is None else screens[index]
        grams[stage.start : stage.stop], suspects = batches.try_rows(stage, frame.basis, screen)
        floor = floor + grams[stage.start : stage.stop].sum(axis=0)
        found.append(suspects)
        report(schedule.edges[stage.stop] - schedule.edges[stage.start])
    rows = np.sort(np.concatenate(found))
    return grams, Gathered(block.start + rows, frame.convert(block.take(rows)))


def _floors(frame: Frame, grams: Floats) -> Floats:
    floors = np.empty((len(grams) + 1, frame.order, frame.order))
    floors[0] = frame.regularizer
    for batch, gram in enumerate(grams):  # far faster than cumsum along the first axis
        np.add(floors[batch], gram, out=floors[batch + 1])
    return floors
