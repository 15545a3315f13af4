"""Open one chunk of a Dask array, on the worker that holds it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough
from gpuvol.backends.cuda.probe import require_gpu
from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_on_gpu, is_sparse
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import spans
from gpuvol.runtime.memory import block_rows


def open_chunk(backend: str, pieces: Sequence[Any], start: int) -> Iterator[Block]:
    """`pieces` lie side by side. A host chunk goes to a GPU only if that was asked for."""
    on_gpu = is_on_gpu(pieces[0])
    make_block: Callable[[Any, int], Block] = CpuBlock
    if backend == "cupy" or (on_gpu and backend != "numpy"):
        require_gpu()
        from gpuvol.backends.cuda.block import CudaBlock
        from gpuvol.backends.cuda.device import side_by_side

        make_block = CudaBlock
        if on_gpu:
            yield CudaBlock(side_by_side(pieces), start)
            return
    if is_sparse(pieces[0]):
        import scipy.sparse

        chunk = scipy.sparse.hstack(pieces, format="csr")
        if backend != "cupy" and is_sparse_enough(chunk):
            yield SparseBlock(chunk, start)
            return
        for rows in spans(chunk.shape[0], block_rows(chunk.shape[1])) or [slice(0, 0)]:
            yield make_block(chunk[rows].toarray(), start + rows.start)
    else:
        dense = [checks.real_array(piece, "X") for piece in pieces]
        yield make_block(dense[0] if len(dense) == 1 else np.hstack(dense), start)
