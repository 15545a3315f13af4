"""`gpuvol.protocol.Batches` on the CPU.

X itself is never reordered. The rows' positions are sorted by batch, with a parallel counting
sort, and the kernels gather the rows through those positions.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.cpu_kernels.dense import HostMatrix, bound_for_trial
from gpuvol.linalg.factorizations import factor_for_stored_rows, inverse_root
from gpuvol.runtime.arrays import Floats, Positions, spans
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.progress import ProgressCallback
from gpuvol.runtime.threads import parallel_for

BatchLabels: TypeAlias = NDArray[Any]  # The batch of each row, as uint16 or uint32.

_ROWS_PER_TASK = 1 << 16  # One task of the sort labels or places this many rows.
_WORK_PER_ROW = 64  # The rough cost of labelling or placing a row, in multiply-adds.

# The guide table finds a level's batch with almost no search. It has about one cell for every 16
# rows, so that it costs little to build.
_ROWS_PER_GUIDE_CELL = 16
_MAX_GUIDE_CELLS = 4096


class CpuBatches:
    """The batches of a host block whose first row is at position `start` of its pool."""

    def __init__(
        self, matrix: HostMatrix, start: int, clocks: Clocks, edges: Floats, *, in_float32: bool
    ) -> None:
        self._try_rows = partial(matrix.try_rows, in_float32=in_float32)
        self._grams = partial(matrix.grams, in_float32=in_float32)
        self._matrix = matrix
        self._start = start
        self._clocks = clocks
        self._n_batches = len(edges) - 1
        # Batch b is sorted_rows[offsets[b] : offsets[b + 1]].
        self._sorted_rows, self._offsets = _sort_by_batch(clocks, start, matrix.shape[0], edges)

    def rows(self, batch: int) -> Positions:
        return self._sorted_rows[self._offsets[batch] : self._offsets[batch + 1]]

    def grams(self, batches: Sequence[int], basis: Floats | None) -> Floats:
        return self._grams([self.rows(batch) for batch in batches], basis)

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        """Find the suspects of each stage, ruling rows out by a cheap bound first if possible."""
        suspects_by_stage = []
        for stage, factor in zip(stages, factors, strict=True):
            rows = self._sorted_rows[self._offsets[stage.start] : self._offsets[stage.stop]]
            odds = self._first_odds(rows)
            if basis is None and self._matrix.has_cheap_bounds:
                # A bound that overflowed to NaN compares as false, and so rules nothing out.
                bound = bound_for_trial(factor, len(rows))
                is_ruled_out = odds > self._matrix.bounds(rows, bound)
                rows = rows[~is_ruled_out]
                odds = odds[~is_ruled_out]
            leverages = self._matrix.leverages(rows, factor_for_stored_rows(basis, factor))
            suspects_by_stage.append(rows[odds <= leverages])
        return np.concatenate(suspects_by_stage)

    def sweep(
        self,
        stages: Sequence[range],
        basis: Floats | None,
        regularizer: Floats,
        report: ProgressCallback,
    ) -> tuple[Floats, Floats, Positions]:
        """Sweep a stage at a time, so that each row is summed and tried while it is in cache."""
        sums = np.empty((self._n_batches + 1, *regularizer.shape))
        sums[0] = regularizer
        # The rows of batch 0 tick only after the clocks stop, so they are summed but not tried.
        self._try_rows([self.rows(0)], basis, sums[1:2], onto=sums[0])
        first_factor = inverse_root(sums[1])

        suspects_by_stage = []
        for stage in stages:
            rows_by_batch = [self.rows(batch) for batch in stage]
            sum_before = sums[stage.start]
            stage_sums = sums[stage.start + 1 : stage.stop + 1]
            factor = inverse_root(sum_before) if stage.start > 1 else first_factor
            trial = (factor, self._first_odds)
            suspects = self._try_rows(rows_by_batch, basis, stage_sums, trial, sum_before)
            suspects_by_stage.append(suspects)
            n_tried = sum(len(rows) for rows in rows_by_batch)
            report(n_tried / len(self._sorted_rows))
        return sums, first_factor, np.concatenate(suspects_by_stage)

    def _first_odds(self, rows: Positions) -> Floats:
        return self._clocks.first_odds(rows + self._start)


def _sort_by_batch(
    clocks: Clocks, start: int, n_rows: int, edges: Floats
) -> tuple[Positions, Positions]:
    """Sort a block's positions by batch, stably. Return them, and where each batch begins.

    Rows at or past the last edge, such as kept rows, get the label `n_batches` and are left out.
    """
    n_labels = len(edges)
    n_batches = n_labels - 1
    pieces = spans(n_rows, _ROWS_PER_TASK)
    piece_numbers = list(range(len(pieces)))
    work = _WORK_PER_ROW * n_rows

    # First label each row with its batch, and count the labels in each piece.
    guide = _guide_table(edges, n_rows)
    upper_edges = np.append(edges[1:], np.inf)
    label_type = np.uint16 if n_labels < 1 << 16 else np.uint32
    labels: BatchLabels = np.empty(n_rows, dtype=label_type)
    counts = np.zeros((len(pieces), n_labels), dtype=np.int64)

    def label_piece(number: int) -> None:
        span = pieces[number]
        levels = clocks.first_ticks(start + span.start, start + span.stop)
        _label_and_count(levels, guide, upper_edges, labels[span], counts[number])

    parallel_for(label_piece, piece_numbers, work=work)

    # Then each piece writes its rows of each batch after those of the earlier pieces.
    offsets = np.append(0, counts.sum(axis=0).cumsum())
    counts_in_earlier_pieces = counts.cumsum(axis=0) - counts
    cursors = offsets[:-1] + counts_in_earlier_pieces
    sorted_rows = np.empty(offsets[n_batches], dtype=np.int64)

    def place_piece(number: int) -> None:
        span = pieces[number]
        _place_rows(labels[span], span.start, cursors[number], sorted_rows)

    parallel_for(place_piece, piece_numbers, work=work)
    return sorted_rows, offsets


def _guide_table(edges: Floats, n_rows: int) -> Positions:
    """Cut the levels from 0 to 1 into equal cells, and return the batch at each cut.

    The number of cells is a power of two, so that a level's cell is computed with no rounding.
    """
    n_cells = min(_MAX_GUIDE_CELLS, 1 << (n_rows // _ROWS_PER_GUIDE_CELL).bit_length())
    cuts = np.arange(n_cells + 1) / n_cells
    return edges.searchsorted(cuts, side="right") - 1


@compiled
def _label_and_count(
    levels: Floats, guide: Positions, upper_edges: Floats, labels: BatchLabels, counts: Positions
) -> None:
    """Write the batch of each level to `labels`, and add the batches' sizes to `counts`."""
    n_cells = len(guide) - 1
    for row in range(len(levels)):
        cell = min(int(levels[row] * n_cells), n_cells)
        batch = guide[cell]  # This is nearly always right at once.
        while levels[row] >= upper_edges[batch]:
            batch += 1
        labels[row] = batch
        counts[batch] += 1


@compiled
def _place_rows(
    labels: BatchLabels, first_row: int, cursors: Positions, sorted_rows: Positions
) -> None:
    """Write each row's position at the cursor of its batch, and advance that cursor."""
    n_batches = len(cursors) - 1
    for row in range(len(labels)):
        batch = labels[row]
        if batch < n_batches:
            sorted_rows[cursors[batch]] = first_row + row
            cursors[batch] += 1
