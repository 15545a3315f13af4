"""One launcher for each kernel.

CuPy checks neither the number nor the types of a kernel's arguments, and ignores strides. So
every scalar gets its exact C type here, and every array but X must be contiguous.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import cupy
import numpy as np

from gpuvol.backends.cuda import sources
from gpuvol.host.single import SingleFactor
from gpuvol.runtime.arrays import Floats

DeviceArray: TypeAlias = Any

THREADS = 128  # as in kernels/common.cuh
_GRAM_TILE = 48  # as in kernels/grams.cu
_PIECE_ROWS_PER_COLUMN = 32  # so the pieces' matrices take a thirty-second of X in float64
_MOST_STRIDING_BLOCKS = 1 << 13  # enough to fill any GPU several times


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


def _launch_on(X: DeviceArray, template: str, n_blocks: int, *arguments: Any) -> None:
    row_stride, column_stride = (np.int64(stride // X.itemsize) for stride in X.strides)
    instantiation = template.format(T=sources.STORAGE_TYPES[X.dtype.name])
    _launch(instantiation, n_blocks, X, row_stride, column_stride, np.int32(X.shape[1]), *arguments)


def n_tiles(n_rows: int) -> int:
    return -(-n_rows // THREADS)


def upload(array: Any) -> DeviceArray:
    return cupy.asarray(np.ascontiguousarray(array))


def _factor_shape(factors: Any) -> tuple[np.int32, np.int32]:
    """Their order, and whether they are upper triangular, which spares half the work."""
    return np.int32(factors.shape[-1]), np.int32(not np.tril(factors, -1).any())


def gather(X: DeviceArray, rows: DeviceArray) -> DeviceArray:
    out = cupy.empty((len(rows), X.shape[1]), dtype=np.float64)
    n_blocks = min(n_tiles(out.size), _MOST_STRIDING_BLOCKS)
    _launch_on(X, "gather<{T}>", n_blocks, rows, np.int64(len(rows)), out)
    return out


def leverages(X: DeviceArray, factors: Floats) -> DeviceArray:
    out = cupy.empty((len(factors), len(X)), dtype=np.float64)
    arguments = np.int64(len(X)), upload(factors), np.int32(len(factors)), *_factor_shape(factors)
    _launch_on(X, "leverages<{T}>", n_tiles(len(X)) * len(factors), *arguments, out)
    return out


def bounds(X: DeviceArray, rows: DeviceArray | None, single: SingleFactor) -> DeviceArray:
    out = cupy.empty(len(X if rows is None else rows), dtype=np.float64)
    listed = cupy.empty(1, dtype=np.int64) if rows is None else rows
    which = listed, np.int32(rows is not None), np.int64(len(out))
    factor = (
        upload(single.scales.astype(X.dtype)),
        upload(single.factor),
        *_factor_shape(single.factor),
    )
    rounding = np.float64(single.gamma), np.float64(single.margin)
    _launch_on(X, "bounds<{T}>", n_tiles(len(out)), *which, *factor, *rounding, out)
    return out


def hopeful(rows: DeviceArray, bounds: DeviceArray, key: int, start: int) -> DeviceArray:
    passed = cupy.empty(len(rows), dtype=np.bool_)
    arguments = rows, np.int64(len(rows)), bounds, np.int64(key), np.int64(start)
    _launch("hopeful", n_tiles(len(rows)), *arguments, passed)
    return passed


def grams(X: DeviceArray, rows: DeviceArray, ends: Sequence[int]) -> DeviceArray:
    """One Gram matrix for each ``rows[ends[g] : ends[g + 1]]``."""
    d, n_groups = X.shape[1], len(ends) - 1
    cuts = [np.arange(*pair, max(1024, _PIECE_ROWS_PER_COLUMN * d)) for pair in pairwise(ends)]
    firsts, across = np.cumsum([0, *map(len, cuts)]), -(-d // _GRAM_TILE)
    parts = cupy.empty((max(int(firsts[-1]), 1), d, d), dtype=np.float64)
    n_blocks = int(firsts[-1]) * across * (across + 1) // 2
    _launch_on(X, "grams<{T}>", n_blocks, rows, upload(np.concatenate([*cuts, ends[-1:]])), parts)
    out = cupy.empty((n_groups, d, d), dtype=np.float64)
    n_blocks = min(n_tiles(out.size), _MOST_STRIDING_BLOCKS)
    _launch("sum_pieces", n_blocks, parts, upload(firsts), np.int64(n_groups), np.int64(d), out)
    return out


def batch_labels(key: int, start: int, n_rows: int, edges: Floats) -> DeviceArray:
    labels = cupy.empty(n_rows, dtype=np.int32)
    clocks = np.int64(key), np.int64(start), np.int64(n_rows)
    _launch("batch_labels", n_tiles(n_rows), *clocks, upload(edges), np.int32(len(edges)), labels)
    return labels


def first_trials(
    X: DeviceArray, rows: DeviceArray, factor: Floats, key: int, start: int
) -> DeviceArray:
    suspect = cupy.empty(len(rows), dtype=np.bool_)
    arguments = rows, np.int64(len(rows)), upload(factor), *_factor_shape(factor)
    clocks = np.int64(key), np.int64(start)
    _launch_on(X, "first_trials<{T}>", n_tiles(len(rows)), *arguments, *clocks, suspect)
    return suspect


def pick(X: DeviceArray, basis: DeviceArray | None, draws: Draws, step: int) -> None:
    n_draws, order, _ = draws.Z.shape
    coordinates = draws.Z if basis is None else basis, np.int32(basis is not None), np.int32(order)
    _launch_on(X, "pick<{T}>", n_draws, np.int64(len(X)), *coordinates, np.int64(step), *draws)


def downdate(X: DeviceArray, v: DeviceArray, h: DeviceArray, sums: DeviceArray) -> None:
    *narrow, widest = sources.DOWNDATE_WIDTHS
    width = next((width for width in narrow if width >= len(v)), widest)
    arguments = np.int64(len(X)), v, np.int32(len(v)), h, sums
    _launch_on(X, f"downdate<{{T}}, {width}>", n_tiles(len(X)), *arguments)
