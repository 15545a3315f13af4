"""Run the clocks forward through the suspects alone, and find when each is removed.

Through a batch, G lies between G_low, from the rows sure to be alive that do not tick in it,
and G_high, from all rows that may be alive at its start. Nearly every tick is decided by these
two. The rest stay *open*, with the row counted in G_high but not in G_low, until another pass
sums the exact Gram matrix at each of them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpuvol.host.linalg import solve_rows, squared_norms
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.clocks import tick_factor, tick_odds

STILL_ALIVE = -1.0  # as a level of removal: later than any tick

_TINY = 1e-100  # far below the smallest odds, which are 2⁻⁵³


class OpenTick(NamedTuple):
    level: float
    batch: int
    suspect: int
    odds: float


class Suspects(NamedTuple):
    positions: list[int]
    rows: Floats
    first_ticks: Floats


class Timeline(NamedTuple):
    """What is known of the rows that have not ticked yet."""

    edges: Floats
    unticked: list[Floats]
    grams_between: Callable[[Floats, list[int]], Floats]  # (cuts, pieces): one pass over X


def settle(suspects: Suspects, key: int, timeline: Timeline, *, exact_times: bool) -> Floats:
    """The level at which each suspect is removed, or STILL_ALIVE.

    Most open ticks belong to rows that surely go at a later one. Unless `exact_times` is set,
    those are left open, and their rows get the later level, except where a fate hangs on them.
    """
    rows = suspects.rows
    removed_at, still_open = _decide_by_bounds(suspects, key, timeline)
    wanted = np.full(len(removed_at), True) if exact_times else removed_at == STILL_ALIVE
    while ticks := sorted((tick for tick in still_open if wanted[tick.suspect]), reverse=True):
        for tick, unticked in zip(ticks, _unticked_grams(ticks, timeline), strict=True):
            held = (suspects.first_ticks > tick.level) & (removed_at < tick.level)
            held[tick.suspect] = False
            doubtful = np.zeros_like(held)
            doubtful[[other.suspect for other in still_open if other.level > tick.level]] = True
            row, sure, unsure = rows[[tick.suspect]], rows[held & ~doubtful], rows[held & doubtful]
            z, (highest,) = _solve(unticked + _gram(sure), row)
            lowest = highest / (1 + highest * np.square(unsure @ z[0]).sum())  # if those are alive
            if tick.odds > highest:
                removed_at[tick.suspect] = max(removed_at[tick.suspect], tick.level)
            elif tick.odds > lowest:
                wanted |= held & doubtful  # the next round settles these first
                continue
            still_open.remove(tick)
    return removed_at


def _unticked_grams(ticks: list[OpenTick], timeline: Timeline) -> Iterator[Floats]:
    """At each tick, the regularizer plus the Gram matrix of the rows yet to tick at all."""
    edges = timeline.edges
    ends = [edges[tick.batch] for tick in ticks]
    cuts = np.unique([0.0, *ends, *(tick.level for tick in ticks)])
    needs = [range(*cuts.searchsorted([edges[tick.batch], tick.level])) for tick in ticks]
    pieces = sorted(set().union(*needs))
    grams = dict(zip(pieces, timeline.grams_between(cuts, pieces), strict=True))
    for tick, needed in zip(ticks, needs, strict=True):
        yield sum((grams[piece] for piece in needed), timeline.unticked[tick.batch])


def _decide_by_bounds(
    suspects: Suspects, key: int, timeline: Timeline
) -> tuple[Floats, set[OpenTick]]:
    """When each suspect goes if it survives all its open ticks, and those ticks."""
    rows, count, (edges, unticked, _) = suspects.rows, len(suspects.rows), timeline
    next_tick, n_ticks = suspects.first_ticks.copy(), [0] * count
    removed_at, certain = np.full(count, STILL_ALIVE), np.ones(count, dtype=bool)
    open_ticks = set()
    for batch in range(len(edges) - 2, 0, -1):
        end, start = float(edges[batch]), float(edges[batch + 1])
        alive = removed_at == STILL_ALIVE
        due = alive & (next_tick >= end)
        if not due.any():
            continue
        held = alive & (suspects.first_ticks >= start)
        z, highest_odds = _solve(unticked[batch] + _gram(rows[held & certain & ~due]), rows[due])
        # G_high needs no factorization: xᵀG⁻¹x ≥ 1 / zᵀGz for any z with xᵀz = 1.
        curvature = np.einsum("ij,ij->i", z @ unticked[batch + 1], z)
        curvature += squared_norms(z @ rows[held].T)
        lowest_leverages = (highest_odds > _TINY) / np.maximum(curvature, 1)
        bounds = highest_odds.tolist(), lowest_leverages.tolist()
        for suspect, highest, lowest in zip(np.flatnonzero(due).tolist(), *bounds, strict=True):
            position, level = suspects.positions[suspect], float(next_tick[suspect])
            while level >= end:
                odds = tick_odds(key, position, n_ticks[suspect])
                if odds > highest:
                    removed_at[suspect] = level
                    break
                if odds / (1 + odds) > lowest:  # G_high holds the row itself, so this is u
                    open_ticks.add(OpenTick(level, batch, suspect, odds))
                    certain[suspect] = False
                n_ticks[suspect] += 1
                level *= tick_factor(key, position, n_ticks[suspect])
            next_tick[suspect] = level
    return removed_at, open_ticks


def _solve(gram: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """For each row x: G⁻¹x scaled so that xᵀz = 1, and xᵀG⁻¹x."""
    z = solve_rows(gram, rows)
    leverages = np.einsum("ij,ij->i", z, rows)
    return z / np.maximum(leverages, _TINY)[:, None], leverages


def _gram(rows: Floats) -> Floats:
    return rows.T @ rows
