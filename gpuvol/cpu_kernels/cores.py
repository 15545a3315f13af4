"""The compiled loops of `gpuvol.sampling.forward`, where their plain forms are."""

import numpy as np

from gpuvol.cpu_kernels.clocks import uniform
from gpuvol.cpu_kernels.panels import aligned_zeros
from gpuvol.cpu_kernels.simd import LANES
from gpuvol.cpu_kernels.tiles import row_dots
from gpuvol.runtime.arrays import Floats, Positions, round_up
from gpuvol.runtime.jit import compiled


def accept_in_turn(whitening: Floats, rows: Floats, thresholds: Floats, limit: int) -> Positions:
    """Return the indices of the proposals that pass, core after core, but at most `limit`."""
    rank = len(whitening)
    width = round_up(rank, 16)  # The kernels work on whole vector registers.
    padded_whitening = aligned_zeros(rank, width)
    padded_whitening[:, :rank] = whitening
    unspanned = aligned_zeros(width, width)
    workspace = aligned_zeros(3, width)
    accepted = np.empty(limit, dtype=np.int64)

    n_accepted = _accept_in_turn(padded_whitening, rows, thresholds, unspanned, workspace, accepted)
    return accepted[:n_accepted]


@compiled
def _accept_in_turn(
    whitening: Floats,
    rows: Floats,
    thresholds: Floats,
    unspanned: Floats,
    workspace: Floats,
    accepted: Positions,
) -> int:
    """Fill `accepted` with the proposals that pass, core after core, and return their number.

    `rows` is (k, rank). `whitening` is (rank, width), padded with zeros. `unspanned` and
    `workspace` are scratch, of shapes (width, width) and (3, width).
    """
    rank, width = whitening.shape
    parts = workspace[0]  # `row_dots` writes here, and reads the next row of the workspace.
    row = workspace[1]
    combination = workspace[2]
    address = np.int64(unspanned.ctypes.data)
    stride = unspanned.strides[0]
    n_accepted = 0
    n_unspanned = 0

    for proposal in range(len(rows)):
        if n_accepted == len(accepted):
            break
        if n_unspanned == 0:  # A new core begins.
            n_unspanned = rank
            for i in range(rank):
                for j in range(width):
                    unspanned[i, j] = whitening[i, j]

        for j in range(rank):
            row[j] = rows[proposal, j]
        for i in range(0, n_unspanned, LANES):
            row_dots(address + i * stride, stride, rank, workspace, i)
        squared_length = 0.0
        for i in range(n_unspanned):
            squared_length += parts[i] * parts[i]
        if not squared_length > thresholds[proposal]:
            continue
        accepted[n_accepted] = proposal
        n_accepted += 1

        # A Householder reflection turns the row onto the last direction, which is then dropped.
        last = n_unspanned - 1
        length = np.sqrt(squared_length)
        signed_length = length if parts[last] > 0 else -length
        parts[last] += signed_length
        scale = 1 / (signed_length * parts[last])
        for j in range(width):
            combination[j] = 0.0
        for i in range(n_unspanned):
            weight = scale * parts[i]
            for j in range(width):
                combination[j] += weight * unspanned[i, j]
        for i in range(last):
            part = parts[i]
            for j in range(width):
                unspanned[i, j] -= part * combination[j]
        n_unspanned = last
    return n_accepted


@compiled
def fill_by_scanning(core: Positions, n_rows: int, key: int, draw: Positions) -> None:
    """Fill `draw` with the sorted core and uniform rows, by selection sampling, with no sort."""
    n_filled = 0
    n_core_passed = 0
    for row in range(n_rows):
        if n_filled == len(draw):
            break
        draw[n_filled] = row  # This is overwritten unless the row is taken.
        if n_core_passed < len(core) and core[n_core_passed] == row:
            n_filled += 1
            n_core_passed += 1
        else:
            n_core_ahead = len(core) - n_core_passed
            n_available = n_rows - row - n_core_ahead
            n_needed = len(draw) - n_filled - n_core_ahead
            is_taken = uniform(key, 0, row) * n_available < n_needed
            n_filled += int(is_taken)  # An `if` here is often mispredicted, and doubles the time.
