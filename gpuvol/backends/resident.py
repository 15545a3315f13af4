"""A pool that is a single block."""

from collections.abc import Callable

import numpy as np

from gpuvol.protocol import Block, Summary
from gpuvol.runtime.arrays import Floats, Positions


class ResidentPool:
    resident = True
    remote = False
    knows_n_rows = True

    def __init__(
        self,
        block: Block,
        precision: Floats | float = 0.0,
        *,
        on_gpu: bool = False,
        sparse: bool = False,
    ) -> None:
        self._block, self.on_gpu, self.sparse = block, on_gpu, sparse
        self.n_rows, self.n_columns = block.shape
        self.precision: Floats = np.broadcast_to(precision, self.n_columns)

    def take(self, rows: Positions) -> Floats:
        return self._block.take(rows)

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return work(self._block)

    def as_block(self) -> Block:
        return self._block
