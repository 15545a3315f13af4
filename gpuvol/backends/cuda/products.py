"""The O(nd²) products of X, each sent to our kernel or to cuBLAS, whichever should be faster.

Our kernels read X in place, and skip half of the work of a symmetric or triangular product. cuBLAS
does all of it, on float64 pieces of X, but it can use float64 tensor cores, which double the peak.
So it gets a large and wide product in float64 on a GPU that has those, as `cublas_is_faster` says.

Float32 sums never go to cuBLAS. It has no higher peak for them short of TF32, which would break
their error bounds, and which CuPy would use if the caller had allowed it.
"""

from functools import cache
from itertools import pairwise

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import current_device, float64_pieces, stack_height
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, upload
from gpuvol.runtime.arrays import Floats, Positions

# These are estimates from published rates, and were not measured on a GPU.
_WIDE_FROM = 512  # With fewer columns, copying the pieces takes too much of the gain.
_LEAST_MULTIPLY_ADDS = 1 << 30  # A smaller product is over before the host has made its calls.
_WITH_FLOAT64_TENSOR_CORES = {(8, 0), (9, 0), (10, 0)}  # The A100, the H100 and the B200.


def cublas_is_faster(n_rows: int, order: int) -> bool:
    """Say whether cuBLAS should take a float64 product of so many rows, each of order² work."""
    is_large = order >= _WIDE_FROM and n_rows * order**2 >= _LEAST_MULTIPLY_ADDS
    return is_large and _has_float64_tensor_cores(current_device())


@cache
def _has_float64_tensor_cores(device: int) -> bool:
    properties = cupy.cuda.runtime.getDeviceProperties(device)
    return (properties["major"], properties["minor"]) in _WITH_FLOAT64_TENSOR_CORES


def add_gram(X: Matrix, gram: DeviceArray, *, in_float32: bool = False) -> None:
    """Add XᵀX to a (d, d) matrix.

    cuBLAS also takes an X so narrow that our kernel's whole tiles would be more work.
    """
    d = X.n_columns
    suits_cublas = cublas_is_faster(len(X), d) or not launch.grams_saves_work(d)
    if suits_cublas and not X.sums_in_float32(in_float32):
        _add_gram_by_cublas(X, None, gram)
    else:
        rows = cupy.arange(len(X), dtype=np.int64)
        one_group = np.array([[0, len(X)]])
        add_grams(X, rows, one_group, gram[np.newaxis], in_float32=in_float32)


def add_grams(
    X: Matrix, rows: DeviceArray, groups: Positions, out: DeviceArray, *, in_float32: bool = False
) -> None:
    """Add the Gram matrix of ``rows[start:stop]`` to ``out[g]``, for each ``groups[g]``."""
    d = X.n_columns
    groups_left = groups.copy()
    if not X.sums_in_float32(in_float32):
        for group, (start, stop) in enumerate(groups.tolist()):
            if cublas_is_faster(stop - start, d):
                _add_gram_by_cublas(X, rows[start:stop], out[group])
                groups_left[group] = start, start
    launch.add_grams(X, rows, groups_left, out, stack_height(d), in_float32=in_float32)


def leverages(X: Matrix, factors: Floats) -> DeviceArray:
    """Compute each row's leverage under each of (k, d, r) factors, as (k, n)."""
    if cublas_is_faster(len(X), factors.shape[2]):
        return _leverages_by_cublas(X, None, factors)
    return launch.leverages(X, factors)


def first_trials(
    X: Matrix, rows: DeviceArray, run_edges: Positions, factors: Floats, key: int, start: int
) -> DeviceArray:
    """Return a mask of the suspects among runs of rows, as `launch.first_trials` describes."""
    candidates = rows[int(run_edges[0]) : int(run_edges[-1])]
    mean_run_length = len(candidates) // len(factors)
    if not cublas_is_faster(mean_run_length, factors.shape[2]):
        return launch.first_trials(X, rows, run_edges, factors, key, start)
    bounds = [
        _leverages_by_cublas(X, rows[first:stop], factor[np.newaxis])[0]
        for factor, (first, stop) in zip(factors, pairwise(run_edges.tolist()), strict=True)
    ]
    return launch.screen(candidates, cupy.concatenate(bounds, axis=0), key, start)


def _add_gram_by_cublas(X: Matrix, rows: DeviceArray | None, gram: DeviceArray) -> None:
    for _, piece in float64_pieces(X, rows):
        gram += piece.T @ piece


def _leverages_by_cublas(X: Matrix, rows: DeviceArray | None, factors: Floats) -> DeviceArray:
    n_rows = len(X) if rows is None else len(rows)
    out = cupy.zeros((len(factors), n_rows), dtype=np.float64)
    device_factors = upload(factors)
    for span, piece in float64_pieces(X, rows, copies=2):
        for index in range(len(factors)):
            squares = piece @ device_factors[index]
            squares *= squares
            out_rows = out[index, span]
            out_rows += squares.sum(axis=1)
    return out
