"""One launcher for each kernel.

CuPy checks neither the number nor the types of a kernel's arguments, and ignores strides. So
every scalar gets its exact C type here, and every array but X must be contiguous. Launchers
do not wait for the device, and send their small arrays in one upload.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import sources
from gpuvol.host.single import SingleFactor
from gpuvol.runtime.arrays import Floats, Positions, round_up, spans

DeviceArray: TypeAlias = Any

THREADS = 128  # as in kernels/common.cuh
_GRAM_TILE = 48  # as in kernels/grams.cu
_PIECE_ROWS_PER_COLUMN = 32  # so the pieces' matrices take a thirty-second of X in float64
_MOST_STRIDING_BLOCKS = 1 << 13  # enough to fill any GPU several times


_NULL = np.uintp(0)


@dataclass(frozen=True)
class Matrix:
    """As in kernels/common.cuh: rows of a stored array, which may be standardized when read."""

    array: DeviceArray
    kept: DeviceArray | None = None
    scaling: DeviceArray | None = None

    def __len__(self) -> int:
        return len(self.array if self.kept is None else self.kept)

    @property
    def n_columns(self) -> int:
        return int(self.array.shape[1]) if self.scaling is None else 1 + len(self.scaling)

    @property
    def read_as(self) -> np.dtype[Any]:
        return np.dtype("f4" if self.array.itemsize < 8 and self.scaling is None else "f8")

    @property
    def device(self) -> int:
        return int(self.array.device.id)


class Draws(NamedTuple):
    """RegVol's state, in the order that `pick` takes it. Each has a line for each draw."""

    keys: DeviceArray
    alive: DeviceArray
    h: DeviceArray
    sums: DeviceArray
    Z: DeviceArray
    v: DeviceArray
    work: DeviceArray


@cache
def _module(name: str) -> Any:
    return cupy.RawModule(
        code=sources.kernel_source(name),
        options=sources.OPTIONS,
        name_expressions=sources.INSTANTIATIONS[name],
    )


@cache
def _kernel(instantiation: str, device: int) -> Any:
    return _module(instantiation.partition("<")[0]).get_function(instantiation)


def _launch(instantiation: str, n_blocks: int, *arguments: Any) -> None:
    if n_blocks:  # CuPy would run an empty grid as one block
        _kernel(instantiation, cupy.cuda.runtime.getDevice())((n_blocks,), (THREADS,), arguments)


