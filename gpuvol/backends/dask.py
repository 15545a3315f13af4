"""A Dask array as a `Pool`.

Each pass is one task graph: a task for each chunk of rows, and then a tree of merges. Only the
summaries leave the workers. Dask may not know how many rows each chunk has, as after a filter, so
the tasks count the rows too.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import dask
import numpy as np

from gpuvol.protocol import Block, Summary
from gpuvol.runtime.arrays import Floats, Positions, precision_of, spans
from gpuvol.runtime.gpu_cache import gives_gpu_memory_back
from gpuvol.runtime.threads import managed_threads

_FAN_IN = 8  # How many results one task of the tree merges.

# Makes blocks on the worker that holds a chunk of rows. It takes the pieces of that chunk, which
# lie side by side if the columns are chunked too, and the position of the chunk's first row.
ChunkOpener: TypeAlias = Callable[[Sequence[Any], int], Iterable[Block]]

# What each task returns: the number of rows in each chunk that it covers, and their summary.
_TaskResult: TypeAlias = tuple[list[int], Any]


class DaskPool:
    """A `Pool` whose rows stay on Dask's workers."""

    resident = False
    remote = True
    sparse = False
    on_gpu = False  # Each chunk decides for itself.

    def __init__(self, array: Any, open_chunk: ChunkOpener) -> None:
        self._open_chunk = open_chunk
        self.n_columns = int(array.shape[1])
        self.precision = np.full(self.n_columns, precision_of(array.dtype))
        self._chunks = array.to_delayed().tolist()  # Each chunk of rows is a list of its pieces.
        # Chunk k has the rows from edges[k] up to edges[k + 1]. They are None while unknown.
        lengths = array.chunks[0]
        self._edges = None if np.isnan(lengths).any() else _edges_of(lengths)

    @property
    def n_rows(self) -> int:
        return int(self._known_edges()[-1])

    @property
    def knows_n_rows(self) -> bool:
        return self._edges is not None

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """Make one pass. While the chunks' sizes are unknown, `Block.start` is within a chunk."""
        tasks = [self._chunk_task(index, work, merge) for index in range(len(self._chunks))]
        # The tree is fixed, so that neither the workers nor their failures can change a sum.
        merge_task = _delayed(partial(_merge_results, merge), "merge")
        while len(tasks) > 1:
            tasks = [merge_task(*tasks[span]) for span in spans(len(tasks), _FAN_IN)]
        lengths, summary = tasks[0].compute()
        self._edges = _edges_of(lengths)
        if self._edges[-1] == 0:
            raise ValueError("X has no rows; pass at least one")
        return summary

    def take(self, rows: Positions) -> Floats:
        """Copy rows to the host, computing only the chunks that hold them."""
        sorted_rows, inverse = np.unique(rows, return_inverse=True)
        if sorted_rows.size == 0 or self.n_rows == 0:
            return np.empty((0, self.n_columns))
        inner_edges = self._known_edges()[1:-1]
        rows_by_chunk = np.split(sorted_rows, sorted_rows.searchsorted(inner_edges))
        tasks = [
            self._chunk_task(index, partial(_take_from_block, chunk_rows), _join_rows)
            for index, chunk_rows in enumerate(rows_by_chunk)
            if chunk_rows.size
        ]
        values_by_chunk = [values for _, values in dask.compute(*tasks)]
        return np.vstack(values_by_chunk)[inverse]

    def as_block(self) -> Block:
        raise ValueError(
            "'regvol' and 'sequential' read all of X over and over, and a Dask array is never "
            "gathered; use method='auto', which draws from the same distribution"
        )

    def _known_edges(self) -> list[int]:
        """Return the chunks' edges, after a pass that only counts rows if that is needed."""
        if self._edges is None:
            self.fold(lambda block: None, lambda earlier, later: None)
        assert self._edges is not None
        return self._edges

    def _chunk_task(self, index: int, work: Any, merge: Any) -> Any:
        """Make the task that folds over the blocks of one chunk."""
        if self._edges is None:
            start = 0
            expected_rows = None
        else:
            start = self._edges[index]
            expected_rows = self._edges[index + 1] - start
        fold_chunk = partial(_work_on_chunk, work, merge, self._open_chunk, start, expected_rows)
        return _delayed(fold_chunk, "chunk")(*self._chunks[index])


def _edges_of(lengths: Sequence[int]) -> list[int]:
    return np.cumsum([0, *lengths]).tolist()


def _delayed(function: Any, role: str) -> Any:
    """Wrap a function so that each call makes a task with a key of its own.

    Under Dask's setting `delayed_pure`, the name alone would give every pass the same keys.
    """
    delayed_function = dask.delayed(function, name=f"gpuvol-{role}", pure=False)
    return partial(delayed_function, pure=False)


# The functions below run on the workers.


@gives_gpu_memory_back
def _work_on_chunk(
    work: Any,
    merge: Any,
    open_chunk: ChunkOpener,
    start: int,
    expected_rows: int | None,
    *pieces: Any,
) -> _TaskResult:
    """Check that a chunk is as long as it was before, and fold over its blocks."""
    n_rows = pieces[0].shape[0]
    if expected_rows is not None and n_rows != expected_rows:
        raise ValueError(
            f"the chunk of X at row {start} has {n_rows} rows, not {expected_rows}; its graph "
            "must give the same rows each time, so persist X first"
        )
    with managed_threads(serial=True):  # Dask runs a chunk on each core already.
        blocks = open_chunk(pieces, start)
        summary = reduce(merge, map(work, blocks))
    return [n_rows], summary


def _merge_results(merge: Any, *results: _TaskResult) -> _TaskResult:
    all_lengths = [length for lengths, _ in results for length in lengths]
    summaries = [summary for _, summary in results]
    with managed_threads(serial=True):
        return all_lengths, reduce(merge, summaries)


def _take_from_block(rows: Positions, block: Block) -> Floats:
    """Copy those of these rows of the pool that lie in this block."""
    positions = rows - block.start
    is_in_block = (positions >= 0) & (positions < block.shape[0])
    return block.take(positions[is_in_block])


def _join_rows(earlier: Floats, later: Floats) -> Floats:
    return np.vstack([earlier, later])
