"""Names for the array types that cross module boundaries, and ways to cut them up."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Positions: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = Positions | range  # a range stands for its positions without storing them

# What the CPU kernels read in place.
DTYPES = tuple(map(np.dtype, ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"]))

CACHED_VALUES = 1 << 16  # as many as stay in the cache from one step to the next
NO_ROWS: Positions = np.empty(0, dtype=np.int64)


def positions_of(rows: Rows) -> Positions:
    """Contiguous, as the kernels need them."""
    if isinstance(rows, range):
        return np.arange(rows.start, rows.stop)
    return np.ascontiguousarray(rows, dtype=np.int64)


def spans(total: int, step: int) -> list[slice]:
    """Cut ``range(total)`` into consecutive slices of at most `step` items."""
    step = max(step, 1)
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def precision_of(dtype: np.dtype[Any]) -> float:
    """The relative rounding in values of this type, where that is coarser than float64's.

    Half precision and bfloat16 count as single: their rounding is as large as real directions.
    """
    return float(np.finfo(np.float32).eps) if dtype.kind in "fV" and dtype.itemsize < 8 else 0.0


def others_at(places: Positions, skipped: Positions) -> Positions:
    """The rows at these places, when the sorted rows `skipped` are not counted."""
    return places + (skipped - np.arange(len(skipped))).searchsorted(places, side="right")
