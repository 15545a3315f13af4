"""Run the clocks forward through the suspects alone, and find when each is removed.

Through a batch, G lies between G_low, from the rows sure to be alive that do not tick in it,
and G_high, from all rows that may be alive at its start. Nearly every tick is decided by these
two. The rest stay *open*, with the row counted in G_high but not in G_low, until another pass
sums the exact Gram matrix at each of them.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpuvol.protocol import Algebra, Held
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import tick_factor, tick_odds
from gpuvol.runtime.jit import compiled

STILL_ALIVE = -1.0  # as a level of removal: later than any tick

_TINY = 1e-100  # far below the smallest odds, which are 2⁻⁵³
_SHARED_DURATION = 0.25  # batches share the Gram matrix of the suspects that are idle this long


class OpenTick(NamedTuple):
    level: float
    batch: int
    suspect: int
    odds: float


class Suspects(NamedTuple):
    positions: Positions
    rows: Held
    first_ticks: Floats


class Timeline(NamedTuple):
    """What is known of the rows that have not ticked yet."""

    algebra: Algebra
    order: int
    edges: Floats
    unticked: list[Held]
    grams_between: Callable[[Floats, list[int]], Iterator[Held]]  # (cuts, pieces): reads X


def settle(suspects: Suspects, key: int, timeline: Timeline, *, exact_times: bool) -> Floats:
    """The level at which each suspect is removed, or STILL_ALIVE.

    Most open ticks belong to rows that surely go at a later one. Unless `exact_times` is set,
    those are left open, and their rows get the later level, except where a fate hangs on them.
    """
    algebra = timeline.algebra
    removed_at, still_open = _decide_by_bounds(suspects, key, timeline)
    wanted = np.full(len(removed_at), True) if exact_times else removed_at == STILL_ALIVE
    while ticks := sorted((tick for tick in still_open if wanted[tick.suspect]), reverse=True):
        for tick, unticked in zip(ticks, _unticked_grams(ticks, timeline), strict=True):
            held = (suspects.first_ticks > tick.level) & (removed_at < tick.level)
            held[tick.suspect] = False
            doubtful = np.zeros_like(held)
            doubtful[[other.suspect for other in still_open if other.level > tick.level]] = True
            gram = algebra.plus_gram(
                unticked, _rows(algebra, suspects, held & ~doubtful), in_place=True
            )
            z, (highest,) = algebra.solve(
                gram, algebra.take(suspects.rows, np.array([tick.suspect]))
            )
            if tick.odds > highest:
                removed_at[tick.suspect] = max(removed_at[tick.suspect], tick.level)
            elif (held & doubtful).any():
                overlaps = algebra.get(algebra.dots(z, _rows(algebra, suspects, held & doubtful)))
                lowest = highest / (1 + np.square(overlaps).sum() / highest)  # if those are alive
                if tick.odds > lowest:
                    wanted |= held & doubtful  # the next round settles these first
                    continue
            still_open.remove(tick)
    return removed_at


def _rows(algebra: Algebra, suspects: Suspects, which: Mask) -> Held:
    return algebra.take(suspects.rows, np.flatnonzero(which))


def _unticked_grams(ticks: list[OpenTick], timeline: Timeline) -> Iterator[Held]:
    """At each tick, the regularizer plus the Gram matrix of the rows yet to tick at all."""
    ends = [timeline.edges[tick.batch] for tick in ticks]
    cuts = np.unique([0.0, *ends, *(tick.level for tick in ticks)])
    by_batch = [list(own) for _, own in groupby(ticks, lambda tick: tick.batch)]
    # Each tick closes one piece, and a batch's pieces are summed from its end backwards in time.
    pieces = [int(cuts.searchsorted(tick.level)) - 1 for own in by_batch for tick in reversed(own)]
    grams = timeline.grams_between(cuts, pieces)
    for own in by_batch:
        sums = [timeline.unticked[own[0].batch]]
        for _ in own:
            sums.append(timeline.algebra.add(next(grams), sums[-1]))
        yield from sums[:0:-1]


def _decide_by_bounds(
    suspects: Suspects, key: int, timeline: Timeline
) -> tuple[Floats, set[OpenTick]]:
    """When each suspect goes if it survives all its open ticks, and those ticks."""
    count, (algebra, _, edges, unticked, _) = len(suspects.positions), timeline
    next_tick = suspects.first_ticks.copy()
    removed_at, certain = np.full(count, STILL_ALIVE), np.ones(count, dtype=bool)
    clocks = next_tick, np.zeros(count, dtype=np.int64), removed_at
    open_ticks, idle_until = set(), np.inf
    zeros = algebra.put(np.zeros((timeline.order, timeline.order)))
    for batch in range(len(edges) - 2, 0, -1):
        end, start = float(edges[batch]), float(edges[batch + 1])
        alive = removed_at == STILL_ALIVE
        due = alive & (next_tick >= end)
        if not due.any():
            continue
        held = alive & (suspects.first_ticks >= start)
        if end < idle_until:
            idle_until = min(start * np.exp(-_SHARED_DURATION), end)
            idle = held & certain & (next_tick < idle_until)
            idle_gram = algebra.plus_gram(zeros, _rows(algebra, suspects, idle))
        others = _rows(algebra, suspects, held & certain & ~due & ~idle)
        low = algebra.add(algebra.plus_gram(idle_gram, others), unticked[batch])
        z, highest_odds = algebra.solve(low, _rows(algebra, suspects, due))
        # G_high needs no factorization: xᵀG⁻¹x ≥ (xᵀz)² / zᵀGz for any z.
        overlaps = algebra.dots(z, _rows(algebra, suspects, held))
        curvature = algebra.row_dots(algebra.times_symmetric(z, unticked[batch + 1]), z)
        curvature += algebra.row_dots(overlaps, overlaps)
        with np.errstate(all="ignore"):
            ratios = highest_odds / curvature * highest_odds
        lowest_leverages = np.where((highest_odds > _TINY) & (ratios > 0), np.minimum(ratios, 1), 0)
        bounds = np.flatnonzero(due), highest_odds, lowest_leverages
        while (found := _run_ticks(key, suspects.positions, *bounds, end, clocks))[0] >= 0:
            suspect, level, odds = found
            open_ticks.add(OpenTick(level, batch, suspect, odds))
            certain[suspect] = False
    return removed_at, open_ticks


@compiled
def _run_ticks(
    key: int,
    positions: Positions,
    due: Positions,
    highest_odds: Floats,
    lowest_leverages: Floats,
    end: float,
    clocks: tuple[Floats, Positions, Floats],
) -> tuple[int, float, float]:
    """Advance the clocks to `end`, or past the next open tick, and return that or -1."""
    next_tick, n_ticks, removed_at = clocks
    for place in range(len(due)):
        suspect = due[place]
        while removed_at[suspect] == STILL_ALIVE and next_tick[suspect] >= end:
            level, odds = next_tick[suspect], tick_odds(key, positions[suspect], n_ticks[suspect])
            if odds > highest_odds[place]:
                removed_at[suspect] = level
                break
            n_ticks[suspect] += 1
            next_tick[suspect] *= tick_factor(key, positions[suspect], n_ticks[suspect])
            if odds / (1 + odds) > lowest_leverages[place]:  # G_high holds the row, so this is u
                return suspect, level, odds
    return -1, 0.0, 0.0
