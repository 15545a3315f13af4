"""Random numbers by key and counter, and from them a Poisson clock for each row's trials.

Time t is kept as its *level* exp(-t), the expected share of rows that have not yet ticked.
The level falls from 1 towards 0, a first tick is uniform in it, and each later tick
multiplies it by a fresh uniform. Everything follows from a key and the row's position, so
any block of rows can read its own clocks, on any device.
"""

from dataclasses import dataclass

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.jit import compiled

# A row whose h = 1 - leverage is below this holds a direction alone, up to rounding, and stays.
H_MIN = 1e-8

NEVER = 2.0  # the first tick of a row that takes no part: outside every batch
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def new_keys(rng: np.random.Generator, count: int) -> Positions:
    return rng.integers(1 << 63, size=count, dtype=np.int64)


def new_key(rng: np.random.Generator) -> int:
    return int(new_keys(rng, 1)[0])


@compiled
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def uniform(key: int, stream: int, index: int) -> float:
    """A multiple of 2⁻⁵³ in [0, 1). kernels/random.cuh computes the same bits.

    Each (key, stream) seeds a SplitMix64 sequence (Steele, Lea and Flood, 2014), read at any index.
    """
    seed = _mix(np.uint64(key) + np.uint64(stream) * _GOLDEN)
    return float(np.int64(_mix(seed + np.uint64(index) * _GOLDEN) >> np.uint64(11))) * 2.0**-53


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
