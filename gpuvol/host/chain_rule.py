"""The compiled loop of forward sampling: accept or reject each proposal in turn."""

import numpy as np

from gpuvol.host.panels import aligned_zeros
from gpuvol.host.simd import LANES
from gpuvol.host.tiles import row_dots
from gpuvol.runtime.arrays import Floats, Positions, round_up
from gpuvol.runtime.jit import compiled


def finished_draws(
    start: Floats, most: int, proposals: tuple[Positions, Floats, Floats]
) -> Positions:
    """As many draws as the proposals give, up to `most`. `start` whitens a row.

    A draw's length is independent of the rows it ends with, so an unfinished one is dropped.
    """
    positions, rows, thresholds = proposals
    rank, width = len(start), round_up(len(start), 16)
    padded, free, work = (aligned_zeros(height, width) for height in (rank, width, 3))
    padded[:, :rank] = start
    chosen = np.empty(min(most * rank, len(rows)), dtype=np.int64)
    n_chosen = _accept(padded, rows, thresholds, free, work, chosen)
    return positions[chosen[: n_chosen - n_chosen % rank]].reshape(-1, rank)


@compiled
def _accept(
    start: Floats, rows: Floats, thresholds: Floats, free: Floats, work: Floats, chosen: Positions
) -> int:
    """``free[:n_free]`` whitens a row and keeps what the rows chosen so far do not span."""
    rank, width = start.shape
    parts, row, combined = work[0], work[1], work[2]
    address, step = np.int64(free.ctypes.data), free.strides[0]
    n_chosen = n_free = 0
    for proposal in range(len(rows)):
        if n_chosen == len(chosen):
            break
        if n_free == 0:
            n_free = rank
            for i in range(rank):
                for j in range(width):
                    free[i, j] = start[i, j]
        for j in range(rank):
            row[j] = rows[proposal, j]
        for i in range(0, n_free, LANES):
            row_dots(address + i * step, step, rank, work, i)
        length = 0.0
        for i in range(n_free):
            length += parts[i] * parts[i]
        if not length > thresholds[proposal]:
            continue
        chosen[n_chosen] = proposal
        n_chosen, n_free = n_chosen + 1, n_free - 1
        # A Householder reflection turns the row onto the last free direction, which is dropped.
        norm = np.sqrt(length) if parts[n_free] > 0 else -np.sqrt(length)
        parts[n_free] += norm
        scale = 1 / (norm * parts[n_free])
        for j in range(width):
            combined[j] = 0.0
        for i in range(n_free + 1):
            weight = scale * parts[i]
            for j in range(width):
                combined[j] += weight * free[i, j]
        for i in range(n_free):
            part = parts[i]
            for j in range(width):
                free[i, j] -= part * combined[j]
    return n_chosen
