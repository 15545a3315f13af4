"""Run the clocks forward through the suspects alone, and find when each is removed.

Through a batch, G lies between G_low, from the rows sure to be alive that do not tick in it,
and G_high, from all rows that may be alive at its start. Nearly every tick is decided by these
two. The rest stay *open*, with the row counted in G_high but not in G_low, until one more pass
has summed the exact Gram matrix at each of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvol.algorithms.linalg import leverages_under
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.clocks import Clocks, tick_factor, tick_odds

STILL_ALIVE = -1.0  # as a level of removal: later than any tick


class OpenTick(NamedTuple):
    level: float
    batch: int
    suspect: int
    odds: float


class Suspects(NamedTuple):
    positions: list[int]
    rows: Floats
    first_ticks: Floats


def settle(
    suspects: Suspects,
    clocks: Clocks,
    edges: Floats,
    floors: Floats,
    grams_between: Callable[[Floats, list[int]], Floats],
) -> Floats:
    """The level at which each suspect is removed, or STILL_ALIVE.

    ``grams_between(cuts, pieces)`` sums the rows whose first tick is in each named piece.
    """
    removed_at, open_ticks = _decide_by_bounds(suspects, clocks.key, edges, floors)
    if not open_ticks:
        return removed_at
    open_ticks.sort(reverse=True)
    cuts = np.unique([*edges, *(tick.level for tick in open_ticks)])
    # A tick needs the pieces from its batch's lower edge up to itself.
    needs = [range(*cuts.searchsorted([edges[tick.batch], tick.level])) for tick in open_ticks]
    pieces = sorted(set().union(*needs))
    grams = dict(zip(pieces, grams_between(cuts, pieces), strict=True))
    for tick, needed in zip(open_ticks, needs, strict=True):
        if removed_at[tick.suspect] > tick.level:
            continue
        held = (suspects.first_ticks > tick.level) & (removed_at < tick.level)
        held[tick.suspect] = False
        others = floors[tick.batch] + _gram(suspects.rows[held]) + sum(grams[p] for p in needed)
        if tick.odds > leverages_under(others, suspects.rows[[tick.suspect]])[0]:
            removed_at[tick.suspect] = tick.level
    return removed_at


def _decide_by_bounds(
    suspects: Suspects, key: int, edges: Floats, floors: Floats
) -> tuple[Floats, list[OpenTick]]:
    """When each suspect goes if it survives all its open ticks, and those ticks."""
    rows, count = suspects.rows, len(suspects.rows)
    next_tick, n_ticks = suspects.first_ticks.copy(), [0] * count
    removed_at, certain = np.full(count, STILL_ALIVE), np.ones(count, dtype=bool)
    open_ticks = []
    for batch in range(len(edges) - 2, 0, -1):
        end, start = float(edges[batch]), float(edges[batch + 1])
        alive = removed_at == STILL_ALIVE
        due = alive & (next_tick >= end)
        if not due.any():
            continue
        held = alive & (suspects.first_ticks >= start)
        steady = held & certain & ~due
        steady_gram, ticking = _gram(rows[steady]), rows[due]
        # G_low leaves the ticking row out and so compares with odds; G_high holds it.
        highest_odds = leverages_under(floors[batch] + steady_gram, ticking)
        g_high = floors[batch + 1] + steady_gram + _gram(rows[held & ~steady])
        lowest_leverages = leverages_under(g_high, ticking)
        bounds = highest_odds.tolist(), lowest_leverages.tolist()
        for suspect, highest, lowest in zip(np.flatnonzero(due).tolist(), *bounds, strict=True):
            position, level = suspects.positions[suspect], float(next_tick[suspect])
            while level >= end:
                odds = tick_odds(key, position, n_ticks[suspect])
                if odds > highest:
                    removed_at[suspect] = level
                    break
                if odds / (1 + odds) > lowest:
                    open_ticks.append(OpenTick(level, batch, suspect, odds))
                    certain[suspect] = False
                n_ticks[suspect] += 1
                level *= tick_factor(key, position, n_ticks[suspect])
            next_tick[suspect] = level
    return removed_at, open_ticks


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows
