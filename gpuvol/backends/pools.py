"""The two pools for rows on this machine.

A `ResidentPool` is one block that stays in memory. A `StreamedPool` has a `Reader`, and converts
or uploads one block at a time on every pass. Either works with CPU blocks or with GPU blocks.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from gpuvol.backends.readers import Reader
from gpuvol.protocol import Block, Pool, Summary
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.memory import block_rows

# Makes a block from a dense array and the position of its first row, as `CpuBlock` does.
BlockMaker: TypeAlias = Callable[[Any, int], Block]


class ResidentPool:
    """A `Pool` that is a single block."""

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
        self._block = block
        self.on_gpu = on_gpu
        self.sparse = sparse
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


class StreamedPool:
    """A `Pool` whose blocks are read when a pass comes to them, and then dropped."""

    resident = False
    remote = False
    sparse = False
    knows_n_rows = True

    def __init__(self, reader: Reader, make_block: BlockMaker, *, on_gpu: bool = False) -> None:
        self._reader = reader
        self._make_block = make_block
        self.on_gpu = on_gpu
        self.n_rows, self.n_columns = reader.shape
        self.precision: Floats = np.broadcast_to(reader.precision, self.n_columns)

    def take(self, rows: Positions) -> Floats:
        # A reader takes each row once, in the order in which they are stored.
        sorted_rows, inverse = np.unique(rows, return_inverse=True)
        return self._reader.take(sorted_rows)[inverse]

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        block_spans = spans(self.n_rows, block_rows(self.n_columns))
        summaries = (work(self._read_block(span)) for span in block_spans)
        return reduce(merge, summaries)

    def as_block(self) -> Block:
        return self._make_block(self._reader.whole(), 0)

    def _read_block(self, span: slice) -> Block:
        return self._make_block(self._reader.read(span), span.start)


def pool_from_reader(reader: Reader, make_block: BlockMaker, *, on_gpu: bool = False) -> Pool:
    """Stream a reader's rows, unless they make only one block, which is then read just once."""
    n_rows, n_columns = reader.shape
    if n_rows > block_rows(n_columns):
        return StreamedPool(reader, make_block, on_gpu=on_gpu)
    block = make_block(reader.read(slice(None)), 0)
    return ResidentPool(block, reader.precision, on_gpu=on_gpu)
