"""One launcher for each kernel in kernels/, where a comment says in full what the kernel computes.

RegVol's own kernels have theirs in `launch_regvol`.

CuPy checks neither the number nor the types of a kernel's arguments, and ignores strides. So
every scalar gets its exact C type here, and every array but X must be contiguous. Launchers
do not wait for the device, and send their small arrays in one upload.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import cupy
import numpy as np
from numpy.typing import NDArray

from gpuvol.backends.cuda import sources
from gpuvol.backends.cuda.sources import GRAM_TILE, MOMENT_FIELDS, THREADS, WARP
from gpuvol.linalg.float32_bounds import Float32Factor
from gpuvol.runtime import gpu_cache
from gpuvol.runtime.arrays import Floats, Positions, ceil_divide, round_up, spans

DeviceArray: TypeAlias = Any  # A cupy.ndarray. CuPy has no type annotations.

_MAX_STRIDING_BLOCKS = 1 << 13  # This many blocks fill any GPU several times.
_ALIGNMENT = 16  # In bytes. This suits every type that a kernel reads.

# `add_grams` makes a d × d matrix for each piece of rows. With 32 rows for each column, those
# matrices take a thirty-second of the memory of X in float64.
_PIECE_ROWS_PER_COLUMN = 32
_MIN_PIECE_ROWS = 1024

_MOMENT_THREADS = 1 << 18  # About as many threads as the largest GPUs hold at once.
_MIN_ROWS_PER_PART = 64  # The parts' moments then take under a tenth of X's bytes in float64.

_NULL = np.uintp(0)


class CacheGuard:
    """Has the freed blocks in CuPy's pool handed back to a device, as `gpu_cache` describes."""

    def __init__(self, device: int) -> None:
        gpu_cache.watch(self, lambda: _free_cached_blocks(device))


def _free_cached_blocks(device: int) -> None:
    with cupy.cuda.Device(device):
        cupy.get_default_memory_pool().free_all_blocks()


@dataclass(frozen=True)
class Matrix:
    """The matrix X as the kernels read it: rows of a stored array, which may be standardized.

    This is the host's side of `Matrix` in kernels/common.cuh. `kept` selects the rows of a view,
    and has nothing to do with the kept rows of `Clocks`.
    """

    array: DeviceArray  # float16, float32 or float64, with any strides
    kept: DeviceArray | None = None  # (n,), the stored rows that X consists of; None for all
    scaling: DeviceArray | None = None  # (d - 1, 3): a stored column, its mean and a multiplier
    holds_bytes: bool = False  # The stored floats stand for 8-bit integers.
    # This is only kept alive. It comes last, so that Python drops it after the arrays above.
    cache_guard: CacheGuard | None = None

    def __len__(self) -> int:
        return len(self.array if self.kept is None else self.kept)

    @property
    def n_columns(self) -> int:
        if self.scaling is None:
            return int(self.array.shape[1])
        return 1 + len(self.scaling)  # Column 0 is all ones.

    @property
    def is_as_stored(self) -> bool:
        """Whether X is the array itself, and no view of it."""
        return self.kept is None and self.scaling is None

    @property
    def read_as(self) -> np.dtype[Any]:
        """The type in which `bounds` multiplies an entry of X by its column's scale."""
        fits_float32 = self.array.itemsize < 8 and self.scaling is None
        return np.dtype(np.float32 if fits_float32 else np.float64)

    def sums_in_float32(self, is_allowed: bool) -> bool:
        """Say whether a Gram matrix is to be summed in float32, which for bytes is exact."""
        if self.array.itemsize == 8:
            return False
        return is_allowed or (self.holds_bytes and self.scaling is None)

    @property
    def device(self) -> int:
        return int(self.array.device.id)


class DeviceWindows(NamedTuple):
    """The fields of a `Windows` that kernels/forms.cu reads, in its order, on the device."""

    high: DeviceArray
    possible: DeviceArray
    ticking: DeviceArray
    ends: DeviceArray


# Uploading arguments


def upload(array: Any) -> DeviceArray:
    """Copy a host array to the current device, in C order."""
    return cupy.asarray(np.ascontiguousarray(array))


