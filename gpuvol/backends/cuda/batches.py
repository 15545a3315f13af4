"""`gpuvol.protocol.Batches` on a GPU.

The rows' positions are sorted by batch once, so that a batch or a stage is a range of that list.
Each kernel then takes all the ranges in one launch, and a hundred batches need as few calls as one.
"""

from collections.abc import Sequence

import cupy
import numpy as np

from gpuvol.backends.cuda import launch, products
from gpuvol.backends.cuda.device import float64_pieces, on_device, to_host
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, upload, upload_together
from gpuvol.cpu_kernels.clocks import Clocks
from gpuvol.linalg.factorizations import factor_for_stored_rows, inverse_root
from gpuvol.linalg.float32_bounds import Float32Factor
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.progress import ProgressCallback

# Single precision (float32) is used from this many columns on. With fewer, reading X should be the
# limit in either precision. That is an estimate, and was not measured on a GPU.
SINGLE_FROM = 32


class CudaBatches:
    """The `Batches` of a block whose rows are X, and whose first row is at `start` in the pool."""

    def __init__(
        self, X: Matrix, start: int, clocks: Clocks, edges: Floats, *, in_float32: bool
    ) -> None:
        self._X = X
        self._in_float32 = in_float32
        self._start = start
        self._clocks = clocks
        self._level_edges = edges

        n_batches = len(edges) - 1
        all_labels = np.arange(n_batches + 1, dtype=np.int32)
        kept = clocks.kept_within(start, start + len(X))
        with on_device(X.device):
            device_edges, device_all_labels, device_kept = upload_together(edges, all_labels, kept)
            labels = launch.batch_labels(clocks.key, start, len(X), device_edges)
            if kept.size:
                labels[device_kept] = n_batches  # Kept rows never tick, so they are in no batch.
            # The sort is stable, so sums over a batch repeat exactly.
            self._sorted_rows = cupy.argsort(labels)
            batch_edges = cupy.searchsorted(labels[self._sorted_rows], device_all_labels)
            # Batch b is sorted_rows[batch_edges[b] : batch_edges[b + 1]].
            self._batch_edges: Positions = batch_edges.get()

    def rows(self, batch: int) -> Positions:
        start, stop = self._batch_edges[batch : batch + 2].tolist()
        return to_host(self._sorted_rows[start:stop])

    def grams(self, batches: Sequence[int], basis: Floats | None) -> DeviceArray:
        starts = self._batch_edges[np.asarray(batches)]
        stops = self._batch_edges[np.asarray(batches) + 1]
        return self._grams_of_ranges(starts, stops, basis)

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        """Screen the rows in float32 where that pays, and then try those left in float64."""
        X = self._X
        key = self._clocks.key
        stage_edges = [stages[0].start, *(stage.stop for stage in stages)]  # These count batches.
        # Each stage is a run: rows[run_edges[k] : run_edges[k + 1]]. The candidates are all runs.
        rows = self._sorted_rows
        run_edges = self._batch_edges[stage_edges]
        candidates = rows[int(run_edges[0]) : int(run_edges[-1])]

        with on_device(X.device):
            singles = single_factors(X, factors) if basis is None else []
            if singles:
                bounds = launch.bounds(X, rows, run_edges, singles)
                candidates = candidates[launch.screen(candidates, bounds, key, self._start)]
                # The few rows left are still in order of batch. Their levels give their runs.
                rows = candidates
                levels = self._clocks.first_ticks_of(self._start + rows.get())
                run_edges = np.sort(levels).searchsorted(self._level_edges[stage_edges])
            factors = factor_for_stored_rows(basis, factors)
            is_suspect = products.first_trials(X, rows, run_edges, factors, key, self._start)
            return candidates[is_suspect].get()

    def sweep(
        self,
        stages: Sequence[range],
        basis: Floats | None,
        regularizer: Floats,
        report: ProgressCallback,
    ) -> tuple[DeviceArray, Floats, Positions]:
        """Make all the sums first, so that the stages need one download and one trial in all."""
        # An empty range comes first. Its matrix gains the regularizer, and each later matrix gains
        # the one before it, which -1 stands for.
        starts = np.append(0, self._batch_edges[:-1])
        sums = self._grams_of_ranges(starts, self._batch_edges, basis)
        base_of = np.full(len(sums), -1)
        base_of[0] = 0
        first_batches = np.array([stage.start for stage in stages])

        with on_device(self._X.device):
            device_regularizer, device_first_batches = upload_together(regularizer, first_batches)
            launch.accumulate(sums, device_regularizer, base_of)
            factors = np.array([inverse_root(gram) for gram in sums[device_first_batches].get()])

        suspects = self.suspects(stages, basis, factors)
        report(1 - self._level_edges[1])  # Every batch but batch 0 has been tried.
        return sums, factors[0], suspects

    def _grams_of_ranges(
        self, starts: Positions, stops: Positions, basis: Floats | None
    ) -> DeviceArray:
        """Compute the Gram matrix of each of k ranges of the sorted rows, as (k, r, r)."""
        X = self._X
        order = X.n_columns if basis is None else basis.shape[1]
        ranges = np.column_stack([starts, stops])
        with on_device(X.device):
            grams = cupy.zeros((len(ranges), order, order), dtype=np.float64)
            if basis is None:
                products.add_grams(X, self._sorted_rows, ranges, grams, in_float32=self._in_float32)
            else:
                self._add_grams_in_basis(ranges, basis, grams)
            return grams

    def _add_grams_in_basis(self, ranges: Positions, basis: Floats, grams: DeviceArray) -> None:
        """Lay the (k, 2) ranges end to end, and multiply by the basis a piece at a time."""
        indices = np.concatenate([np.arange(start, stop) for start, stop in ranges])
        rows = self._sorted_rows[upload(indices)]
        edges = np.append(0, np.diff(ranges).cumsum())
        packed_ranges = np.column_stack([edges[:-1], edges[1:]])

        for span, piece in float64_pieces(self._X, rows, upload(basis)):
            piece_rows = cupy.arange(len(piece), dtype=np.int64)
            piece_ranges = np.clip(packed_ranges - span.start, 0, len(piece))
            products.add_grams(Matrix(piece), piece_rows, piece_ranges, grams)


def single_factors(X: Matrix, factors: Floats) -> list[Float32Factor]:
    """Round (k, d, r) factors to float32, for `launch.bounds`.

    The list is empty if float32 gains nothing, or if `X.read_as` cannot hold their scales.
    """
    if X.n_columns < SINGLE_FROM:
        return []
    singles = [Float32Factor.of(factor) for factor in factors]
    scales = np.array([single.scales for single in singles])
    limits = np.finfo(X.read_as)
    scales_fit = (limits.tiny < scales) & (scales < limits.max)
    return singles if np.all(scales_fit | (scales == 0)) else []
