"""Find when each suspect is removed, in a few rounds that each bound many ticks at once.

More rows alive means less leverage. So through a window of time, G lies between G_low, from the
rows that are sure to be alive at its end, and G_high, from all that may be alive at its start. A
tick is fatal if its odds exceed xᵀG_low⁻¹x, and survived if it passes even under G_high. Any other
stays *open*. Each verdict tightens the next round's matrices, and the windows shrink from several
batches to one, and at last to the instant of a tick.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvol.host.algebra import Windows
from gpuvol.protocol import Algebra, Held
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions, spans
from gpuvol.runtime.clocks import tick_factor, tick_odds
from gpuvol.runtime.jit import compiled

STILL_ALIVE = -1.0  # as a level of removal: later than any tick

_TINY = 1e-100  # far below the smallest odds, which are 2⁻⁵³
_FIRST_DURATION = 0.3  # of the first round's windows
_LEAST_PROGRESS = 0.1  # a round of batches that decides a smaller share is not repeated


class Suspects(NamedTuple):
    positions: Positions
    rows: Held
    first_ticks: Floats


class Timeline(NamedTuple):
    """What is known of the rows that have not ticked yet."""

    algebra: Algebra
    edges: Floats
    unticked: Held  # at each edge, the regularizer plus their Gram matrix
    last_factor: Floats  # the inverse root of that at the horizon
    unticked_at: Callable[[Floats], Held]  # the same matrices at any rising levels; reads X
    one_reading: bool  # whether that may be done only once


def settle(suspects: Suspects, key: int, timeline: Timeline, *, exact_times: bool) -> Floats:
    """The level at which each suspect is removed, or STILL_ALIVE.

    Most open ticks belong to rows that surely go at a later one. Unless `exact_times` is set,
    those are left open, and their rows get the later level, except where a fate hangs on them.
    """
    ticks, edges = _Ticks(suspects, key, timeline), timeline.edges
    durations = np.diff(np.log(edges[1:]))
    if (width := round(_FIRST_DURATION / durations[0])) > 1:
        ticks.bound_in_batches(width)
    # A batch's own duration leaves so many ticks open. Many more are waiting for each other.
    expected, before = len(timeline.last_factor) * (durations @ durations), np.inf
    while 0 < (count := ticks.open.sum()) < (1 - _LEAST_PROGRESS) * before:
        if count < 3 * expected and before < np.inf:
            break
        ticks.bound_in_batches(1)
        before = count

    needed_until = np.full(len(ticks.gone), 0.0 if exact_times or timeline.one_reading else np.inf)
    held, stack = NO_ROWS, None
    while (wanted := ticks.wanted(needed_until)).size:
        height = len(wanted) if timeline.one_reading else ticks.height
        for span in spans(len(wanted), height)[::-1]:  # the earliest first
            if not np.isin(own := wanted[span], held).all():
                del stack
                held, stack = own, timeline.unticked_at(ticks.levels[own])
            doubtful = ticks.bound_exactly(own, stack, held.searchsorted(own))
            hanging = np.where(doubtful & ticks.open[own, None], ticks.levels[own, None], np.inf)
            needed_until = np.minimum(needed_until, hanging.min(axis=0))
    return ticks.gone


class _Ticks:
    """The suspects' ticks, the latest first, and what is known of them."""

    def __init__(self, suspects: Suspects, key: int, timeline: Timeline) -> None:
        self._suspects, self._timeline, algebra = suspects, timeline, timeline.algebra
        # No leverage is ever higher than it is among the rows that never tick.
        whitened = algebra.product(suspects.rows, algebra.put(timeline.last_factor))
        self.gone = np.full(len(suspects.positions), STILL_ALIVE)  # by its first tick proved fatal
        clocks = key, suspects.positions, suspects.first_ticks, timeline.edges[1]
        highest, listed = algebra.squared_norms(whitened), np.empty((0, 3))
        while (count := _list(*clocks, highest, self.gone, listed)) > len(listed):
            listed = np.empty((count, 3))
        self.levels, self.odds, owners = listed[listed[:, 0].argsort()].T
        self.owners = owners.astype(np.int64)
        self.open = np.ones(len(self.levels), dtype=bool)
        self.height = algebra.stack_height(len(timeline.last_factor))

    def wanted(self, needed_until: Floats) -> Positions:
        may_stay = self.gone[self.owners] == STILL_ALIVE
        return np.flatnonzero(self.open & (may_stay | (self.levels > needed_until[self.owners])))

    def bound_in_batches(self, width: int) -> None:
        """All open ticks, in windows of so many batches."""
        edges, ticks = self._timeline.edges, np.flatnonzero(self.open)
        batches = edges.searchsorted(self.levels[ticks], side="right") - 1
        low, firsts = np.unique(batches - (batches - 1) % width, return_index=True)
        high = np.minimum(low + width, len(edges) - 1)
        masks, ends = self._alive(edges[high], edges[low]), np.append(firsts, len(ticks))
        windows = Windows(low, high, *masks, self.owners[ticks], ends)
        self._judge(ticks, self._timeline.unticked, windows)

    def bound_exactly(self, ticks: Positions, stack: Held, places: Positions) -> Mask:
        """Return for each tick the other suspects that may or may not be alive at it."""
        lines, owners = np.arange(len(ticks)), self.owners[ticks]
        sure, possible = self._alive(self.levels[ticks], self.levels[ticks])
        possible[lines, owners] = True
        windows = Windows(places, places, sure, possible, owners, np.arange(len(ticks) + 1))
        doubtful = possible & ~sure
        doubtful[lines, owners] = False
        self._judge(ticks, stack, windows, is_exact=doubtful.sum(axis=1) == 0)
        return doubtful

    def _alive(self, starts: Floats, ends: Floats) -> tuple[Mask, Mask]:
        """Of the suspects that have ticked by each start: surely at the end, and possibly then."""
        sure_until = self.gone.copy()
        np.maximum.at(sure_until, self.owners[self.open], self.levels[self.open])
        has_ticked = self._suspects.first_ticks >= starts[:, None]
        return has_ticked & (sure_until < ends[:, None]), has_ticked & (self.gone < starts[:, None])

    def _judge(
        self, ticks: Positions, stack: Held, windows: Windows, is_exact: Mask | bool = False
    ) -> None:
        if not ticks.size:
            return
        highest, curvature = self._timeline.algebra.forms(stack, self._suspects.rows, windows).T
        with np.errstate(all="ignore"):
            # G_high needs no factorization: xᵀG⁻¹x ≥ (xᵀz)² / zᵀGz for any z.
            lowest = np.where(highest > _TINY, highest / curvature * highest, 0)
        odds = self.odds[ticks]
        fatal = ticks[odds > highest]
        np.maximum.at(self.gone, self.owners[fatal], self.levels[fatal])
        # G_high holds the row itself, so there the test is on u, and not on its odds.
        self.open[ticks[is_exact | (odds / (1 + odds) <= lowest)]] = False
        self.open &= self.levels > self.gone[self.owners]


@compiled
def _list(
    key: int,
    positions: Positions,
    first_ticks: Floats,
    horizon: float,
    highest: Floats,
    gone: Floats,
    listed: Floats,
) -> int:
    """Count the ticks before a surely fatal one, and list their levels, odds and suspects."""
    count = 0
    for suspect in range(len(positions)):
        row, level, tick = positions[suspect], first_ticks[suspect], 0
        while level >= horizon:
            odds = tick_odds(key, row, tick)
            if odds > highest[suspect]:
                gone[suspect] = level
                break
            if count < len(listed):
                listed[count, 0], listed[count, 1], listed[count, 2] = level, odds, suspect
            count, tick = count + 1, tick + 1
            level *= tick_factor(key, row, tick)
    return count
