"""Poisson clocks, one for each row, which put FastRegVol's trials in order.

Time t is kept as its *level* exp(-t), the expected share of rows that have not yet ticked.
The level falls from 1 towards 0, a first tick is uniform in it, and each later tick
multiplies it by a fresh uniform. Everything follows from a key and the row's position, so
any block of rows can read its own clocks, on any device.
"""

from dataclasses import dataclass

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.counter_rng import uniform
from gpuvol.runtime.jit import compiled

# A row whose h = 1 - leverage is below this holds a direction alone, up to rounding, and stays.
H_MIN = 1e-8

NEVER = 2.0  # the first tick of a row that takes no part: outside every batch


@compiled
def tick_factor(key: int, row: int, tick: int) -> float:
    """What the level is multiplied by on the way to the row's tick number `tick`."""
    return uniform(key, 2 * tick, row)


@compiled
def tick_odds(key: int, row: int, tick: int) -> float:
    """The row survives the tick if its leverage against the *other* rows reaches this.

    That leverage is l / (1 - l), so with u uniform this is the paper's test, u ≤ l.
    """
    u = uniform(key, 2 * tick + 1, row)
    return u / max(1.0 - u, H_MIN)


@compiled
def _fill_ticks(key: int, rows: Positions, tick: int, factors: Floats) -> None:
    for index in range(len(rows)):
        factors[index] = tick_factor(key, rows[index], tick)


@compiled
def _fill_odds(key: int, rows: Positions, tick: int, odds: Floats) -> None:
    for index in range(len(rows)):
        odds[index] = tick_odds(key, rows[index], tick)


@dataclass(frozen=True)
class Clocks:
    key: int
    keep: Positions  # sorted; these rows have no clock

    def first_ticks(self, start: int, stop: int) -> Floats:
        levels = self.first_ticks_of(np.arange(start, stop))
        levels[self.kept_within(start, stop)] = NEVER
        return levels

    def first_ticks_of(self, rows: Positions) -> Floats:
        """For rows that are known to have a clock."""
        levels = np.empty(len(rows))
        _fill_ticks(self.key, rows, 0, levels)
        return levels

    def first_odds(self, rows: Positions) -> Floats:
        odds = np.empty(len(rows))
        _fill_odds(self.key, rows, 0, odds)
        return odds

    def kept_within(self, start: int, stop: int) -> Positions:
        """The kept rows of a block, counted from its start."""
        first, last = self.keep.searchsorted((start, stop))
        return self.keep[first:last] - start
