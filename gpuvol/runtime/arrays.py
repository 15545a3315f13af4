"""Names for the array types that cross module boundaries."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Positions: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

NO_ROWS: Positions = np.empty(0, dtype=np.int64)


def spans(total: int, step: int) -> list[slice]:
    """Cut ``range(total)`` into consecutive slices of at most `step` items."""
    step = max(step, 1)
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
