"""Rows as float64 matrices of bounded size, ready for cuBLAS."""

from collections.abc import Iterator

import cupy
import numpy as np

from gpuvol.backends.cuda import device, launch
from gpuvol.backends.cuda.launch import DeviceArray
from gpuvol.runtime.arrays import spans


def pieces(
    X: DeviceArray, rows: DeviceArray | None, basis: DeviceArray | None, *, copies: int = 1
) -> Iterator[tuple[slice, DeviceArray]]:
    """The chosen rows, or all if None, in pieces of which `copies` fit in a piece."""
    ready = X.dtype == np.float64 and X.flags.c_contiguous
    height = device.PIECE_BYTES // (8 * X.shape[1] * copies)
    for span in spans(len(X if rows is None else rows), height):
        if rows is not None:
            piece = launch.gather(X, rows[span])
        elif ready:
            piece = X[span]
        else:
            piece = launch.gather(X, cupy.arange(span.start, span.stop, dtype=np.int64))
        yield span, piece if basis is None else piece @ basis
