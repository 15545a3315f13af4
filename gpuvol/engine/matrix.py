"""Gram matrices and leverages, spread over threads in pieces that do not depend on their number."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from gpuvol.engine.panels import PanelKernels
from gpuvol.engine.simd import LANES
from gpuvol.engine.source import Source, gather, source_of
from gpuvol.engine.wide_rows import WIDE, BlasKernels
from gpuvol.runtime.arrays import (
    DTYPES,
    NO_ROWS,
    Floats,
    Positions,
    Rows,
    positions_of,
    round_up,
    spans,
)
from gpuvol.runtime.progress import rows_read
from gpuvol.runtime.threads import parallel_for, parallel_map


class Kernels(Protocol):
    """For one matrix, basis and factor. Threads share them."""

    order: int

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        """The rows' Gram matrix, and with a factor, cheap upper bounds on their leverages."""

    def leverages(self, rows: Rows) -> Floats: ...

    def bounds(self, rows: Rows) -> Floats:
        """Upper bounds within a few times the leverages, if X is well conditioned."""


class Rowwise(ABC):
    """What dense and sparse matrices share."""

    shape: tuple[int, int]
    row_work: int  # multiply-adds, or their worth in time
    has_cheap_bounds: bool
    _piece: int  # rows for some milliseconds

    @abstractmethod
    def take(self, rows: Positions) -> Floats: ...

    @abstractmethod
    def _kernels(self, basis: Floats | None, factor: Floats | None, n_to_bound: int) -> Kernels: ...

    def grams(self, groups: Sequence[Rows], basis: Floats | None) -> Floats:
        order = self.shape[1] if basis is None else basis.shape[1]
        self.try_rows(groups, basis, grams := np.empty((len(groups), order, order)))
        return grams

    def try_rows(
        self,
        groups: Sequence[Rows],
        basis: Floats | None,
        grams: Floats,
        trial: tuple[Floats, Callable[[Positions], Floats]] | None = None,
        onto: Floats | None = None,
    ) -> Positions:
        """Fill in each group's Gram matrix, or with `onto` their running sums from that on.

        A `trial` is a factor and the rows' odds. Those whose leverage reaches them are returned.
        """
        factor, odds_of = trial or (None, None)
        kernels = self._kernels(basis, factor, sum(map(len, groups)))
        pieces = [
            (group, rows[span])
            for group, rows in enumerate(groups)
            for span in spans(len(rows), self._piece) or [slice(0, 0)]
        ]

        def work_on(piece: tuple[int, Rows]) -> tuple[Floats, Positions]:
            gram, bounds = kernels.gram_and_bounds(piece[1])
            if odds_of is None:
                return gram, NO_ROWS
            rows = positions_of(piece[1])
            odds = odds_of(rows)
            # Most rows fail against their bound, and need no leverage of their own.
            hopeful = np.flatnonzero(~(odds > bounds))
            return gram, rows[hopeful[odds[hopeful] <= kernels.leverages(rows[hopeful])]]

        results = parallel_map(work_on, pieces, work=self.row_work * sum(map(len, groups)))
        passed, last = [NO_ROWS], -1
        with np.errstate(all="ignore"):  # callers look for overflow and NaN in the result
            for (group, read), (gram, rows) in zip(pieces, results, strict=True):
                if group == last or onto is not None:
                    np.add(
                        gram,
                        onto if last < 0 and onto is not None else grams[last],
                        out=grams[group],
                    )
                else:
                    grams[group] = gram
                last = group
                passed.append(rows)
                rows_read(len(read))
        return np.concatenate(passed)

    def leverages(self, rows: Rows, factor: Floats) -> Floats:
        return self._for_each(rows, self._kernels(None, factor, 0).leverages)

    def bounds(self, rows: Rows, factor: Floats) -> Floats:
        return self._for_each(rows, self._kernels(None, factor, len(rows)).bounds)

    def _for_each(self, rows: Rows, kernel: Callable[[Rows], Floats]) -> Floats:
        out, pieces = np.empty(len(rows)), spans(len(rows), self._piece // 2)
        results = parallel_map(
            lambda span: kernel(rows[span]), pieces, work=self.row_work * len(rows)
        )
        for span, values in zip(pieces, results, strict=True):
            out[span] = values
            rows_read(len(values))
        return out


class Matrix(Rowwise):
    """A host array that the kernels can read in place."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array if array.dtype in DTYPES else array.astype(np.float64)
        self.shape, self.is_wide = array.shape, array.shape[1] >= WIDE
        self.has_cheap_bounds = self.is_wide
        self.row_work = (array.shape[1] + 16) ** 2 // 2
        self._piece = max(4096, (1 << 26) // self.row_work)

    @property
    def source(self) -> Source:
        return source_of(self.array)  # never stored: a copy or a pickle of self moves the array

    def _kernels(self, basis: Floats | None, factor: Floats | None, n_to_bound: int) -> Kernels:
        if self.is_wide:
            return BlasKernels(self.array, basis, factor, n_to_bound)
        return PanelKernels(self.array, basis, factor)

    def take(self, rows: Positions) -> Floats:
        source, out = self.source, np.empty((len(rows), self.array.shape[1]))
        rows = positions_of(rows)
        parallel_for(
            lambda span: gather(
                source, rows[span], np.empty((1, source.n_columns + LANES)), out[span]
            ),
            spans(len(rows), (1 << 17) // source.n_columns),
            work=8 * out.size,
        )
        return out

    def gram_and_traces(self, factor: Floats) -> tuple[Floats, int, Floats]:
        """XᵀX, a height, and the summed leverage of each run of rows of that height."""
        kernels, rows = PanelKernels(self.array, None, factor), range(len(self.array))

        def work_on(span: slice) -> tuple[Floats, Floats]:
            gram, bounds = kernels.gram_and_bounds(rows[span])
            return gram, bounds[:: kernels.height].copy()

        pieces = spans(len(rows), round_up(self._piece, kernels.height))
        gram, traces = np.zeros((kernels.order, kernels.order)), []
        with np.errstate(all="ignore"):
            for own_gram, own in parallel_map(work_on, pieces, work=self.row_work * len(rows)):
                gram += own_gram
                traces.append(own)
                rows_read(len(own) * kernels.height)
        return gram, kernels.height, np.concatenate(traces)
