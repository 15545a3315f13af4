"""Find when each suspect is removed, in a few rounds that each bound many ticks at once.

    list each suspect's ticks, and call them all open                   _Ticks
    in each round, cut time into windows, and for each window:          judge_in_windows
        G_low  = the Gram matrix of the rows sure to be alive at its end
        G_high = the Gram matrix of all that may be alive at its start
        for each open tick in the window, of a row x:                   _judge
            it is fatal if its odds exceed xᵀG_low⁻¹x
            it is survived if its u is at most xᵀG_high⁻¹x
            otherwise it stays open

Each verdict tightens the next round's matrices. The windows shrink from several batches to one, and
at last to the instant of a tick (`judge_at_instants`).

This is exact because the true Gram matrix lies between G_low and G_high all through the window, and
more rows alive means less leverage. So each verdict is the one that the true matrix would give. The
rounds end because nothing before the earliest open tick is in doubt: at its instant the true matrix
is known, and so every round of instants decides at least one tick.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvol.cpu_kernels.clocks import (
    Clocks,
    plain_tick_factors,
    plain_tick_odds,
    tick_factor,
    tick_odds,
)
from gpuvol.linalg.host_algebra import Windows
from gpuvol.protocol import Algebra, BackendMatrix
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions, spans
from gpuvol.runtime.jit import compiled
from gpuvol.sampling.fastregvol.schedule import Schedule

STILL_ALIVE = -1.0  # As a level of removal, this is later than any tick.

_NEGLIGIBLE_LEVERAGE = 1e-100  # This is far below the smallest odds, which are 2⁻⁵³.

# These three change only the speed.
_FIRST_DURATION = 0.3  # The first round's windows last about this long.
_MIN_PROGRESS = 0.1  # A round of batches that decides a smaller share is not repeated.
_MIN_EXCESS = 3  # Nor is one that leaves fewer than this many times the expected open ticks.


class Suspects(NamedTuple):
    """The m rows that might survive their first tick."""

    positions: Positions  # (m,), sorted
    rows: BackendMatrix  # (m, r), in working coordinates
    first_ticks: Floats  # (m,), as levels


class Timeline(NamedTuple):
    """What is known of the unticked rows through time. Each matrix includes the regularizer."""

    algebra: Algebra
    schedule: Schedule
    unticked_grams: BackendMatrix  # (n_batches + 1, r, r), their Gram matrix at each edge
    horizon_factor: Floats  # (r, r), the inverse root of that matrix at the horizon
    unticked_grams_at: Callable[[Floats], BackendMatrix]  # At any rising levels. This reads X.

    @property
    def order(self) -> int:
        return len(self.horizon_factor)


def settle(suspects: Suspects, clocks: Clocks, timeline: Timeline, *, exact_times: bool) -> Floats:
    """Return the level at which each suspect is removed, or STILL_ALIVE, as (m,).

    Most open ticks belong to rows that surely go at a later one. Unless `exact_times` is set, those
    may be left open where no other row's fate hangs on them, and their rows get the later level.
    """
    ticks = _Ticks(suspects, clocks, timeline)
    _rounds_of_batches(ticks, timeline)
    _rounds_of_instants(ticks, timeline, exact_times=exact_times)
    return ticks.removed_at


def _rounds_of_batches(ticks: "_Ticks", timeline: Timeline) -> None:
    """Decide most ticks from the matrices that the sweep has left, without reading X."""
    schedule = timeline.schedule
    batches_per_window = round(_FIRST_DURATION / schedule.durations[0])
    if batches_per_window > 1:
        ticks.judge_in_windows(batches_per_window)

    # The batches' own duration leaves some ticks open however often they are judged. If many more
    # are open, they are waiting for each other, and another round will help.
    n_expected = schedule.expected_open_ticks(timeline.order)
    while ticks.n_open:
        n_open_before = ticks.n_open
        ticks.judge_in_windows(1)
        has_stalled = ticks.n_open >= (1 - _MIN_PROGRESS) * n_open_before
        if has_stalled or ticks.n_open < _MIN_EXCESS * n_expected:
            break


def _rounds_of_instants(ticks: "_Ticks", timeline: Timeline, *, exact_times: bool) -> None:
    """Decide the open ticks that matter, from the unticked rows' Gram matrix at each one."""
    # For a pool in many blocks, each reading takes a pass. So it is read once, for all open ticks.
    read_once = not timeline.schedule.in_place
    # For each suspect, the ticks above this level are needed even if the row is sure to go.
    needed_above = np.full(len(ticks.removed_at), 0.0 if exact_times or read_once else np.inf)
    stack = None
    ticks_in_stack = NO_ROWS

    needed = ticks.needed(needed_above)
    while needed.size:
        stack_height = len(needed) if read_once else ticks.stack_height
        for span in reversed(spans(len(needed), stack_height)):  # The earliest ticks go first.
            piece = needed[span]
            if not np.isin(piece, ticks_in_stack).all():
                del stack  # There may be no room for two.
                stack = timeline.unticked_grams_at(ticks.levels[piece])
                ticks_in_stack = piece
            in_doubt = ticks.judge_at_instants(piece, stack, ticks_in_stack.searchsorted(piece))

            # A tick that stays open needs the earlier ticks of every suspect that was in doubt.
            waits_for = in_doubt & ticks.is_open[piece, None]
            waiting_levels = np.where(waits_for, ticks.levels[piece, None], np.inf)
            needed_above = np.minimum(needed_above, waiting_levels.min(axis=0))
        needed = ticks.needed(needed_above)


