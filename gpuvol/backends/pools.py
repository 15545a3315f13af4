"""A pool that is one block, and one that is converted or uploaded a block at a time."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from gpuvol.backends.readers import Reader
from gpuvol.protocol import Block, Pool, Summary
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.memory import block_rows


class StreamedPool:
    resident = False
    remote = False
    sparse = False
    knows_n_rows = True

    def __init__(
        self, reader: Reader, make_block: Callable[[Any, int], Block], *, on_gpu: bool = False
    ) -> None:
        self._reader, self._make_block, self.on_gpu = reader, make_block, on_gpu
        self.n_rows, self.n_columns = reader.shape
        self.precision: Floats = np.broadcast_to(reader.precision, self.n_columns)

    def take(self, rows: Positions) -> Floats:
        wanted, back = np.unique(rows, return_inverse=True)  # in the order they are stored
        return self._reader.take(wanted)[back]

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        summaries = (
            work(self._make_block(self._reader.read(rows), rows.start))
            for rows in spans(self.n_rows, block_rows(self.n_columns))
        )
        return reduce(merge, summaries)

    def as_block(self) -> Block:
        return self._make_block(self._reader.whole(), 0)


def pool_of(
    reader: Reader, make_block: Callable[[Any, int], Block], *, on_gpu: bool = False
) -> Pool:
    """Rows that make only one block are read once, not on every pass."""
    if reader.shape[0] <= block_rows(reader.shape[1]):
        block = make_block(reader.read(slice(None)), 0)
        return ResidentPool(block, reader.precision, on_gpu=on_gpu)
    return StreamedPool(reader, make_block, on_gpu=on_gpu)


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