def upload_together(*arrays: NDArray[Any]) -> list[DeviceArray]:
    """Copy several small arrays to the device in one transfer, and return a view of each."""
    # The extra byte gives even an empty array an address of its own.
    padded_sizes = [round_up(array.nbytes + 1, _ALIGNMENT) for array in arrays]
    *offsets, n_bytes = np.cumsum([0, *padded_sizes]).tolist()

    def views_of(buffer: Any) -> list[Any]:
        return [
            buffer[offset : offset + array.nbytes].view(array.dtype).reshape(array.shape)
            for array, offset in zip(arrays, offsets, strict=True)
        ]

    packed = np.empty(n_bytes, dtype=np.uint8)
    for view, array in zip(views_of(packed), arrays, strict=True):
        view[...] = array
    return views_of(upload(packed))


# Kernels that every sampler uses


def gather(X: Matrix, rows: DeviceArray) -> DeviceArray:
    """Copy k rows of X to a (k, d) float64 matrix."""
    out = cupy.empty((len(rows), X.n_columns), dtype=np.float64)
    run_on(X, "gather", _striding_blocks(out.size), rows, np.int64(len(rows)), out)
    return out


def leverages(X: Matrix, factors: Floats) -> DeviceArray:
    """Compute each row's leverage under each of (k, d, r) factors, as (k, n)."""
    out = cupy.empty((len(factors), len(X)), dtype=np.float64)
    run_on(
        X,
        "leverages",
        n_tiles(len(X)) * len(factors),
        np.int64(len(X)),
        upload(factors),
        np.int32(len(factors)),
        *_order_and_band(factors),
        out,
    )
    return out


def bounds(
    X: Matrix, rows: DeviceArray | None, run_edges: Positions, singles: Sequence[Float32Factor]
) -> DeviceArray:
    """Bound from above, in float32, the leverages of ``rows[run_edges[0] : run_edges[-1]]``.

    Run k is ``rows[run_edges[k] : run_edges[k + 1]]``, and has the factor ``singles[k]``. If `rows`
    is None, the edges count the rows of X themselves.
    """
    out = cupy.empty(int(run_edges[-1] - run_edges[0]), dtype=np.float64)
    first_blocks = _first_blocks(run_edges)
    scales = np.array([single.scales for single in singles])
    factors = np.array([single.factor for single in singles])
    margins = np.array([single.margins[0] for single in singles])
    gamma = max(single.gamma for single in singles)
    device_edges, device_blocks, device_scales, device_factors, device_margins = upload_together(
        run_edges, first_blocks, scales, factors, margins
    )
    run_on(
        X,
        "bounds",
        int(first_blocks[-1]),
        or_null(rows),
        device_edges,
        device_blocks,
        np.int32(len(singles)),
        device_scales,
        device_factors,
        *_order_and_band(factors),
        np.float64(gamma),
        device_margins,
        out,
    )
    return out


def moments(X: Matrix) -> DeviceArray:
    """Compute the fields of `Moments` for each column, as (d, 5)."""
    d = X.n_columns
    n_parts = min(ceil_divide(_MOMENT_THREADS, d), ceil_divide(len(X), _MIN_ROWS_PER_PART))
    parts = cupy.empty((d, n_parts, MOMENT_FIELDS), dtype=np.float64)
    run_on(X, "moments", n_tiles(d * n_parts), np.int64(len(X)), np.int64(n_parts), parts)
    out = cupy.empty((d, MOMENT_FIELDS), dtype=np.float64)
    _launch("merge_moments", d, parts, np.int64(n_parts), out)
    return out


# FastRegVol's kernels. `key` seeds the clocks, and `start` is the position of X in the pool.


def batch_labels(key: int, start: int, n_rows: int, edges: DeviceArray) -> DeviceArray:
    """Find the batch in which each row's clock first ticks, as (n_rows,) int32."""
    labels = cupy.empty(n_rows, dtype=np.int32)
    _launch(
        "batch_labels",
        n_tiles(n_rows),
        np.int64(key),
        np.int64(start),
        np.int64(n_rows),
        edges,
        np.int32(len(edges)),
        labels,
    )
    return labels


def add_grams(
    X: Matrix,
    rows: DeviceArray,
    groups: Positions,
    out: DeviceArray,
    max_pieces: int,
    *,
    in_float32: bool = False,
) -> None:
    """Add the Gram matrix of ``rows[start:stop]`` to ``out[g]``, for each ``groups[g]``.

    `groups` is (n_groups, 2), and `out` is (n_groups, d, d). The groups are cut into pieces, and
    the matrices of at most `max_pieces` of those are in memory at once.
    """
    real = "float" if X.sums_in_float32(in_float32) else "double"
    piece_height = max(_MIN_PIECE_ROWS, _PIECE_ROWS_PER_COLUMN * X.n_columns)
    group_of_piece = []
    pieces = []
    for group, (start, stop) in enumerate(groups.tolist()):
        for piece_start in range(start, stop, piece_height):
            group_of_piece.append(group)
            pieces.append((piece_start, min(piece_start + piece_height, stop)))
    for span in spans(len(pieces), max_pieces):
        _add_pieces(X, real, rows, np.array(pieces[span]), np.array(group_of_piece[span]), out)


