"""`Block.map_rows` for any block in host memory: small pieces, on every core."""

import numpy as np

from gpuvol.linalg.moments import Scaling
from gpuvol.linalg.row_math import NUMPY_MATH, RowMath
from gpuvol.protocol import Block, RowFunction
from gpuvol.runtime.arrays import CACHED_VALUES, Floats, spans
from gpuvol.runtime.threads import parallel_map

# A piece's temporaries should stay in cache, but BLAS needs a few hundred rows to be at its best.
_MIN_PIECE_ROWS = 384
# Below this many entries, NumPy is done before the compiled kernels would be loaded.
_MIN_COMPILED_ENTRIES = 1 << 24


def map_rows(block: Block, function: RowFunction, scaling: Scaling | None) -> Floats:
    n_rows = block.shape[0]
    n_entries = n_rows * function.width
    math = _math_for(n_entries)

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

    height = max(CACHED_VALUES // function.width, _MIN_PIECE_ROWS)
    pieces = spans(n_rows, height) or [slice(0, 0)]
    return np.concatenate(list(parallel_map(map_piece, pieces, work=n_entries * function.width)))


def _math_for(n_entries: int) -> RowMath:
    if n_entries < _MIN_COMPILED_ENTRIES:
        return NUMPY_MATH
    from gpuvol.cpu_kernels.row_math import CompiledRowMath

    return CompiledRowMath()
