"""Gram matrices and leverages of a host matrix, spread over threads.

`HostMatrix` cuts the rows into pieces, has a thread run `Kernels` on each, and combines the
results in order. The pieces do not depend on the number of threads, so neither do the results.
`DenseMatrix` is the dense kind, and `sparse.SparseMatrix` the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpuvol.cpu_kernels.panels import CrossKernel, PanelKernels
from gpuvol.cpu_kernels.row_source import Job, Source, gather, source_of
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.cpu_kernels.wide_rows import WIDE, BlasKernels
from gpuvol.linalg.float32_bounds import Bound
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
from gpuvol.runtime.sizes import is_small
from gpuvol.runtime.threads import parallel_for, parallel_map

OddsOfRows: TypeAlias = Callable[[Positions], Floats]

# A piece takes some milliseconds, which is long beside the cost of handing it to a thread.
_WORK_PER_PIECE = 1 << 26  # multiply-adds
_MIN_ROWS_PER_PIECE = 4096
_VALUES_PER_COPY = 1 << 17  # One task of `take` copies 1 MiB.

_OVERHEAD_COLUMNS = 16  # Loading and padding a row cost about as much as this many more columns.
_FLOAT32_FROM = 48  # With fewer columns, loading the rows takes most of the time.
_NARROW_FACTOR_FROM = 64  # With fewer columns, the panels give exact leverages as quickly.


class Kernels(Protocol):
    """Computations on any rows of one matrix, with one basis and factor. Threads share them."""

    order: int  # r, the number of columns after the basis

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return the (r, r) Gram matrix, and with a factor, a bound on each row's leverage."""

    def leverages(self, rows: Rows) -> Floats:
        """Return ‖x · basis · factor‖² for each row x."""

    def bounds(self, rows: Rows) -> Floats:
        """Return upper bounds on the leverages."""


class KernelsOverCopies:
    """`Kernels` for rows that must be made first. Each call runs other kernels on such a copy."""

    def __init__(self, kernels: Any, make_rows: Callable[[Rows], Any]) -> None:
        self._kernels = kernels
        self._make_rows = make_rows
        self.order = kernels.order

    def _over_copy_of(self, rows: Rows) -> Kernels:
        return self._kernels.over(self._make_rows(rows))

    def gram_and_bounds(self, rows: Rows) -> tuple[Floats, Floats]:
        return self._over_copy_of(rows).gram_and_bounds(range(len(rows)))

    def leverages(self, rows: Rows) -> Floats:
        return self._over_copy_of(rows).leverages(range(len(rows)))

    def bounds(self, rows: Rows) -> Floats:
        return self._over_copy_of(rows).bounds(range(len(rows)))


class _Piece(NamedTuple):
    """The rows of one task, which all belong to one group."""

    group: int
    rows: Rows


