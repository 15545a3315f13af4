"""Summaries of columns, and the two maps that a pool can apply to its rows as they are read.

`Moments` is what standardizing needs to know, and `Scaling` is what it then does.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuvol.runtime.arrays import Floats, Mask, Positions

# A column counts as constant if its range is within this many rounding errors. A total of some
# hundred fractions that should add up to 1 is off by about as much.
_ROUNDINGS = 16


class Moments(NamedTuple):
    """A summary of each column's entries that are not NaN. Every field has shape (d,)."""

    n_filled: Floats  # the number of those entries
    mean: Floats
    spread: Floats  # the standard deviation, with divisor n
    low: Floats
    high: Floats

    @classmethod
    def of_no_rows(cls, n_columns: int) -> "Moments":
        return cls(
            n_filled=np.zeros(n_columns),
            mean=np.zeros(n_columns),
            spread=np.zeros(n_columns),
            low=np.full(n_columns, np.inf),
            high=np.full(n_columns, -np.inf),
        )

    @classmethod
    def of_column(cls, values: Floats) -> "Moments":
        """Summarize one (n,) column."""
        blank = np.isnan(values)
        if blank.any():
            values = values[~blank]
        if not values.size:
            return cls.of_no_rows(1)
        low = values.min()
        high = values.max()
        peak = max(-low, high) or 1.0
        scaled = values / peak  # Now no square can overflow.
        scaled_mean = scaled.mean()
        scaled -= scaled_mean
        scaled_spread = np.sqrt(scaled @ scaled / len(values))
        return cls(
            n_filled=np.full(1, len(values), dtype=np.float64),
            mean=np.full(1, peak * scaled_mean, dtype=np.float64),
            spread=np.full(1, peak * scaled_spread, dtype=np.float64),
            low=np.full(1, low, dtype=np.float64),
            high=np.full(1, high, dtype=np.float64),
        )

    def varies(self, precision: Floats | float) -> Mask:
        """Mark the columns that vary by more than rounding, at this precision or at float64's."""
        rounding = _ROUNDINGS * np.maximum(precision, np.finfo(np.float64).eps)
        with np.errstate(invalid="ignore"):
            peak = np.maximum(self.high, -self.low)
            return self.high - self.low > rounding * peak

    def merged(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of rows together."""
        filled = self.n_filled + other.n_filled
        share = other.n_filled / np.maximum(filled, 1)
        with np.errstate(all="ignore"):  # Callers look for infinity in `low` and `high`.
            gap = other.mean - self.mean
            # The variances within and between the sets add up. hypot adds them without overflow.
            within = np.hypot(np.sqrt(1 - share) * self.spread, np.sqrt(share) * other.spread)
            between = np.sqrt(share * (1 - share)) * gap
            return Moments(
                n_filled=filled,
                mean=self.mean + share * gap,
                spread=np.hypot(within, between),
                low=np.minimum(self.low, other.low),
                high=np.maximum(self.high, other.high),
            )


class Scaling(NamedTuple):
    """Turns a row x into a 1, followed by (x[columns] − means) / scales with 0 for NaN."""

    columns: Positions
    means: Floats
    scales: Floats

    def applied(self, rows: Floats) -> Floats:
        """Standardize (k, d) rows, giving (k, 1 + len(columns))."""
        scaled = (rows[:, self.columns] - self.means) / self.scales
        filled_in = np.where(np.isnan(scaled), 0, scaled)
        return np.column_stack([np.ones(len(rows)), filled_in])


class Projection(NamedTuple):
    """Turns a row x into x · matrix + offset."""

    matrix: Floats  # (d, r)
    offset: Floats  # (r,)
    is_float32_enough: bool = False  # If so, a block of float32 rows may project them in float32.

    def applied(self, rows: Any) -> Floats:
        """Project (k, d) rows, dense or sparse, giving (k, r)."""
        return rows @ self.matrix + self.offset
