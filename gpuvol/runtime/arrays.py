"""Names for the array types that cross module boundaries, and arithmetic on row positions."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Positions: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Rows: TypeAlias = Positions | range  # A range must have step 1. It spares storing the positions.

# The CPU kernels read these types in place. They know each one by its index here.
DTYPES = tuple(map(np.dtype, ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"]))

# This many float64 values take 512 KiB, and stay in the cache from one step to the next.
CACHED_VALUES = 1 << 16

NO_ROWS: Positions = np.empty(0, dtype=np.int64)


def positions_of(rows: Rows) -> Positions:
    """Return the rows as a contiguous int64 array, which is what the kernels need."""
    if isinstance(rows, range):
        return np.arange(rows.start, rows.stop)
    return np.ascontiguousarray(rows, dtype=np.int64)


def spans(total: int, step: int) -> list[slice]:
    """Cut ``range(total)`` into slices of at most max(step, 1) items. A total of 0 gives none."""
    step = max(step, 1)
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def ceil_divide(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def round_up(count: int, multiple: int) -> int:
    return ceil_divide(count, multiple) * multiple


def precision_of(dtype: np.dtype[Any]) -> float:
    """Return the relative rounding in values of this type, or 0 unless it is a float below 64 bits.

    Half precision and bfloat16 count as single precision. Their true rounding is as large as
    real directions in the data, which would then be taken for noise.
    """
    is_float = dtype.kind in "fV"  # NumPy gives bfloat16 the kind "V".
    if is_float and dtype.itemsize < 8:
        return float(np.finfo(np.float32).eps)
    return 0.0


def positions_skipping(places: Positions, skipped: Positions) -> Positions:
    """Turn places among the rows that are not `skipped` into positions among all rows.

    `skipped` must be sorted. If it is [1, 2], the places 0, 1, 2 are the rows 0, 3, 4.
    """
    n_unskipped_before = skipped - np.arange(len(skipped))
    return places + n_unskipped_before.searchsorted(places, side="right")