class HostMatrix(ABC):
    """The passes over rows that dense and sparse matrices share."""

    shape: tuple[int, int]
    row_work: int  # The cost of a row in a Gram matrix, in multiply-adds or their worth in time.
    has_cheap_bounds: bool  # `bounds` is faster than `leverages`.
    gains_by_float32: bool  # `in_float32` makes a Gram matrix quicker.
    _rows_per_piece: int

    @abstractmethod
    def take(self, rows: Positions) -> Floats:
        """Copy k rows to a dense (k, d) array."""

    @abstractmethod
    def _kernels(self, job: Job) -> Kernels:
        """Prepare for one pass."""

    @abstractmethod
    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return XᵀY and YᵀY, where Y is the rows times a (d, k) matrix."""

    def grams(
        self, groups: Sequence[Rows], basis: Floats | None, *, in_float32: bool = False
    ) -> Floats:
        """Return the Gram matrix of each group of rows times the basis, as (n_groups, r, r)."""
        order = self.shape[1] if basis is None else basis.shape[1]
        grams = np.empty((len(groups), order, order))
        self.try_rows(groups, basis, grams, in_float32=in_float32)
        return grams

    def try_rows(
        self,
        groups: Sequence[Rows],
        basis: Floats | None,
        grams: Floats,
        trial: tuple[Floats, OddsOfRows] | None = None,
        onto: Floats | None = None,
        *,
        in_float32: bool = False,
    ) -> Positions:
        """Sum each group's Gram matrix and try its rows, in one read of them.

        `grams` is (n_groups, r, r), and receives the Gram matrices. With `onto`, it receives their
        running sums instead, which start from that matrix.

        A `trial` is a factor, and a function that gives rows' odds (see `clocks.tick_odds`). Return
        the rows whose leverage reaches their odds, or none if there is no trial.
        """
        factor, odds_of = trial or (None, None)
        n_rows = sum(len(rows) for rows in groups)
        # Rows that need a basis are too ill conditioned for float32 to say anything of them.
        bound = None if factor is None or basis is not None else bound_for_trial(factor, n_rows)
        in_float32 = in_float32 and basis is None
        kernels = self._kernels(Job(basis=basis, factor=factor, bound=bound, in_float32=in_float32))
        pieces = self._cut_into_pieces(groups)
        try_piece = partial(_try_piece, kernels, odds_of)
        results = parallel_map(try_piece, pieces, work=self.row_work * n_rows)

        survivors = [NO_ROWS]
        total = onto  # The next piece is added to this matrix.
        previous_group = None
        with np.errstate(all="ignore"):  # Callers look for overflow and NaN in the result.
            for piece, (gram, piece_survivors) in zip(pieces, results, strict=True):
                starts_afresh = onto is None and piece.group != previous_group
                if total is None or starts_afresh:
                    grams[piece.group] = gram
                else:
                    np.add(gram, total, out=grams[piece.group])
                total = grams[piece.group]
                previous_group = piece.group
                survivors.append(piece_survivors)
                rows_read(len(piece.rows))
        return np.concatenate(survivors)

    def _cut_into_pieces(self, groups: Sequence[Rows]) -> list[_Piece]:
        """Cut the groups in order. An empty one gets a piece too, so that its matrix is filled."""
        pieces = []
        for group, rows in enumerate(groups):
            for span in spans(len(rows), self._rows_per_piece) or [slice(0, 0)]:
                pieces.append(_Piece(group=group, rows=rows[span]))
        return pieces

    def leverages(self, rows: Rows, factor: Floats) -> Floats:
        """Return ‖x · factor‖² for each row x."""
        kernels = self._kernels(Job(factor=factor))
        return self._map_rows(rows, kernels.leverages)

    def bounds(self, rows: Rows, bound: Bound) -> Floats:
        """Return an upper bound on ‖x · bound.factor‖² for each row x."""
        kernels = self._kernels(Job(factor=bound.factor, bound=bound, is_for_bounds=True))
        return self._map_rows(rows, kernels.bounds)

    def _map_rows(self, rows: Rows, kernel: Callable[[Rows], Floats]) -> Floats:
        """Run a kernel that gives one number for each row, a piece to a thread."""
        pieces = spans(len(rows), self._rows_per_piece // 2)
        rows_by_piece = [rows[span] for span in pieces]
        results = parallel_map(kernel, rows_by_piece, work=self.row_work * len(rows))
        out = np.empty(len(rows))
        for span, values in zip(pieces, results, strict=True):
            out[span] = values
            rows_read(len(values))
        return out


def bound_for_trial(factor: Floats, n_rows: int) -> Bound:
    """Ask for bounds on a stage's rows, of which about one for each column is a suspect."""
    return Bound(factor, n_rows, n_checks=len(factor))


def _try_piece(
    kernels: Kernels, odds_of: OddsOfRows | None, piece: _Piece
) -> tuple[Floats, Positions]:
    """Return a piece's Gram matrix, and those of its rows whose leverage reaches their odds."""
    gram, bounds = kernels.gram_and_bounds(piece.rows)
    if odds_of is None:
        return gram, NO_ROWS
    rows = positions_of(piece.rows)
    odds = odds_of(rows)
    # Most rows fail even against their bound, and need no leverage. A bound of NaN fails none.
    undecided = np.flatnonzero(~(odds > bounds))
    candidates = rows[undecided]
    survives = odds[undecided] <= kernels.leverages(candidates)
    return gram, candidates[survives]