def _add_pieces(
    X: Matrix,
    real: str,
    rows: DeviceArray,
    pieces: Positions,
    group_of_piece: Positions,
    out: DeviceArray,
) -> None:
    """Add the Gram matrix of each of (n_pieces, 2) ranges of `rows` to its group's in `out`."""
    d = X.n_columns
    first_group = int(group_of_piece[0])
    stop_group = int(group_of_piece[-1]) + 1
    first_pieces = group_of_piece.searchsorted(np.arange(first_group, stop_group + 1))
    device_pieces, device_first_pieces = upload_together(pieces, first_pieces)

    piece_grams = cupy.empty((len(pieces), d, d), dtype=np.float64)
    n_blocks = len(pieces) * _n_gram_tiles(d)
    run_on(X, "grams", n_blocks, rows, device_pieces, piece_grams, variant=real)

    group_grams = out[first_group:stop_group]
    _launch(
        "sum_pieces",
        _striding_blocks(group_grams.size),
        piece_grams,
        device_first_pieces,
        np.int64(len(group_grams)),
        np.int64(d),
        group_grams,
    )


def grams_saves_work(order: int) -> bool:
    """Say whether the whole tiles that `add_grams` computes are less than a full Gram matrix."""
    return _n_gram_tiles(order) * GRAM_TILE**2 < order**2


def accumulate(stack: DeviceArray, bases: DeviceArray, base_of: Positions) -> None:
    """Turn a stack into running sums in place, as `Algebra.accumulate` describes."""
    n_entries = stack.shape[1] ** 2
    _launch(
        "accumulate",
        n_tiles(n_entries),
        stack,
        np.int64(len(stack)),
        np.int64(n_entries),
        bases,
        upload(base_of),
    )


def screen(rows: DeviceArray, bounds: DeviceArray, key: int, start: int) -> DeviceArray:
    """Return a mask of the rows whose first odds are not above their bounds."""
    passed = cupy.empty(len(rows), dtype=np.bool_)
    _launch(
        "screen",
        n_tiles(len(rows)),
        rows,
        np.int64(len(rows)),
        bounds,
        np.int64(key),
        np.int64(start),
        passed,
    )
    return passed


def first_trials(
    X: Matrix, rows: DeviceArray, run_edges: Positions, factors: Floats, key: int, start: int
) -> DeviceArray:
    """Return a mask of the suspects among ``rows[run_edges[0] : run_edges[-1]]``.

    The runs are as in `bounds`, and `factors` is (n_runs, d, r).
    """
    is_suspect = cupy.empty(int(run_edges[-1] - run_edges[0]), dtype=np.bool_)
    first_blocks = _first_blocks(run_edges)
    device_edges, device_blocks, device_factors = upload_together(run_edges, first_blocks, factors)
    run_on(
        X,
        "first_trials",
        int(first_blocks[-1]),
        rows,
        device_edges,
        device_blocks,
        np.int32(len(factors)),
        device_factors,
        *_order_and_band(factors),
        np.int64(key),
        np.int64(start),
        is_suspect,
    )
    return is_suspect


def forms(
    rows: DeviceArray,
    lows: DeviceArray,
    low_roots: DeviceArray,
    stack: DeviceArray,
    windows: DeviceWindows,
) -> DeviceArray:
    """Compute xᵀz, zᵀ · high · z and zᵀ · low · z, with z = low⁻¹x, as (n_ticks, 3).

    `lows` has each window's low matrix, and `low_roots` their lower Cholesky factors. The high
    matrices are built on `stack`.
    """
    n_rows, d = rows.shape
    n_ticks = len(windows.ticking)
    n_windows = len(windows.high)
    # One allocation holds the results, and two vectors of scratch for each tick.
    buffer = cupy.empty(n_ticks * (3 + 2 * d), dtype=np.float64)
    out = buffer[: 3 * n_ticks]
    scratch = buffer[3 * n_ticks :]
    _launch(
        "forms",
        n_ticks,
        rows,
        np.int64(n_rows),
        np.int32(d),
        lows,
        low_roots,
        stack,
        *windows,
        np.int32(n_windows),
        scratch,
        out,
    )
    return out.reshape((-1, 3))


