"""RegVol's two steps, compiled: pick a row and update Z, then update every h."""

from typing import NamedTuple

import numpy as np

from gpuvol.backends.cpu.simd import LANES, prefetch, row_dots
from gpuvol.backends.cpu.source import CACHE_LINE, FLOAT64, Source, load_in_basis, load_row
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.clocks import H_MIN
from gpuvol.runtime.counter_rng import uniform
from gpuvol.runtime.jit import compiled

_STREAMS_FROM_MEMORY = 4 << 20  # bytes; a smaller X stays in cache and needs no prefetch
_PREFETCH_ROWS = 2 * LANES


class Draws(NamedTuple):
    """Each array has one line for each draw."""

    keys: Positions
    alive: Mask
    h: Floats  # zero for a removed row; padded to whole segments
    sums: Floats  # of h over each segment, so that a pick need not read all of h
    Z: Floats
    v: Floats  # in the coordinates of the stored rows; padded to whole vectors


@compiled
def _find(weights: Floats, first: int, stop: int, target: float) -> tuple[int, float]:
    """Where the running sum passes `target`, and what is left of it. Skips zero weights."""
    found = -1
    for index in range(first, stop):
        if weights[index] > 0.0:
            found = index
            if target < weights[index]:
                break
            target -= weights[index]
    return found, target


@compiled
def _total(weights: Floats, first: int, stop: int) -> float:
    total = 0.0
    for index in range(np.uint64(first), np.uint64(stop)):
        total += weights[index]
    return total


@compiled
def _multiply(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        out[i] = total


@compiled
def pick(source: Source, basis: Floats, draws: Draws, draw: int, step: int, work: Floats) -> None:
    """Remove row i with probability ∝ hᵢ, set v = Z xᵢ / √hᵢ, and add v vᵀ to Z."""
    h, sums, Z = draws.h[draw], draws.sums[draw], draws.Z[draw]
    order, height = len(Z), len(h) // len(sums)
    x, z = work[1], work[2]
    attempt, h_row = 0, 0.0
    while h_row <= H_MIN:  # h may have drifted above zero for a row that must stay
        target = uniform(draws.keys[draw], step, attempt) * _total(sums, 0, len(sums))
        segment, target = _find(sums, 0, len(sums), target)
        if segment < 0:
            return  # no row can go; the caller sees too many alive
        first = segment * height
        row, _ = _find(h, first, first + height, target)
        h[row] = 0.0
        sums[segment] = _total(h, first, first + height)
        load_in_basis(source, row, basis, work)
        _multiply(Z, x, z)
        h_row = 1.0
        for i in range(order):
            h_row -= x[i] * z[i]
        attempt += 1
    draws.alive[draw, row] = False
    v = z if len(basis) else draws.v[draw]
    for i in range(order):
        v[i] = z[i] / np.sqrt(h_row)
    for i in range(order):
        for j in range(order):
            Z[i, j] += v[i] * v[j]
    if len(basis):
        _multiply(basis, v, draws.v[draw])


@compiled
def downdate(
    source: Source, draws: Draws, which: tuple[int, int], segments: tuple[int, int], work: Floats
) -> None:
    """hⱼ -= (xⱼᵀv)² and the segment sums, for all the draws in one read of the rows."""
    h, n_rows = draws.h, draws.alive.shape[1]
    height = h.shape[1] // draws.sums.shape[1]
    in_place = source.dtype == FLOAT64 and source.column_step == 8
    streaming = in_place and n_rows * source.row_step > _STREAMS_FROM_MEMORY
    for segment in range(segments[0], segments[1]):
        first = segment * height
        count = min(height, n_rows - first)
        address, step = source.address + first * source.row_step, source.row_step
        if not in_place or count % LANES:
            for line in range(count):
                load_row(source, first + line, work, 1 + line)
            step = work.strides[0]
            address = np.int64(work.ctypes.data) + step
        for draw in range(which[0], which[1]):
            for line in range(0, count, LANES):
                rows = address + line * step
                if streaming and draw == which[0]:
                    for offset in range(0, LANES * step, CACHE_LINE):
                        prefetch(rows + _PREFETCH_ROWS * step + offset)
                row_dots(rows, step, source.n_columns, draws.v, draw, work, line)
            total = 0.0
            for line in range(count):
                row = np.uint64(first + line)  # unsigned: no wraparound test, so it vectorizes
                left = h[draw, row] - work[0, line] * work[0, line]
                left = left if left > H_MIN else 0.0
                h[draw, row] = left
                total += left
            draws.sums[draw, segment] = total


@compiled
def run(
    source: Source, basis: Floats, draws: Draws, draw: int, steps: tuple[int, int], work: Floats
) -> None:
    """The paper's loop for one draw, for rows few enough to stay in cache."""
    for step in range(steps[0], steps[1]):
        pick(source, basis, draws, draw, step, work)
        downdate(source, draws, (draw, draw + 1), (0, draws.sums.shape[1]), work)
