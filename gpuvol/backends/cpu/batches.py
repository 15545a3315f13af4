"""FastRegVol's batches on the CPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.engine.matrix import Rowwise
from gpuvol.host.linalg import inverse_root, through
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.progress import Report
from gpuvol.runtime.threads import parallel_for

Labels = NDArray[Any]

_SORT_ROWS = 1 << 16  # rows sorted by one task
_GUIDE_CELLS = 4096


class CpuBatches:
    def __init__(self, matrix: Rowwise, start: int, clocks: Clocks, edges: Floats) -> None:
        self._matrix, self._start, self._clocks = matrix, start, clocks
        self._order, self._bounds = _sort_by_batch(clocks, start, matrix.shape[0], edges)

    def rows(self, batch: int) -> Positions:
        return self._order[self._bounds[batch] : self._bounds[batch + 1]]

    def grams(self, batches: Sequence[int], basis: Floats | None) -> Floats:
        return self._matrix.grams([self.rows(batch) for batch in batches], basis)

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        found = []
        for stage, factor in zip(stages, factors, strict=True):
            rows = self._order[self._bounds[stage.start] : self._bounds[stage.stop]]
            odds = self._odds(rows)
            if basis is None and self._matrix.has_cheap_bounds:
                hopeful = ~(odds > self._matrix.bounds(rows, factor))
                rows, odds = rows[hopeful], odds[hopeful]
            found.append(rows[odds <= self._matrix.leverages(rows, through(basis, factor))])
        return np.concatenate(found)

    def sweep(
        self, stages: Sequence[range], basis: Floats | None, regularizer: Floats, report: Report
    ) -> tuple[Floats, Floats, Positions]:
        """A stage at a time, so that each row is summed and tried while it is in the cache."""
        sums, found = np.empty((len(self._bounds) - 1, *regularizer.shape)), []
        sums[0] = regularizer
        self._matrix.try_rows([self.rows(0)], basis, sums[1:2], onto=sums[0])
        last_factor = inverse_root(sums[1])
        for stage in stages:
            groups, out = list(map(self.rows, stage)), sums[stage.start + 1 : stage.stop + 1]
            trial = inverse_root(sums[stage.start]) if stage.start > 1 else last_factor, self._odds
            found.append(self._matrix.try_rows(groups, basis, out, trial, sums[stage.start]))
            report(sum(map(len, groups)) / len(self._order))
        return sums, last_factor, np.concatenate(found)

    def _odds(self, rows: Positions) -> Floats:
        return self._clocks.first_odds(rows + self._start)


def _sort_by_batch(
    clocks: Clocks, start: int, n_rows: int, edges: Floats
) -> tuple[Positions, Positions]:
    """A stable counting sort. Rows past the last edge are left out."""
    pieces = list(enumerate(spans(n_rows, _SORT_ROWS)))
    cells = min(_GUIDE_CELLS, 1 << (n_rows // 16).bit_length())
    guide = edges.searchsorted(np.arange(cells + 1) / cells, side="right") - 1
    tops = np.append(edges[1:], np.inf)
    labels: Labels = np.empty(n_rows, dtype=np.uint16 if len(edges) < 1 << 16 else np.uint32)
    counts = np.zeros((len(pieces), len(edges)), dtype=np.int64)

    def label(piece: tuple[int, slice]) -> None:
        index, span = piece
        levels = clocks.first_ticks(start + span.start, start + span.stop)
        _label(levels, guide, tops, labels[span], counts[index])

    def place(piece: tuple[int, slice]) -> None:
        index, span = piece
        _place(labels[span], span.start, cursors[index], order)

    parallel_for(label, pieces, work=64 * n_rows)
    bounds = np.append(0, counts.sum(axis=0).cumsum())
    cursors = bounds[:-1] + counts.cumsum(axis=0) - counts
    order = np.empty(bounds[-2], dtype=np.int64)
    parallel_for(place, pieces, work=64 * n_rows)
    return order, bounds


@compiled
def _label(
    levels: Floats, guide: Positions, tops: Floats, labels: Labels, counts: Positions
) -> None:
    cells = len(guide) - 1
    for row in range(len(levels)):
        batch = guide[min(int(levels[row] * cells), cells)]  # nearly always right at once
        while levels[row] >= tops[batch]:
            batch += 1
        labels[row] = batch
        counts[batch] += 1


@compiled
def _place(labels: Labels, first: int, cursors: Positions, order: Positions) -> None:
    for row in range(len(labels)):
        if labels[row] < len(cursors) - 1:
            order[cursors[labels[row]]] = first + row
            cursors[labels[row]] += 1
