"""The sweep over all rows: each batch's Gram matrix, and the few rows that may survive a tick.

Leverage only grows as rows go, so the rows whose first tick comes later bound it from above.
Sweeping from the last batch to the first, the running sum of Gram matrices is just that bound,
and nothing is ever subtracted. A row that fails its first trial even then is surely removed.
The rest are *suspects*.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gpuvol.host.linalg import inverse_root
from gpuvol.protocol import Batches, Block, Held, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, spans
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.memory import BLOCK_BYTES
from gpuvol.runtime.progress import Report
from gpuvol.sampling.batched.schedule import Schedule
from gpuvol.sampling.bundles import RowSource
from gpuvol.sampling.problem import Coordinates


class Swept(NamedTuple):
    unticked: list[Held]  # [b] is the regularizer plus the Gram matrix of all batches before b
    positions: Positions  # of the suspects, and of any rows to be handed over; sorted
    source: RowSource  # of those rows
    batches: Batches | None = None  # of a pool that is read in place


def sweep(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    report: Report,
    grams: Floats | None = None,
) -> Swept:
    """`grams` holds the batches' own, if an earlier pass has summed them."""
    if schedule.in_place:
        return _sweep_in_one_pass(pool.as_block(), coordinates, clocks, schedule, report)
    # A block sees too few of the later rows to bound its own, so this takes two passes.
    if grams is None:
        work = partial(
            grams_of, clocks, schedule.edges, range(schedule.n_batches), coordinates.basis
        )
        grams = pool.fold(work, _sum)
    unticked = list(accumulate(grams, initial=coordinates.regularizer))
    report(0.5 * (1 - schedule.horizon))
    factors = [inverse_root(unticked[stage.start]) for stage in schedule.stages]

    def try_block(block: Block) -> list[tuple[Positions, Floats]]:
        batches, basis = block.batches(clocks, schedule.edges), coordinates.basis
        stages = zip(schedule.stages, factors, strict=True)
        rows = _wanted(
            schedule, batches, [batches.suspects(s, basis, factor) for s, factor in stages]
        )
        return [(block.start + rows, coordinates.convert(block.take(rows)))]

    positions, rows = map(np.concatenate, zip(*pool.fold(try_block, list.__add__), strict=True))
    report(0.5 * (1 - schedule.horizon))
    return Swept(unticked, positions, RowSource.on_host(positions, rows))


def grams_of(
    clocks: Clocks, edges: Floats, batches: Sequence[int], basis: Floats | None, block: Block
) -> Floats:
    return block.algebra.get(block.batches(clocks, edges).grams(batches, basis))


def _sum(earlier: Floats, later: Floats) -> Floats:
    return earlier + later


def grams_of_pieces(
    pool: Pool,
    coordinates: Coordinates,
    clocks: Clocks,
    schedule: Schedule,
    swept: Swept,
    cuts: Floats,
    pieces: list[int],
) -> Iterator[Held]:
    """Piece p has the first ticks with cuts[p] ≤ level < cuts[p + 1], all within one batch."""
    if not swept.batches:
        yield from pool.fold(partial(grams_of, clocks, cuts, pieces, coordinates.basis), _sum)
        return

    @lru_cache(1)
    def rows_and_levels(batch: int) -> tuple[Positions, Floats]:
        assert swept.batches
        return (rows := swept.batches.rows(batch)), clocks.first_ticks_of(rows)

    def rows_of(piece: int) -> Positions:
        rows, levels = rows_and_levels(int(schedule.edges.searchsorted(cuts[piece], "right")) - 1)
        return rows[(cuts[piece] <= levels) & (levels < cuts[piece + 1])]

    # With many columns, all these matrices at once would outweigh the rest of the draw.
    for span in spans(len(pieces), max(BLOCK_BYTES // (8 * coordinates.order**2), 2)):
        grams = pool.as_block().grams(list(map(rows_of, pieces[span])), coordinates.basis)
        yield from (grams[place] for place in range(span.stop - span.start))


def _sweep_in_one_pass(
    block: Block, coordinates: Coordinates, clocks: Clocks, schedule: Schedule, report: Report
) -> Swept:
    algebra, batches, suspects = block.algebra, block.batches(clocks, schedule.edges), []
    unticked = [algebra.put(coordinates.regularizer)]
    for stage in (range(1), *schedule.stages):  # batch 0 lies beyond the horizon, and is not tried
        factor = inverse_root(algebra.get(unticked[-1])) if stage.start else None
        grams, found = batches.try_rows(stage, coordinates.basis, factor)
        for place in range(len(stage)):
            unticked.append(algebra.add(grams[place], unticked[-1]))
        suspects.append(found)
        report((schedule.edges[stage.stop] - schedule.edges[stage.start]) * bool(stage.start))
    source = RowSource.in_place(block, coordinates.basis)
    return Swept(unticked, _wanted(schedule, batches, suspects), source, batches)


def _wanted(schedule: Schedule, batches: Batches, suspects: list[Positions]) -> Positions:
    return np.sort(np.concatenate([batches.rows(0) if schedule.hands_over else NO_ROWS, *suspects]))
