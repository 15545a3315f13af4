"""Open one chunk of a Dask array, on the worker that holds it."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.backends.cpu.sparse import SparseBlock, is_sparse_enough
from gpuvol.backends.cuda import probe
from gpuvol.inputs import checks
from gpuvol.inputs.kinds import is_on_gpu, is_sparse
from gpuvol.protocol import Block
from gpuvol.runtime.arrays import spans
from gpuvol.runtime.memory import block_rows

_THIS_IMPORT = uuid.uuid4().hex  # a process id alone may recur on another machine


class CallersDevice(NamedTuple):
    """The current device belongs to a thread, so Dask's threads must be told the caller's."""

    process: tuple[str, int]
    device: int


def callers_device(backend: str) -> CallersDevice | None:
    if backend != "cupy" or "cupy" not in sys.modules or probe.why_no_device():
        return None
    return CallersDevice((_THIS_IMPORT, os.getpid()), sys.modules["cupy"].cuda.runtime.getDevice())


def open_chunk(
    backend: str, caller: CallersDevice | None, pieces: Sequence[Any], start: int
) -> Iterator[Block]:
    """`pieces` lie side by side. A host chunk goes to a GPU only if that was asked for."""
    on_gpu = is_on_gpu(pieces[0])
    make_block: Callable[[Any, int], Block] = CpuBlock
    if backend == "cupy" or (on_gpu and backend != "numpy"):
        probe.require_device()
        from gpuvol.backends.cuda.block import CudaBlock
        from gpuvol.backends.cuda.device import side_by_side

        if on_gpu:
            chunk = side_by_side(pieces)
            probe.require_gpu(chunk.device.id)
            yield CudaBlock(chunk, start)
            return
        # A worker in another process has been given a GPU of its own.
        device = caller.device if caller and caller.process == (_THIS_IMPORT, os.getpid()) else None
        probe.require_gpu(device)
        make_block = partial(CudaBlock, device=device)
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
