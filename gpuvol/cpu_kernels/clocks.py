"""Random numbers by key and counter, and from them a Poisson clock for each row's trials.

A row is tried for removal at each *tick* of its clock. Time t is kept as its *level* exp(−t), the
expected share of rows that have not yet ticked. The level falls from 1 towards 0. A row's first
tick is uniform in it, and each later tick multiplies it by a fresh uniform number.

Everything follows from a key and the row's position. These functions have no state, so any thread
or kernel may call them, and any block of rows can read its clocks on any device.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.jit import compiled

# If h = 1 − leverage is below this, then up to rounding the row is the only one in some direction,
# and it is never removed. This is about the square root of float64's precision.
H_MIN = 1e-8

NEVER = 2.0  # A row with no clock gets this first tick, which is outside every batch.

# A trial of the sequential sampler takes one number from each of two streams.
PICK_STREAM = 0
VERDICT_STREAM = 1

# Such a trial succeeds at least half the time, so this many failures on end mean X has changed.
MAX_FAILURES = 10_000

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment is 2⁶⁴ / the golden ratio.


def new_keys(rng: np.random.Generator, count: int) -> Positions:
    """Draw keys for `uniform`, each of which gives independent random numbers."""
    return rng.integers(1 << 63, size=count, dtype=np.int64)


def new_key(rng: np.random.Generator) -> int:
    return int(new_keys(rng, 1)[0])


def _mix(bits: Any) -> Any:
    """Scramble 64 bits, or each of an array of them, with SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


_compiled_mix = compiled(_mix)


@compiled
def uniform(key: int, stream: int, index: int) -> float:
    """Return a random multiple of 2⁻⁵³ in [0, 1). kernels/random.cuh computes the same bits.

    Each (key, stream) seeds a SplitMix64 sequence (Steele, Lea and Flood, 2014), read at any index.
    """
    seed = _compiled_mix(np.uint64(key) + np.uint64(stream) * _GOLDEN_GAMMA)
    bits = _compiled_mix(seed + np.uint64(index) * _GOLDEN_GAMMA)
    top_53_bits = np.int64(bits >> np.uint64(11))
    return float(top_53_bits) * 2.0**-53


@np.errstate(over="ignore")  # The arithmetic is modulo 2⁶⁴.
def uniforms(key: int, stream: int | Positions, index: int | Positions) -> Floats:
    """Return `uniform` for an array of streams or of indices, in plain NumPy."""
    seed = _mix(np.uint64(key) + np.asarray(stream, np.uint64) * _GOLDEN_GAMMA)
    bits = _mix(seed + np.asarray(index, np.uint64) * _GOLDEN_GAMMA)
    top_53_bits = (bits >> np.uint64(11)).view(np.int64)
    return top_53_bits * 2.0**-53


@compiled
def tick_factor(key: int, row: int, tick: int) -> float:
    """Return what the level is multiplied by on the way to a row's tick, counted from 0."""
    return uniform(key, 2 * tick, row)


@compiled
def tick_odds(key: int, row: int, tick: int) -> float:
    """Return the least leverage against the *other* rows with which a row survives a tick.

    If its leverage among all rows is l, that against the others is l / (1 − l). So for a uniform u,
    comparing that with u / (1 − u) tests u ≤ l, and the row survives with probability l.
    """
    u = uniform(key, 2 * tick + 1, row)
    return u / max(1.0 - u, H_MIN)  # The cap lets a row with h below H_MIN always survive.


def plain_tick_factors(key: int, rows: Positions, tick: int) -> Floats:
    """Return the `tick_factor` of each row, in plain NumPy."""
    return uniforms(key, 2 * tick, rows)


def plain_tick_odds(key: int, rows: Positions, tick: int) -> Floats:
    """Return the `tick_odds` of each row, in plain NumPy."""
    u = uniforms(key, 2 * tick + 1, rows)
    return u / np.maximum(1.0 - u, H_MIN)


@compiled
def _fill_factors(key: int, rows: Positions, tick: int, factors: Floats) -> None:
    """Write the `tick_factor` of each row, on the calling thread."""
    for index in range(len(rows)):
        factors[index] = tick_factor(key, rows[index], tick)


@compiled
def _fill_odds(key: int, rows: Positions, tick: int, odds: Floats) -> None:
    """Write the `tick_odds` of each row, on the calling thread."""
    for index in range(len(rows)):
        odds[index] = tick_odds(key, rows[index], tick)


@dataclass(frozen=True)
class Clocks:
    """The clocks of all rows in one draw. Positions count from the pool's first row."""

    key: int
    keep: Positions  # These rows, sorted, are never removed and have no clock.
    small: bool = False  # The problem is small, so plain NumPy computes the same numbers.

    def first_ticks(self, start: int, stop: int) -> Floats:
        """Return the level of the first tick of each row in a range, or NEVER for a kept row."""
        levels = self.first_ticks_of(np.arange(start, stop))
        levels[self.kept_within(start, stop)] = NEVER
        return levels

    def first_ticks_of(self, rows: Positions) -> Floats:
        """Return the level of the first tick of each of these rows, which must have clocks."""
        if self.small:
            return plain_tick_factors(self.key, rows, 0)
        levels = np.empty(len(rows))
        _fill_factors(self.key, rows, 0, levels)
        return levels

    def first_odds(self, rows: Positions) -> Floats:
        """Return the `tick_odds` of each row's first tick."""
        if self.small:
            return plain_tick_odds(self.key, rows, 0)
        odds = np.empty(len(rows))
        _fill_odds(self.key, rows, 0, odds)
        return odds

    def kept_within(self, start: int, stop: int) -> Positions:
        """Return the kept rows in a range, counted from its start."""
        first, last = self.keep.searchsorted((start, stop))
        return self.keep[first:last] - start
