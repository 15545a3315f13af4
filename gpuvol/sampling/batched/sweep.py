"""The sweep over all rows: each batch's Gram matrix, and the few rows that may survive a tick.

Leverage only grows as rows go, so the rows whose first tick comes later bound it from above.
Sweeping from the last batch to the first, the running sum of Gram matrices is just that bound,
and nothing is ever subtracted. A row that fails its first trial even then is surely removed.
The rest are *suspects*.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvol.host.algebra import HOST
from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Batches, Block, Held, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, spans
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.schedule import Schedule
from gpuvol.sampling.bundles import RowSource
from gpuvol.sampling.problem import Coordinates


class Swept(NamedTuple):
    unticked: Held  # [b] is the regularizer plus the Gram matrix of all batches before b
    last_factor: Floats  # the inverse root of that at the horizon
    positions: Positions  # of the suspects, and of any rows to be handed over; sorted
    source: RowSource  # of those rows


def sweep(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: Report,
    grams: Floats | None = None,
) -> Swept:
    """`grams` holds the batches' own, if an earlier pass has summed them."""
    basis = coordinates.basis
    if schedule.in_place:
        batches = (block := pool.as_block()).batches(clocks, schedule.edges)
        *sums, suspects = batches.sweep(schedule.stages, basis, coordinates.regularizer, report)
        rows, source = _wanted(schedule, batches, suspects), RowSource.in_place(block, basis)
        return Swept(sums[0], sums[1], rows, source)
    # A block sees too few of the later rows to bound its own, so this takes two passes.
    if grams is None:
        work = partial(grams_of, clocks, schedule.edges, range(schedule.n_batches), basis)
        grams = pool.fold(work, _sum)
    unticked = np.concatenate([coordinates.regularizer[None], grams])
    HOST.accumulate(unticked[1:], unticked, np.arange(len(grams)))
    report(0.5 * (1 - schedule.horizon))
    factors = np.array([inverse_root(unticked[stage.start]) for stage in schedule.stages])

    def try_block(block: Block) -> list[tuple[Positions, Floats]]:
        batches = block.batches(clocks, schedule.edges)
        rows = _wanted(schedule, batches, batches.suspects(schedule.stages, basis, factors))
        return [(block.start + rows, coordinates.convert(block.take(rows)))]

    positions, values = map(np.concatenate, zip(*pool.fold(try_block, list.__add__), strict=True))
    report(0.5 * (1 - schedule.horizon))
    return Swept(unticked, factors[0], positions, RowSource.on_host(positions, values))


def grams_of(
    clocks: Clocks, edges: Floats, batches: Sequence[int], basis: Floats | None, block: Block
) -> Floats:
    own, algebra = block.batches(clocks, edges), block.algebra
    pieces = spans(len(batches), algebra.stack_height(block.shape[1]))
    if algebra is HOST or len(pieces) == 1:
        return algebra.get(own.grams(batches, basis))
    return np.concatenate([algebra.get(own.grams(batches[span], basis)) for span in pieces])


def _sum(earlier: Floats, later: Floats) -> Floats:
    return earlier + later


def unticked_at(
    pool: Pool, basis: Floats | None, clocks: Clocks, edges: Floats, swept: Swept, levels: Floats
) -> Held:
    """At each of these rising levels, the regularizer plus the Gram matrix of the rows below it."""
    batches = edges.searchsorted(levels, side="right") - 1
    # Each level closes a piece, which starts at the one before it or else at its batch's edge.
    cuts = np.sort(np.concatenate([[0], edges[np.unique(batches)], levels]))
    pieces = (cuts.searchsorted(levels, side="right") - 2).tolist()
    if pool.resident:
        grams = pool.as_block().batches(clocks, cuts).grams(pieces, basis)
    else:
        grams = pool.fold(partial(grams_of, clocks, cuts, pieces, basis), _sum)
    bases = np.where(np.diff(batches, prepend=-1) > 0, batches, -1)
    return swept.source.algebra.accumulate(grams, swept.unticked, bases)


def _wanted(schedule: Schedule, batches: Batches, suspects: Positions) -> Positions:
    return np.sort(np.append(batches.rows(0) if schedule.hands_over else NO_ROWS, suspects))