# Products of small matrices with vectors, which take one launch however many there are


def matvec(matrices: DeviceArray, vectors: DeviceArray, out: DeviceArray) -> None:
    """Multiply (k, w) vectors by (k, h, w) matrices, or all by one (1, h, w), into (k, h)."""
    n_matrices, height, width = matrices.shape
    _launch(
        "matvec",
        n_tiles(out.size * WARP),
        matrices,
        np.int64(n_matrices),
        np.int64(height),
        np.int32(width),
        vectors,
        np.int64(len(vectors)),
        out,
    )


def add_outer(matrices: DeviceArray, vectors: DeviceArray) -> None:
    """Add v vᵀ to each of (k, r, r) matrices, for its own v of (k, r)."""
    n_matrices, order = vectors.shape
    n_blocks = n_tiles(vectors.size * WARP)
    _launch("add_outer", n_blocks, matrices, np.int64(n_matrices), np.int32(order), vectors)


# Sizing a grid


def n_tiles(n_items: int) -> int:
    """Count the thread blocks that give each item a thread."""
    return ceil_divide(n_items, THREADS)


def _striding_blocks(n_items: int) -> int:
    """Count the blocks for a kernel whose threads may take several items each."""
    return min(n_tiles(n_items), _MAX_STRIDING_BLOCKS)


def _n_gram_tiles(order: int) -> int:
    """Count the tiles of a Gram matrix that lie on or above its diagonal."""
    tiles_across = ceil_divide(order, GRAM_TILE)
    return tiles_across * (tiles_across + 1) // 2


def _first_blocks(run_edges: Positions) -> Positions:
    """Return the first thread block of each run of rows, and then the number of blocks in all."""
    run_lengths = np.diff(run_edges)
    blocks_per_run = (run_lengths + THREADS - 1) // THREADS
    return np.append(0, blocks_per_run.cumsum())


# Compiling and launching


@cache
def _module(name: str) -> Any:
    return cupy.RawModule(
        code=sources.kernel_source(name),
        options=sources.OPTIONS,
        name_expressions=sources.INSTANTIATIONS[name],
    )


@cache
def _kernel(instantiation: str, device: int) -> Any:
    """Load a kernel such as ``gather<float>`` on the current device, which `device` must name."""
    name, _, _ = instantiation.partition("<")
    return _module(name).get_function(instantiation)


def _launch(instantiation: str, n_blocks: int, *arguments: Any) -> None:
    if n_blocks == 0:  # CuPy would run an empty grid as one block.
        return
    kernel = _kernel(instantiation, cupy.cuda.runtime.getDevice())
    kernel((n_blocks,), (THREADS,), arguments)


def run_on(X: Matrix, name: str, n_blocks: int, *arguments: Any, variant: str = "") -> None:
    """Launch a kernel that takes X first.

    If it is a template, its arguments are the stored type of X, and then `variant` if there is one.
    """
    stored_type = sources.C_TYPES[X.array.dtype.name]
    if name in sources.INSTANTIATIONS[name]:
        instantiation = name
    elif variant:
        instantiation = f"{name}<{stored_type}, {variant}>"
    else:
        instantiation = f"{name}<{stored_type}>"
    _launch(instantiation, n_blocks, *_matrix_arguments(X), *arguments)


def _matrix_arguments(X: Matrix) -> tuple[Any, ...]:
    """Spell X out as the MATRIX_PARAMETERS of kernels/common.cuh."""
    item_bytes = X.array.itemsize
    row_bytes, column_bytes = X.array.strides
    return (
        X.array,
        np.int64(row_bytes // item_bytes),
        np.int64(column_bytes // item_bytes),
        np.int32(X.n_columns),
        np.int32(item_bytes),
        or_null(X.kept),
        or_null(X.scaling),
    )


def _order_and_band(factors: NDArray[Any]) -> tuple[np.int32, np.int32]:
    """Return the factors' width, and how far below the diagonal they reach, which sets the work."""
    n_columns, order = factors.shape[-2:]
    n_redundant = max(n_columns - order, 0)
    is_triangular = not np.tril(factors, -1 - n_redundant).any()
    return np.int32(order), np.int32(n_redundant if is_triangular else n_columns)


def or_null(array: DeviceArray | None) -> Any:
    return _NULL if array is None else array
