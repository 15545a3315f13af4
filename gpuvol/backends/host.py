"""Choose between the two kinds of block for dense rows on the host, by their size alone."""

from gpuvol.backends.plain import PlainBlock
from gpuvol.backends.pools import BlockMaker
from gpuvol.runtime.sizes import is_small


def host_block_maker(shape: tuple[int, ...]) -> BlockMaker:
    """Return the class of block for a pool of this shape."""
    n_rows, n_columns = shape
    if is_small(n_rows, n_columns):
        return PlainBlock
    from gpuvol.backends.cpu.block import CpuBlock  # This imports Numba.

    return CpuBlock