class DenseMatrix(HostMatrix):
    """A dense host array in any layout. It is read in place if its dtype is among DTYPES."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array if array.dtype in DTYPES else array.astype(np.float64)
        self.shape = array.shape
        n_columns = array.shape[1]
        self.is_wide = n_columns >= WIDE
        self.has_cheap_bounds = self.is_wide
        self.gains_by_float32 = n_columns >= _FLOAT32_FROM
        self.row_work = (n_columns + _OVERHEAD_COLUMNS) ** 2 // 2
        self._rows_per_piece = max(_MIN_ROWS_PER_PIECE, _WORK_PER_PIECE // self.row_work)

    @property
    def source(self) -> Source:
        """The array's place in memory. It is never stored, for a copy or a pickle moves it."""
        return source_of(self.array)

    def _kernels(self, job: Job) -> Kernels:
        if self.is_wide or self._gains_by_narrow_factor(job):
            return BlasKernels(self.array, job)
        return PanelKernels(self.array, job)

    def _gains_by_narrow_factor(self, job: Job) -> bool:
        """Say whether a pass for bounds alone is quicker with BLAS, for rows that suit panels."""
        if job.bound is None or not job.is_for_bounds or self.shape[1] < _NARROW_FACTOR_FROM:
            return False
        return job.bound.cheapest.is_narrow

    def take(self, rows: Positions) -> Floats:
        source = self.source
        rows = positions_of(rows)
        if is_small(len(rows), source.n_columns):  # NumPy is as quick, and compiles nothing.
            return np.ascontiguousarray(self.array[rows], dtype=np.float64)
        out = np.empty((len(rows), source.n_columns))

        def copy_piece(span: slice) -> None:
            padded_line = np.empty((1, source.n_columns + LANES))
            gather(source, rows[span], padded_line, out[span])

        pieces = spans(len(rows), _VALUES_PER_COPY // source.n_columns)
        parallel_for(copy_piece, pieces, work=8 * out.size)
        return out

    def cross_gram(self, vectors: Floats) -> tuple[Floats, Floats]:
        n_rows, n_columns = self.shape
        kernel = CrossKernel(vectors)

        def sum_piece(span: slice) -> Floats:
            return kernel(self._consecutive_rows(range(n_rows)[span]))

        pieces = spans(n_rows, self._rows_per_piece)
        with np.errstate(all="ignore"):
            sums = reduce(np.add, parallel_map(sum_piece, pieces, work=2 * n_rows * vectors.size))
        return sums[:n_columns], sums[n_columns:]

    def _consecutive_rows(self, rows: range) -> NDArray[Any]:
        return self.array[rows.start : rows.stop]

    def gram_and_traces(self, factor: Floats, *, in_float32: bool) -> tuple[Floats, int, Floats]:
        """Return XᵀX, the height of a panel, and a bound on each panel's summed leverage."""
        kernels = PanelKernels(self.array, Job(factor=factor, in_float32=in_float32))
        rows = range(len(self.array))

        def sum_piece(span: slice) -> tuple[Floats, Floats]:
            piece_gram, bounds = kernels.gram_and_bounds(rows[span])
            return piece_gram, bounds[:: kernels.height].copy()  # A panel's rows share one bound.

        pieces = spans(len(rows), round_up(self._rows_per_piece, kernels.height))
        gram = np.zeros((kernels.order, kernels.order))
        traces = []
        with np.errstate(all="ignore"):
            results = parallel_map(sum_piece, pieces, work=self.row_work * len(rows))
            for piece_gram, piece_traces in results:
                gram += piece_gram
                traces.append(piece_traces)
                rows_read(len(piece_traces) * kernels.height)
        return gram, kernels.height, np.concatenate(traces)
