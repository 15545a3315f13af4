"""Where a blocked stage finds its rows, and how many it tries at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuvol.host.algebra import HOST
from gpuvol.protocol import Algebra, Block, Held
from gpuvol.runtime.arrays import Floats, Positions


class RowSource(NamedTuple):
    algebra: Algebra
    fetch: Callable[[Positions], Held]  # by position in the pool, in working coordinates

    @classmethod
    def in_place(cls, block: Block, basis: Floats | None) -> "RowSource":
        return cls(block.algebra, lambda rows: block.fetch(rows, basis))

    @classmethod
    def on_host(cls, positions: Positions, rows: Floats) -> "RowSource":
        """`positions` are sorted."""
        return cls(HOST, lambda wanted: rows[positions.searchsorted(wanted)])


def trials_at_once(order: int) -> int:
    """More make the products faster, and the serial elimination longer."""
    return int(np.clip(order // 3, 128, 256))
