"""What standardizing needs to know about columns, and what it then does to them."""

from typing import Any, NamedTuple

import numpy as np

from gpuvol.runtime.arrays import Floats, Mask, Positions

_ROUNDINGS = 16  # as many as a sum of some hundred shares gathers


class Moments(NamedTuple):
    """Of each column's entries that are not NaN. Those of two sets of rows can be merged."""

    filled: Floats
    mean: Floats
    spread: Floats
    low: Floats
    high: Floats

    @classmethod
    def of_no_rows(cls, n_columns: int) -> "Moments":
        return cls(*(np.full(n_columns, value) for value in (0.0, 0.0, 0.0, np.inf, -np.inf)))

    @classmethod
    def of_column(cls, values: Floats) -> "Moments":
        if not (values := values[~blank] if (blank := np.isnan(values)).any() else values).size:
            return cls.of_no_rows(1)
        low, high = values.min(), values.max()
        scaled = values / (unit := max(-low, high) or 1.0)  # so that no square overflows
        scaled -= (mean := scaled.mean())
        spread = np.sqrt(scaled @ scaled / len(values))
        return cls(*np.array([[len(values)], [unit * mean], [unit * spread], [low], [high]]))

    def varies(self, precision: Floats | float) -> Mask:
        """Which columns differ by more than rounding, at this precision or at float64's."""
        rounding = _ROUNDINGS * np.maximum(precision, np.finfo(np.float64).eps)
        with np.errstate(invalid="ignore"):
            return self.high - self.low > rounding * np.maximum(self.high, -self.low)

    def merged(self, other: "Moments") -> "Moments":
        filled = self.filled + other.filled
        share = other.filled / np.maximum(filled, 1)
        with np.errstate(all="ignore"):  # callers look for infinity in the extremes
            gap = other.mean - self.mean
            within = np.hypot(np.sqrt(1 - share) * self.spread, np.sqrt(share) * other.spread)
            spread = np.hypot(within, np.sqrt(share * (1 - share)) * gap)
            mean = self.mean + share * gap
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Moments(filled, mean, spread, low, high)


class Scaling(NamedTuple):
    """Turns a row x into 1, then (x[columns] − means) / scales with 0 for NaN."""

    columns: Positions
    means: Floats
    scales: Floats

    def applied(self, rows: Floats) -> Floats:
        scaled = (rows[:, self.columns] - self.means) / self.scales
        return np.column_stack([np.ones(len(rows)), np.where(np.isnan(scaled), 0, scaled)])


class Projection(NamedTuple):
    """Turns a row x into x · matrix + offset."""

    matrix: Floats
    offset: Floats

    def applied(self, rows: Any) -> Floats:
        return rows @ self.matrix + self.offset
