"""What an encoder is made from. The summaries of a large table's parts can be merged."""

from functools import reduce
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.runtime import moments
from gpuvol.runtime.arrays import Floats, spans
from gpuvol.tables.cells.categories import MOST_SPELLINGS, Spellings, Tally
from gpuvol.tables.cells.columns import Parsed

CACHED_VALUES = 1 << 16  # as many as stay in the cache from one step to the next


class Moments(NamedTuple):
    """Of a column's cells that are not blank. Those of two parts can be merged."""

    filled: int
    mean: float
    spread: float
    low: float
    high: float
    whole: bool

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        pieces = (cls._of_piece(values[span]) for span in spans(len(values), CACHED_VALUES))
        return reduce(cls.merged, pieces)

    @classmethod
    def _of_piece(cls, values: Floats) -> "Moments":
        blank = np.isnan(values)
        values = values[~blank] if blank.any() else values
        if not values.size:
            return cls(0, 0.0, 0.0, np.inf, -np.inf, True)
        low, high = float(values.min()), float(values.max())
        unit = max(-low, high) or 1.0  # so that no square overflows
        scaled = values / unit
        scaled -= (mean := scaled.mean())
        spread = float(np.sqrt(scaled @ scaled / len(values)))
        whole = all(np.array_equal(part, np.floor(part)) for part in (values[:100], values))
        return cls(len(values), unit * mean, unit * spread, low, high, whole)

    def merged(self, other: "Moments") -> "Moments":
        filled = self.filled + other.filled
        share = other.filled / max(filled, 1)
        gap = other.mean - self.mean
        parts = np.sqrt([1 - share, share, share * (1 - share)]) * [self.spread, other.spread, gap]
        extremes = min(self.low, other.low), max(self.high, other.high)
        spread, whole = float(np.hypot.reduce(parts)), self.whole and other.whole
        return Moments(filled, self.mean + share * gap, spread, *extremes, whole)


Summary: TypeAlias = Moments | moments.Moments | Tally


def summary_of(parsed: Parsed, *, chosen: bool) -> Any:
    """A `chosen` column is one that the user asked for by name."""
    if isinstance(parsed, Spellings):
        return Tally.of(parsed, inf if chosen else MOST_SPELLINGS)
    return Moments.of(parsed) if parsed.ndim == 1 else CpuBlock(parsed).moments()