class _Ticks:
    """The suspects' ticks in order of rising level, so the latest first, and what is known of them.

    Attributes:
        levels, odds, is_open: An entry for each tick.
        owners: For each tick, the index of its suspect.
        removed_at: For each suspect, the level of its earliest tick that is proved fatal so far.
        stack_height: How many ticks are best judged at their instants at once.
    """

    def __init__(self, suspects: Suspects, clocks: Clocks, timeline: Timeline) -> None:
        self._suspects = suspects
        self._timeline = timeline
        self.removed_at = np.full(len(suspects.positions), STILL_ALIVE)

        table = self._list_ticks(clocks)
        by_level = table[:, 0].argsort()
        self.levels, self.odds, owners = table[by_level].T
        self.owners = owners.astype(np.int64)
        self.is_open = np.ones(len(table), dtype=bool)
        self.stack_height = timeline.algebra.stack_height(timeline.order)

    def _list_ticks(self, clocks: Clocks) -> Floats:
        """Return the level, odds and owner of each tick that needs judging, as (n_ticks, 3)."""
        suspects = self._suspects
        algebra = self._timeline.algebra
        # No leverage is ever higher than it is against the rows that never tick.
        whitened = algebra.product(suspects.rows, algebra.put(self._timeline.horizon_factor))
        max_leverages = algebra.squared_norms(whitened)
        if clocks.small:
            return self._follow_clocks_plainly(clocks.key, max_leverages)

        def fill(table: Floats) -> int:
            return _follow_clocks(
                clocks.key,
                suspects.positions,
                suspects.first_ticks,
                self._timeline.schedule.horizon,
                max_leverages,
                self.removed_at,
                table,
            )

        # A compiled kernel cannot allocate, so it runs once to count and once to fill.
        n_ticks = fill(np.empty((0, 3)))
        table = np.empty((n_ticks, 3))
        fill(table)
        return table

    def _follow_clocks_plainly(self, key: int, max_leverages: Floats) -> Floats:
        """Do what `_follow_clocks` does, in plain NumPy, for one tick of all suspects at a time."""
        positions = self._suspects.positions
        levels = self._suspects.first_ticks
        owners = np.arange(len(positions))
        tables = [np.empty((0, 3))]
        tick = 0
        while owners.size:
            odds = plain_tick_odds(key, positions[owners], tick)
            is_in_time = levels >= self._timeline.schedule.horizon
            is_fatal = is_in_time & (odds > max_leverages[owners])
            self.removed_at[owners[is_fatal]] = levels[is_fatal]
            goes_on = is_in_time & ~is_fatal
            tables.append(np.column_stack([levels, odds, owners])[goes_on])
            tick += 1
            owners = owners[goes_on]
            levels = levels[goes_on] * plain_tick_factors(key, positions[owners], tick)
        return np.concatenate(tables)

    @property
    def n_open(self) -> int:
        return int(np.count_nonzero(self.is_open))

    def needed(self, needed_above: Floats) -> Positions:
        """Return the open ticks whose row may stay alive, or that lie above its `needed_above`."""
        owner_may_stay = self.removed_at[self.owners] == STILL_ALIVE
        is_asked_for = self.levels > needed_above[self.owners]
        return np.flatnonzero(self.is_open & (owner_may_stay | is_asked_for))

    def judge_in_windows(self, batches_per_window: int) -> None:
        """Judge all open ticks, in windows of so many batches, which are counted from batch 1."""
        edges = self._timeline.schedule.edges
        ticks = np.flatnonzero(self.is_open)
        batches = edges.searchsorted(self.levels[ticks], side="right") - 1
        low_edge_of_tick = batches - (batches - 1) % batches_per_window
        low_edges, first_in_window = np.unique(low_edge_of_tick, return_index=True)
        high_edges = np.minimum(low_edges + batches_per_window, len(edges) - 1)

        sure, possible = self._alive_through(starts=edges[high_edges], ends=edges[low_edges])
        windows = Windows(
            low=low_edges,
            high=high_edges,
            sure=sure,
            possible=possible,
            ticking=self.owners[ticks],
            ends=np.append(first_in_window, len(ticks)),
        )
        self._judge(ticks, self._timeline.unticked_grams, windows)

    def judge_at_instants(self, ticks: Positions, stack: BackendMatrix, places: Positions) -> Mask:
        """Judge k ticks, each in a window of no length, whose unticked rows are ``stack[places]``.

        Return a (k, m) mask of the other suspects that may or may not be alive at each tick.
        """
        levels = self.levels[ticks]
        owners = self.owners[ticks]
        window_numbers = np.arange(len(ticks))
        sure, possible = self._alive_through(starts=levels, ends=levels)
        # G_high must hold the ticking row, even if an earlier piece of this round has removed it.
        possible[window_numbers, owners] = True
        in_doubt = possible & ~sure
        in_doubt[window_numbers, owners] = False

        windows = Windows(
            low=places,
            high=places,
            sure=sure,
            possible=possible,
            ticking=owners,
            ends=np.arange(len(ticks) + 1),
        )
        is_exact = np.count_nonzero(in_doubt, axis=1) == 0
        self._judge(ticks, stack, windows, is_exact=is_exact)
        return in_doubt

    def _alive_through(self, starts: Floats, ends: Floats) -> tuple[Mask, Mask]:
        """Find the suspects that are surely alive at each window's end, and possibly at its start.

        Both masks are (n_windows, m). They leave out any suspect that has not ticked by the start,
        because the unticked rows' Gram matrices account for it.
        """
        # A suspect is sure to be alive until its earliest tick that is fatal or open.
        sure_until = self.removed_at.copy()
        np.maximum.at(sure_until, self.owners[self.is_open], self.levels[self.is_open])
        has_ticked = self._suspects.first_ticks >= starts[:, None]
        sure = has_ticked & (sure_until < ends[:, None])
        possible = has_ticked & (self.removed_at < starts[:, None])
        return sure, possible

    def _judge(
        self,
        ticks: Positions,
        stack: BackendMatrix,
        windows: Windows,
        is_exact: Mask | bool = False,
    ) -> None:
        """Close each tick that its window's bounds decide.

        Where `is_exact`, G_low holds all the other rows alive, so a tick not fatal is survived.
        """
        if not ticks.size:
            return
        forms = self._timeline.algebra.forms(stack, self._suspects.rows, windows)
        upper_bounds, high_forms = forms.T  # For z = G_low⁻¹x, these are xᵀz and zᵀ · G_high · z.
        # G_high needs no factorization: xᵀG⁻¹x ≥ (xᵀz)² / zᵀGz for any z.
        with np.errstate(all="ignore"):
            quotients = upper_bounds / high_forms * upper_bounds
            lower_bounds = np.where(upper_bounds > _NEGLIGIBLE_LEVERAGE, quotients, 0)

        odds = self.odds[ticks]
        fatal = ticks[odds > upper_bounds]
        np.maximum.at(self.removed_at, self.owners[fatal], self.levels[fatal])

        # G_high holds the row itself, so there the test is on u, and not on its odds.
        is_survived = odds / (1 + odds) <= lower_bounds
        self.is_open[ticks[is_exact | is_survived]] = False
        # A fatal tick is closed too, along with all later ticks of its row.
        self.is_open &= self.levels > self.removed_at[self.owners]


@compiled
def _follow_clocks(
    key: int,
    positions: Positions,
    first_ticks: Floats,
    horizon: float,
    max_leverages: Floats,
    removed_at: Floats,
    table: Floats,
) -> int:
    """Follow each suspect's clock to the horizon, or to a tick that is surely fatal.

    That tick's level goes into `removed_at`. Return the number of ticks before those, and write the
    level, odds and suspect of as many as fit into `table`.
    """
    n_ticks = 0
    for suspect in range(len(positions)):
        row = positions[suspect]
        level = first_ticks[suspect]
        tick = 0
        while level >= horizon:
            odds = tick_odds(key, row, tick)
            if odds > max_leverages[suspect]:
                removed_at[suspect] = level
                break
            if n_ticks < len(table):
                table[n_ticks, 0] = level
                table[n_ticks, 1] = odds
                table[n_ticks, 2] = suspect
            n_ticks += 1
            tick += 1
            level *= tick_factor(key, row, tick)
    return n_ticks
