"""Pools made from other pools, without some rows or with standardized columns."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from gpuvol.backends.pools import ResidentPool
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.protocol import Block, Pool, Summary
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, others_at, spans
from gpuvol.runtime.moments import Scaling

COPY_BYTES = 512 << 20  # up to this, one copy is better than remaking the rows on every pass


class DerivedPool:
    """Each block is remade when a pass comes to it, wherever it lives."""

    resident = False
    sparse = False

    def __init__(
        self, pool: Pool, excluded: Positions = NO_ROWS, scaling: Scaling | None = None
    ) -> None:
        self._pool, self._excluded, self._scaling = pool, excluded, scaling
        self.remote, self.on_gpu = pool.remote, pool.on_gpu
        self.precision = pool.precision
        if scaling:  # centring leaves the rounding as it was, beside smaller values
            growth = np.hypot(1, scaling.means / scaling.scales)
            self.precision = np.append(0.0, pool.precision[scaling.columns] * growth)
        self.n_columns = len(self.precision)

    @property
    def n_rows(self) -> int:
        return self._pool.n_rows - len(self._excluded)

    @property
    def knows_n_rows(self) -> bool:
        return self._pool.knows_n_rows

    def take(self, rows: Positions) -> Floats:
        values = self._pool.take(others_at(rows, self._excluded))
        return self._scaling.applied(values) if self._scaling else values

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        return self._pool.fold(partial(_fold, self._excluded, self._scaling, work, merge), merge)

    def as_block(self) -> Block:
        block = self._pool.as_block()
        require_room_for_copy((self.n_rows, self.n_columns))
        return _remade(block, slice(0, block.shape[0]), self._excluded, self._scaling)

    def copied_if_small(self) -> Pool:
        if self._pool.sparse and not (self._scaling and self._scaling.means.any()):
            block = self._pool.as_block()
            block = _remade(block, slice(0, block.shape[0]), self._excluded, self._scaling)
            return ResidentPool(block, self.precision, sparse=True)
        n_bytes = 8 * self.n_rows * self.n_columns if self._pool.resident else np.inf
        if n_bytes > COPY_BYTES or not memory.fits(2 * n_bytes):
            return self
        return ResidentPool(self.as_block(), self.precision, on_gpu=self.on_gpu)


def _fold(
    excluded: Positions,
    scaling: Scaling | None,
    work: Callable[[Block], Summary],
    merge: Callable[[Summary, Summary], Summary],
    block: Block,
) -> Summary:
    pieces = spans(block.shape[0], memory.block_rows(block.shape[1])) or [slice(0, 0)]
    return reduce(merge, (work(_remade(block, piece, excluded, scaling)) for piece in pieces))


def _remade(block: Block, piece: slice, excluded: Positions, scaling: Scaling | None) -> Block:
    start = block.start + piece.start
    first, last = excluded.searchsorted([start, block.start + piece.stop])
    rows = np.delete(np.arange(piece.start, piece.stop), excluded[first:last] - start)
    return block.remade(rows, start - int(first), scaling)
