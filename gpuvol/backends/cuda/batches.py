"""FastRegVol's batches on the GPU. The calls are as few for a hundred batches as for one."""

from collections.abc import Sequence

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import on_device, pieces, stack_height, to_host
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, upload, upload_together
from gpuvol.host.linalg import inverse_root, through
from gpuvol.host.single import SingleFactor
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.clocks import Clocks
from gpuvol.runtime.progress import Report

SINGLE_FROM = 32  # columns; with fewer, reading X is the limit in either precision


class CudaBatches:
    def __init__(self, X: Matrix, start: int, clocks: Clocks, edges: Floats) -> None:
        self._X, self._start, self._clocks, self._edges = X, start, clocks, edges
        with on_device(X.device):
            numbers, kept = (
                np.arange(len(edges), dtype="i4"),
                clocks.kept_within(start, start + len(X)),
            )
            sent = upload_together(edges, numbers, kept)
            labels = launch.batch_labels(clocks.key, start, len(X), sent[0])
            if kept.size:
                labels[sent[2]] = len(edges) - 1  # past the last batch
            self._order = cupy.argsort(labels)  # stable, so the sums below repeat exactly
            self._ends: Positions = cupy.searchsorted(labels[self._order], sent[1]).get()

    def rows(self, batch: int) -> Positions:
        return to_host(self._order[int(self._ends[batch]) : int(self._ends[batch + 1])])

    def grams(self, batches: Sequence[int], basis: Floats | None) -> DeviceArray:
        return self._grams(self._ends[np.add.outer(batches, [0, 1])], basis)

    def _grams(self, groups: Positions, basis: Floats | None) -> DeviceArray:
        """Each group is a first place and a stop among the sorted rows."""
        X, order = self._X, self._X.n_columns if basis is None else basis.shape[1]
        with on_device(X.device):
            out = cupy.zeros((len(groups), order, order), dtype=np.float64)
            if basis is None:
                launch.add_grams(X, self._order, groups, out, stack_height(order))
                return out
            places = np.concatenate([np.arange(*group) for group in groups])
            stops = np.diff(groups).cumsum()
            groups = np.column_stack([np.append(0, stops[:-1]), stops])
            for span, piece in pieces(X, self._order[upload(places)], upload(basis)):
                rows, own = cupy.arange(len(piece), dtype=np.int64), groups - span.start
                own = own.clip(0, len(piece))
                launch.add_grams(Matrix(piece), rows, own, out, stack_height(order))
            return out

    def suspects(self, stages: Sequence[range], basis: Floats | None, factors: Floats) -> Positions:
        X, rows, clocks = self._X, self._order, (self._clocks.key, self._start)
        firsts = [stages[0].start, *(stage.stop for stage in stages)]
        tried = rows[int((ends := self._ends[firsts])[0]) : int(ends[-1])]
        with on_device(X.device):
            if basis is None and (singles := single_factors(X, factors)):
                bounds = launch.bounds(X, rows, ends, singles)
                rows = tried = tried[launch.hopeful(tried, bounds, *clocks)]
                levels = self._clocks.first_ticks_of(self._start + rows.get())
                ends = np.sort(levels).searchsorted(self._edges[firsts])
            return tried[launch.first_trials(X, rows, ends, through(basis, factors), *clocks)].get()

    def sweep(
        self, stages: Sequence[range], basis: Floats | None, regularizer: Floats, report: Report
    ) -> tuple[DeviceArray, Floats, Positions]:
        """All the sums first, so that the stages' come down together and are tried together."""
        sums = self._grams(np.column_stack([np.append(0, self._ends[:-1]), self._ends]), basis)
        with on_device(self._X.device):
            base, firsts = upload_together(regularizer, np.array([own.start for own in stages]))
            launch.accumulate(sums, base, np.append(0, np.full(len(sums) - 1, -1)))
            factors = np.array([inverse_root(gram) for gram in sums[firsts].get()])
        found = self.suspects(stages, basis, factors)
        report(1 - self._edges[1])
        return sums, factors[0], found


def single_factors(X: Matrix, factors: Floats) -> list[SingleFactor]:
    """Empty where float32 gains nothing, or where X's type cannot hold the scales."""
    if X.n_columns < SINGLE_FROM:
        return []
    singles, limits = list(map(SingleFactor.of, factors)), np.finfo(X.read_as)
    scales = np.array([single.scales for single in singles])
    return singles if np.all((limits.tiny < scales) & (scales < limits.max)) else []
