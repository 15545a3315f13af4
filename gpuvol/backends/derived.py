"""Pools made from other pools: without some rows, or with standardized or projected columns.

They are lazy. A pass transforms each block of the source when it comes to it, wherever that block
lives. `materialized` does the work once instead, where that is possible and pays.

The functions that a pass applies are partials of module-level functions, so that Dask can send
them to its workers without the pool.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from gpuvol.backends.pools import ResidentPool
from gpuvol.backends.readers import require_room_for_copy
from gpuvol.linalg.moments import Projection, Scaling
from gpuvol.protocol import Block, Pool, Summary
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, positions_skipping, spans

COPY_BYTES = 512 << 20  # Up to this size, one copy in the host's memory is quicker than a view.

# On the host, a projection of any size is stored if it has under this share of X's columns.
_NARROW_PROJECTION = 1 / 3


class DerivedPool:
    """A `Pool` without the sorted rows `excluded`, and standardized if there is a scaling.

    The rows that remain are numbered from 0, with no gaps.
    """

    resident = False
    sparse = False

    def __init__(
        self, pool: Pool, excluded: Positions = NO_ROWS, scaling: Scaling | None = None
    ) -> None:
        self._source = pool
        self._excluded = excluded
        self._scaling = scaling
        self.remote = pool.remote
        self.on_gpu = pool.on_gpu
        self.precision = pool.precision
        if scaling:
            # Centring makes the values smaller but not their rounding, so its relative size grows.
            growth = np.hypot(1, scaling.means / scaling.scales)
            # The column of ones, which comes first, is exact.
            self.precision = np.append(0.0, pool.precision[scaling.columns] * growth)
        self.n_columns = len(self.precision)

    @property
    def n_rows(self) -> int:
        return self._source.n_rows - len(self._excluded)

    @property
    def knows_n_rows(self) -> bool:
        return self._source.knows_n_rows

    def take(self, rows: Positions) -> Floats:
        values = self._source.take(positions_skipping(rows, self._excluded))
        return self._scaling.applied(values) if self._scaling else values

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        work_on_source = partial(_fold_in_pieces, self._excluded, self._scaling, work, merge)
        return self._source.fold(work_on_source, merge)

    def as_block(self) -> Block:
        block = self._source.as_block()
        self._require_room_on_host()
        all_rows = slice(0, block.shape[0])
        return _derive_block(block, all_rows, self._excluded, self._scaling)

    def materialized(self) -> Pool:
        """Return this pool as one block if its source is one, and otherwise unchanged.

        The block is a copy where that is small, and otherwise a view of the source.
        """
        source = self._source
        is_centred = self._scaling is not None and self._scaling.means.any()
        would_become_dense = source.sparse and is_centred
        if not source.resident or would_become_dense:
            return self
        if self._is_worth_copying():
            block = self.as_block()
        else:
            block = source.as_block().view(self._source_rows(), self._scaling)
        return ResidentPool(block, self.precision, on_gpu=self.on_gpu, sparse=source.sparse)

    def _is_worth_copying(self) -> bool:
        if self._source.sparse or self.on_gpu:
            return False
        n_bytes = 8 * self.n_rows * self.n_columns
        return n_bytes <= COPY_BYTES and memory.fits(2 * n_bytes)

    def _require_room_on_host(self) -> None:
        """Refuse a copy that the host cannot hold. One on a GPU takes none of the host's memory."""
        if not self.on_gpu:
            require_room_for_copy((self.n_rows, self.n_columns))

    def _source_rows(self) -> Positions | None:
        """Return the position in the source of each row, or None if no row is excluded."""
        if not self._excluded.size:
            return None
        return positions_skipping(np.arange(self.n_rows), self._excluded)


class ProjectedPool(DerivedPool):
    """A `Pool` of the projection of each row of another."""

    def __init__(self, pool: Pool, projection: Projection) -> None:
        super().__init__(pool)
        # Rounding in float32 depends on how rows are cut into pieces, and every reading of a pool
        # must see the same rows. So only the copy, which is made once, may use it.
        self._projection_for_copy = projection
        self._projection = projection._replace(is_float32_enough=False)
        self.n_columns = len(projection.offset)
        self.precision = np.zeros(self.n_columns)

    def take(self, rows: Positions) -> Floats:
        return self._projection.applied(self._source.take(rows))

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        work_on_piece = partial(_work_on_projection, self._projection, work)
        work_on_source = partial(_fold_in_pieces, NO_ROWS, None, work_on_piece, merge)
        return self._source.fold(work_on_source, merge)

    def as_block(self) -> Block:
        self._require_room_on_host()
        return self._source.as_block().projected(self._projection)

    def materialized(self) -> Pool:
        """Return a copy as one block if there is room and it pays, and otherwise this pool.

        It is never a view, for which every pass would multiply all of X again.
        """
        if self._source.resident and self._is_worth_copying():
            block = self._source.as_block().projected(self._projection_for_copy)
            return ResidentPool(block, on_gpu=self.on_gpu)
        return self

    def _is_worth_copying(self) -> bool:
        n_bytes = 8 * self.n_rows * self.n_columns
        if self.on_gpu:
            # Passes in pieces make the host wait, so copy whenever that leaves room for a draw.
            working_bytes = memory.least_working_bytes(self.n_rows, self.n_columns)
            needed = 2 * n_bytes + working_bytes
            return needed <= self._source.as_block().algebra.spare_bytes(needed)
        is_narrow = self.n_columns / self._source.n_columns < _NARROW_PROJECTION
        return (n_bytes <= COPY_BYTES or is_narrow) and memory.fits(2 * n_bytes)


def _work_on_projection(
    projection: Projection, work: Callable[[Block], Summary], block: Block
) -> Summary:
    return work(block.projected(projection))


def _fold_in_pieces(
    excluded: Positions,
    scaling: Scaling | None,
    work: Callable[[Block], Summary],
    merge: Callable[[Summary, Summary], Summary],
    block: Block,
) -> Summary:
    """Fold over a block of the source, deriving only a piece of it at a time to bound the copy."""
    n_rows, n_columns = block.shape
    # An empty block must still give a summary.
    pieces = spans(n_rows, memory.block_rows(n_columns)) or [slice(0, 0)]
    summaries = (work(_derive_block(block, piece, excluded, scaling)) for piece in pieces)
    return reduce(merge, summaries)


def _derive_block(
    block: Block, piece: slice, excluded: Positions, scaling: Scaling | None
) -> Block:
    """Copy a piece of a source's block, scaled and without the pool's excluded rows."""
    source_start = block.start + piece.start
    source_stop = block.start + piece.stop
    n_excluded_before, n_excluded_by_end = excluded.searchsorted([source_start, source_stop])
    excluded_in_piece = excluded[n_excluded_before:n_excluded_by_end] - source_start
    rows = np.delete(np.arange(piece.start, piece.stop), excluded_in_piece)
    return block.copy_rows(rows, source_start - int(n_excluded_before), scaling)
