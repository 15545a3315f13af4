"""FastRegVol's batches on the GPU."""

from collections.abc import Sequence
from itertools import pairwise

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import on_device, pieces, to_host
from gpuvol.backends.cuda.launch import DeviceArray, upload
from gpuvol.host.linalg import through
from gpuvol.host.single import SingleFactor
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.clocks import Clocks

SINGLE_FROM = 32  # columns; with fewer, reading X is the limit in either precision


class CudaBatches:
    def __init__(self, X: DeviceArray, start: int, clocks: Clocks, edges: Floats) -> None:
        self._X, self._start, self._key = X, start, clocks.key
        self._all_grams: DeviceArray | None = None
        with on_device(X.device.id):
            labels = launch.batch_labels(clocks.key, start, len(X), edges)
            if (kept := clocks.kept_within(start, start + len(X))).size:
                labels[upload(kept)] = len(edges) - 1  # past the last batch
            self._order = cupy.argsort(labels)  # stable, so the sums below repeat exactly
            firsts = cupy.arange(len(edges), dtype=np.int32)
            self._ends: list[int] = cupy.searchsorted(labels[self._order], firsts).get().tolist()

    def _between(self, first: int, stop: int) -> DeviceArray:
        return self._order[self._ends[first] : self._ends[stop]]

    def rows(self, batch: int) -> Positions:
        return to_host(self._between(batch, batch + 1))

    def grams(self, batches: Sequence[int], basis: Floats | None) -> DeviceArray:
        groups = [self._between(batch, batch + 1) for batch in batches]
        with on_device(self._X.device.id):
            rows, ends = cupy.concatenate(groups, axis=0), np.cumsum([0, *map(len, groups)])
            return grams_of_groups(self._X, rows, ends.tolist(), basis)

    def suspects(self, batches: range, basis: Floats | None, factor: Floats) -> Positions:
        X, clocks = self._X, (self._key, self._start)
        rows = self._between(batches.start, batches.stop)
        with on_device(X.device.id):
            if basis is None and (single := single_factor(X, factor)):
                rows = rows[launch.hopeful(rows, launch.bounds(X, rows, single), *clocks)]
            return rows[launch.first_trials(X, rows, through(basis, factor), *clocks)].get()

    def try_rows(
        self, batches: range, basis: Floats | None, factor: Floats | None
    ) -> tuple[DeviceArray, Positions]:
        if self._all_grams is None:  # a sweep will want every one
            with on_device(self._X.device.id):
                self._all_grams = grams_of_groups(self._X, self._order, self._ends, basis)
        suspects = NO_ROWS if factor is None else self.suspects(batches, basis, factor)
        return self._all_grams[batches.start : batches.stop], suspects


def single_factor(X: DeviceArray, factor: Floats) -> SingleFactor | None:
    """None where float32 gains nothing, or where X's own type cannot hold the scales."""
    if X.shape[1] < SINGLE_FROM:
        return None
    single, limits = SingleFactor.of(factor), np.finfo(X.dtype)
    return single if np.all((limits.tiny < single.scales) & (single.scales < limits.max)) else None


def grams_of_groups(
    X: DeviceArray, rows: DeviceArray, ends: list[int], basis: Floats | None
) -> DeviceArray:
    if basis is None:
        return launch.grams(X, rows, ends)
    grams = [gram_by_cublas(X, rows[first:stop], basis)[None] for first, stop in pairwise(ends)]
    return cupy.concatenate(grams, axis=0)


def gram_by_cublas(X: DeviceArray, rows: DeviceArray | None, basis: Floats | None) -> DeviceArray:
    order = X.shape[1] if basis is None else basis.shape[1]
    gram = cupy.zeros((order, order), dtype=np.float64)
    for _, piece in pieces(X, rows, None if basis is None else upload(basis)):
        gram += piece.T @ piece
    return gram
