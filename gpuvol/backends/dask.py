"""A Dask array as a pool. Each pass is one graph, and only summaries leave the workers."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import dask
import numpy as np

from gpuvol.protocol import Block, Summary
from gpuvol.runtime.arrays import Floats, Positions, precision_of
from gpuvol.runtime.threads import own_threads

_FAN_IN = 8

# From a row chunk's column pieces and the position of its first row, on the worker that has it.
ChunkOpener = Callable[[Sequence[Any], int], Iterable[Block]]


class DaskPool:
    resident = False
    remote = True
    sparse = False
    on_gpu = False  # each chunk decides for itself

    def __init__(self, array: Any, open_chunk: ChunkOpener) -> None:
        self._open_chunk, self.n_columns = open_chunk, int(array.shape[1])
        self.precision = np.full(self.n_columns, precision_of(array.dtype))
        self._chunks = array.to_delayed().tolist()  # a list of column pieces for each row chunk
        lengths = array.chunks[0]
        self._starts = None if np.isnan(lengths).any() else np.cumsum([0, *lengths]).tolist()

    @property
    def n_rows(self) -> int:
        if self._starts is None:
            self.fold(lambda block: None, lambda left, right: None)
        assert self._starts is not None
        return int(self._starts[-1])

    @property
    def knows_n_rows(self) -> bool:
        return self._starts is not None

    def fold(
        self, work: Callable[[Block], Summary], merge: Callable[[Summary, Summary], Summary]
    ) -> Summary:
        """Unknown chunk sizes are learned in the first pass, whose blocks all start at 0."""
        starts = self._starts or [0] * len(self._chunks)
        tasks = [
            self._task(index, work, merge, starts[index]) for index in range(len(self._chunks))
        ]
        # A fixed tree, so that neither the workers nor their failures can change a sum.
        combine = _delayed(partial(_combine, merge), "merge")
        while len(tasks) > 1:
            tasks = [combine(*tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        lengths, summary = tasks[0].compute()
        self._starts = np.cumsum([0, *lengths]).tolist()
        if not self._starts[-1]:
            raise ValueError("X has no rows; pass at least one")
        return summary

    def _task(self, index: int, work: Any, merge: Any, start: int) -> Any:
        known = None if self._starts is None else self._starts[index + 1] - start
        run = partial(_work_on_chunk, work, merge, self._open_chunk, start, known)
        return _delayed(run, "chunk")(*self._chunks[index])

    def take(self, rows: Positions) -> Floats:
        wanted, back = np.unique(rows, return_inverse=True)
        if not (wanted.size and self.n_rows):
            return np.empty((0, self.n_columns))
        assert self._starts is not None
        pieces = np.split(wanted, wanted.searchsorted(self._starts[1:-1]))
        tasks = [
            self._task(index, partial(_take, own), _stack, self._starts[index])
            for index, own in enumerate(pieces)
            if own.size
        ]
        return np.vstack([values for _, values in dask.compute(*tasks)])[back]

    def as_block(self) -> Block:
        raise ValueError(
            "'regvol' and 'sequential' read all of X over and over, and a Dask array is never "
            "gathered; use method='auto', which draws from the same law"
        )


def _delayed(function: Any, role: str) -> Any:
    """Under Dask's setting `delayed_pure`, the name alone would give every pass the same keys."""
    return partial(dask.delayed(function, name=f"gpuvol-{role}", pure=False), pure=False)


def _take(rows: Positions, block: Block) -> Floats:
    own = rows[(block.start <= rows) & (rows < block.start + block.shape[0])]
    return block.take(own - block.start)


def _stack(earlier: Floats, later: Floats) -> Floats:
    return np.vstack([earlier, later])


def _work_on_chunk(
    work: Any, merge: Any, open_chunk: ChunkOpener, start: int, n_rows: int | None, *pieces: Any
) -> tuple[list[int], Any]:
    found = pieces[0].shape[0]
    if n_rows not in (None, found):
        raise ValueError(
            f"the chunk of X at row {start} has {found} rows, not {n_rows}; its graph must give "
            "the same rows each time, so persist X first"
        )
    with own_threads(serial=True):  # Dask runs a chunk on each core already
        return [found], reduce(merge, map(work, open_chunk(pieces, start)))


def _combine(merge: Any, *results: tuple[list[int], Any]) -> tuple[list[int], Any]:
    with own_threads(serial=True):
        merged = reduce(merge, (summary for _, summary in results))
    return [length for lengths, _ in results for length in lengths], merged
