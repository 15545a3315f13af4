"""Pools made from other pools, without some rows, or with standardized or projected columns."""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from gpuvol.backends.pools import ResidentPool
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.protocol import Block, Pool, Summary
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, others_at, spans
from gpuvol.runtime.moments import Projection, Scaling

COPY_BYTES = 512 << 20  # up to this, one copy in the host's memory is quicker than a view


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

    def at_hand(self) -> Pool:
        """As one block, if its source is: a copy where that is small, and a view otherwise."""
        source, scaling = self._pool, self._scaling
        if not source.resident or (source.sparse and scaling and scaling.means.any()):
            return self
        n_bytes = 8 * self.n_rows * self.n_columns
        if source.sparse or self.on_gpu or n_bytes > COPY_BYTES or not memory.fits(2 * n_bytes):
            rows = (
                others_at(np.arange(self.n_rows), self._excluded) if self._excluded.size else None
            )
            block = source.as_block().view(rows, scaling)
        else:
            block = self.as_block()
        return ResidentPool(block, self.precision, on_gpu=self.on_gpu, sparse=source.sparse)


class ProjectedPool(DerivedPool):
    def __init__(self, pool: Pool, projection: Projection) -> None:
        super().__init__(pool)
        self._projection, self.n_columns = projection, len(projection.offset)
        self.precision = np.zeros(self.n_columns)

    def take(self, rows: Positions) -> Floats:
        return self._projection.applied(self._pool.take(rows))

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        projected = partial(_on_projected, self._projection, work)
        return self._pool.fold(partial(_fold, NO_ROWS, None, projected, merge), merge)

    def as_block(self) -> Block:
        require_room_for_copy((self.n_rows, self.n_columns))
        return self._pool.as_block().projected(self._projection)

    def at_hand(self) -> Pool:
        """Never a view, for which every pass would multiply all of X again."""
        n_bytes, share = 8 * self.n_rows * self.n_columns, self.n_columns / self._pool.n_columns
        is_small = n_bytes <= COPY_BYTES or (share < 1 / 3 and not self.on_gpu)
        if not (self._pool.resident and is_small and memory.fits(2 * n_bytes)):
            return self
        return ResidentPool(self.as_block(), on_gpu=self.on_gpu)


def _on_projected(
    projection: Projection, work: Callable[[Block], Summary], block: Block
) -> Summary:
    return work(block.projected(projection))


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
