"""`Block.map_rows` for any block in host memory: small pieces, on every core."""

import numpy as np

from gpuvol.linalg.moments import Scaling
from gpuvol.linalg.row_math import NUMPY_MATH, RowMath
from gpuvol.protocol import Block, RowFunction
from gpuvol.runtime.arrays import CACHED_VALUES, Floats, spans
from gpuvol.runtime.threads import parallel_map

# A piece's temporaries should stay in cache, but BLAS needs a few hundred rows to be at its best.
_MIN_PIECE_ROWS = 384
# The compiled kernels cut a piece into panels themselves. So a piece of up to this many values may
# be taller, and the threads then wait less for the GIL.
_COMPILED_PIECE_ROWS = 1024
_MAX_TALL_PIECE_VALUES = 8 * CACHED_VALUES
# Below this many entries, NumPy is done before the compiled kernels would be loaded.
_MIN_COMPILED_ENTRIES = 1 << 24


def map_rows(block: Block, function: RowFunction, scaling: Scaling | None) -> Floats:
    n_rows = block.shape[0]
    width = function.width
    n_entries = n_rows * width
    math = _math_for(n_entries)
    function = math.put(function)

    def map_piece(span: slice) -> Floats:
        positions = np.arange(span.start, span.stop)
        if scaling and scaling.means.any():
            rows = block.copy_rows(positions, 0, scaling).on_host()
        elif scaling:  # With no centring, the copy of a sparse block would stay sparse.
            rows = scaling.applied(block.take(positions))
        else:
            rows = block.take(positions)
        with np.errstate(all="ignore"):  # Callers look for what infinity in a row has given.
            return function(rows, math)

    pieces = spans(n_rows, _piece_height(width, math)) or [slice(0, 0)]
    return np.concatenate(list(parallel_map(map_piece, pieces, work=n_entries * width)))


def _piece_height(width: int, math: RowMath) -> int:
    height = max(CACHED_VALUES // width, _MIN_PIECE_ROWS)
    if math is not NUMPY_MATH and width * _COMPILED_PIECE_ROWS <= _MAX_TALL_PIECE_VALUES:
        return max(height, _COMPILED_PIECE_ROWS)
    return height


def _math_for(n_entries: int) -> RowMath:
    if n_entries < _MIN_COMPILED_ENTRIES:
        return NUMPY_MATH
    from gpuvol.cpu_kernels.row_math import CompiledRowMath

    return CompiledRowMath()