def _launch_on(X: Matrix, template: str, n_blocks: int, *arguments: Any) -> None:
    array, sizes = X.array, (np.int32(X.n_columns), np.int32(X.array.itemsize))
    strides = (np.int64(stride // array.itemsize) for stride in array.strides)
    matrix = array, *strides, *sizes, _or_null(X.kept), _or_null(X.scaling)
    _launch(template.format(T=sources.READ_AS[X.read_as.name]), n_blocks, *matrix, *arguments)


def _or_null(array: DeviceArray | None) -> Any:
    return _NULL if array is None else array


def n_tiles(n_rows: int) -> int:
    return -(-n_rows // THREADS)


def upload(array: Any) -> DeviceArray:
    return cupy.asarray(np.ascontiguousarray(array))


def upload_together(*arrays: NDArray[Any]) -> list[DeviceArray]:
    starts = np.cumsum([0, *(round_up(array.nbytes + 1, 16) for array in arrays)]).tolist()
    packed = np.empty(starts[-1], dtype=np.uint8)

    def places(within: Any) -> Iterator[Any]:
        for array, start in zip(arrays, starts, strict=False):
            yield within[start : start + array.nbytes].view(array.dtype).reshape(array.shape)

    for place, array in zip(places(packed), arrays, strict=True):
        place[...] = array
    return list(places(upload(packed)))


def _factor_shape(factors: Any) -> tuple[np.int32, np.int32]:
    """Their order, and whether they are upper triangular, which spares half the work."""
    return np.int32(factors.shape[-1]), np.int32(not np.tril(factors, -1).any())


def gather(X: Matrix, rows: DeviceArray) -> DeviceArray:
    out = cupy.empty((len(rows), X.n_columns), dtype=np.float64)
    n_blocks = min(n_tiles(out.size), _MOST_STRIDING_BLOCKS)
    _launch_on(X, "gather<{T}>", n_blocks, rows, np.int64(len(rows)), out)
    return out


def leverages(X: Matrix, factors: Floats) -> DeviceArray:
    out = cupy.empty((len(factors), len(X)), dtype=np.float64)
    arguments = np.int64(len(X)), upload(factors), np.int32(len(factors)), *_factor_shape(factors)
    _launch_on(X, "leverages<{T}>", n_tiles(len(X)) * len(factors), *arguments, out)
    return out


def _blocks_of_runs(ends: Positions) -> Positions:
    return np.append(0, (-(-np.diff(ends) // THREADS)).cumsum())


def bounds(
    X: Matrix, rows: DeviceArray | None, ends: Positions, singles: Sequence[SingleFactor]
) -> DeviceArray:
    """For ``rows[ends[0] : ends[-1]]``, in runs that have a factor each."""
    out, blocks = cupy.empty(int(ends[-1] - ends[0]), dtype=np.float64), _blocks_of_runs(ends)
    scales, factors, gammas, margins, _ = map(np.array, zip(*singles, strict=True))
    sent = upload_together(ends, blocks, scales.astype(X.read_as), factors, margins)
    runs = _or_null(rows), *sent[:2], np.int32(len(singles))
    rounding = np.float64(gammas.max()), sent[4]
    arguments = *runs, *sent[2:4], *_factor_shape(factors), *rounding, out
    _launch_on(X, "bounds<{T}>", int(blocks[-1]), *arguments)
    return out


def hopeful(rows: DeviceArray, bounds: DeviceArray, key: int, start: int) -> DeviceArray:
    passed = cupy.empty(len(rows), dtype=np.bool_)
    arguments = rows, np.int64(len(rows)), bounds, np.int64(key), np.int64(start)
    _launch("hopeful", n_tiles(len(rows)), *arguments, passed)
    return passed


def add_grams(
    X: Matrix, rows: DeviceArray, groups: Positions, out: DeviceArray, most_pieces: int
) -> None:
    """Add the Gram matrix of ``rows[slice(*groups[g])]`` to ``out[g]``."""
    d, across = X.n_columns, -(-X.n_columns // _GRAM_TILE)
    height = max(1024, _PIECE_ROWS_PER_COLUMN * d)
    pieces = [
        (group, first, min(first + height, stop))
        for group, (start, stop) in enumerate(groups.tolist())
        for first in range(start, stop, height)
    ]
    for span in spans(len(pieces), most_pieces):
        owners, cuts = np.hsplit(np.array(pieces[span]), [1])
        own = out[int(owners[0, 0]) : int(owners[-1, 0]) + 1]
        firsts = owners.ravel().searchsorted(owners[0] + np.arange(len(own) + 1))
        sent, parts = upload_together(cuts, firsts), cupy.empty((len(cuts), d, d), dtype=np.float64)
        _launch_on(X, "grams<{T}>", len(cuts) * across * (across + 1) // 2, rows, sent[0], parts)
        n_blocks = min(n_tiles(own.size), _MOST_STRIDING_BLOCKS)
        _launch("sum_pieces", n_blocks, parts, sent[1], np.int64(len(own)), np.int64(d), own)
        del parts  # before the next are allocated


def accumulate(stack: DeviceArray, bases: DeviceArray, base_of: Positions) -> None:
    sizes = np.int64(len(stack)), np.int64(size := stack.shape[1] ** 2)
    _launch("accumulate", n_tiles(size), stack, *sizes, bases, upload(base_of))


def forms(
    rows: DeviceArray, stacks: tuple[DeviceArray, ...], windows: Sequence[DeviceArray]
) -> DeviceArray:
    """The stacks are the low matrices, their roots and the high ones' bases."""
    (n_rows, d), (high, _, ticking, _) = rows.shape, windows
    work = cupy.empty(len(ticking) * (3 + 2 * d), dtype=np.float64)
    out, sizes = work[: 3 * len(ticking)], (np.int64(n_rows), np.int32(d))
    arguments = rows, *sizes, *stacks, *windows, np.int32(len(high)), work[len(out) :], out
    _launch("forms", len(ticking), *arguments)
    return out.reshape((-1, 3))


def batch_labels(key: int, start: int, n_rows: int, edges: DeviceArray) -> DeviceArray:
    labels = cupy.empty(n_rows, dtype=np.int32)
    clocks = np.int64(key), np.int64(start), np.int64(n_rows)
    _launch("batch_labels", n_tiles(n_rows), *clocks, edges, np.int32(len(edges)), labels)
    return labels


def first_trials(
    X: Matrix, rows: DeviceArray, ends: Positions, factors: Floats, key: int, start: int
) -> DeviceArray:
    """For rows and runs as in `bounds`."""
    suspect, blocks = cupy.empty(int(ends[-1] - ends[0]), dtype=np.bool_), _blocks_of_runs(ends)
    *runs, sent = upload_together(ends, blocks, factors)
    arguments = rows, *runs, np.int32(len(factors)), sent, *_factor_shape(factors)
    clocks = np.int64(key), np.int64(start)
    _launch_on(X, "first_trials<{T}>", int(blocks[-1]), *arguments, *clocks, suspect)
    return suspect


def pick(X: Matrix, basis: DeviceArray | None, draws: Draws, step: int) -> None:
    n_draws, order, _ = draws.Z.shape
    coordinates = draws.Z if basis is None else basis, np.int32(basis is not None), np.int32(order)
    _launch_on(X, "pick<{T}>", n_draws, np.int64(len(X)), *coordinates, np.int64(step), *draws)


def downdate(X: Matrix, v: DeviceArray, h: DeviceArray, sums: DeviceArray) -> None:
    *narrow, widest = sources.DOWNDATE_WIDTHS
    width = next((width for width in narrow if width >= len(v)), widest)
    arguments = np.int64(len(X)), v, np.int32(len(v)), h, sums
    _launch_on(X, f"downdate<{{T}}, {width}>", n_tiles(len(X)), *arguments)
