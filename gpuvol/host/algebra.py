"""`gpuvol.protocol.Algebra` on the host: products cut into strips, a strip to a thread.

The strips depend on the shapes alone, so the number of threads cannot change a result.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuvol.host import blas, linalg
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Mask, Positions, round_up, spans
from gpuvol.runtime.threads import parallel_for, parallel_map

_NARROWEST, _MOST_STRIPS = 128, 6
_MOST_NEIGHBOURS, _TICKS_AT_ONCE = 6, 128


class Windows(NamedTuple):
    """Stretches of time, each with some ticks and two matrices that the Gram matrix stays between.

    Each of those is one from a stack, plus the Gram matrix of some rows.
    """

    low: Positions  # places in the stack
    high: Positions
    sure: Mask  # for each window, the rows that go into the low matrix
    possible: Mask  # and into the high one
    ticking: Positions  # window w has the rows ticking[ends[w] : ends[w + 1]]
    ends: Positions

    def within(self, span: slice) -> "Windows":
        low, high, sure, possible, ticking, ends = self
        ends = ends[span.start : span.stop + 1]
        own = ticking[ends[0] : ends[-1]], ends - ends[0]
        return Windows(low[span], high[span], sure[span], possible[span], *own)


def _strips(width: int) -> list[slice]:
    return spans(width, round_up(max(-(-width // _MOST_STRIPS), _NARROWEST), 16))


def _add_product(target: Floats, left: Floats, right: Floats, sign: float) -> Floats:
    """For a Gram matrix, a strip is filled only from the diagonal on, which halves the work."""
    is_gram, left = left is right, np.ascontiguousarray(left)
    right = left if is_gram else np.ascontiguousarray(right)

    def fill(s: slice) -> None:
        on = slice(s.start * is_gram, None)
        blas.add_product(target[s, on], left[:, s], right[:, on], sign)

    parallel_for(fill, _strips(len(target)), work=target.size * len(left) / 2)
    return target


class HostAlgebra:
    n_redone = 0

    def put(self, matrix: Floats) -> Floats:
        return matrix

    def get(self, matrix: Floats) -> Floats:
        return matrix

    def take(self, matrix: Floats, rows: Positions, columns: Positions | None = None) -> Floats:
        return matrix[rows] if columns is None else matrix.take(rows, 0).take(columns, 1)

    def diagonal(self, matrix: Floats) -> Floats:
        return matrix.diagonal().copy()

    def squared_norms(self, rows: Floats) -> Floats:
        return linalg.squared_norms(rows)

    def product(self, left: Floats, right: Floats) -> Floats:
        if right.shape[1] <= 2 * _NARROWEST:
            return left @ right
        out = np.empty((len(left), right.shape[1]))
        parallel_for(
            lambda s: np.matmul(left, right[:, s], out=out[:, s]),
            _strips(out.shape[1]),
            work=out.size * len(right),
        )
        return out

    def dots(self, left: Floats, right: Floats) -> Floats:
        return self.product(left, right.T)

    def subtract_product(self, target: Floats, left: Floats, right: Floats) -> Floats:
        _add_product(target, left, right, -1.0)
        if left is right:
            blas.mirror(target)
        return target

    def plus_gram(self, symmetric: Floats, rows: Floats, *, in_place: bool = False) -> Floats:
        return _add_product(symmetric if in_place else symmetric.copy(), rows, rows, 1.0)

    def times_symmetric(self, rows: Floats, symmetric: Floats) -> Floats:
        out = np.empty(rows.shape)

        def fill(s: slice) -> None:
            np.matmul(rows[:, : s.stop], symmetric[: s.stop, s], out=out[:, s])
            if s.stop < len(symmetric):
                out[:, s] += rows[:, s.stop :] @ symmetric[s, s.stop :].T

        parallel_for(fill, _strips(len(symmetric)), work=symmetric.size * len(rows))
        return out

    def accumulate(self, stack: Floats, bases: Floats, base_of: Positions) -> Floats:
        for place, base in enumerate(base_of):
            stack[place] += stack[place - 1] if base < 0 else bases[base]
        return stack

    def forms(self, stack: Floats, rows: Floats, windows: Windows) -> Floats:
        count, order = len(windows.low), rows.shape[1]
        per_run = _TICKS_AT_ONCE * count // len(windows.ticking)
        runs = map(windows.within, spans(count, min(-(-count // 4), _MOST_NEIGHBOURS, per_run)))
        # Narrow matrices take less time than handing the GIL over does.
        work = count * order**3 * (order > _NARROWEST)
        return np.concatenate([*parallel_map(partial(_forms, stack, rows), [*runs], work=work)])

    def spare_bytes(self) -> int:
        return memory.available_bytes()

    def stack_height(self, order: int) -> int:
        return max(2 * memory.BLOCK_BYTES // (8 * order**2), 4)


@np.errstate(all="ignore")
def _forms(stack: Floats, rows: Floats, windows: Windows) -> Floats:
    """For neighbours in time, which have most of their rows in common."""
    shared, near = windows.sure.all(axis=0), windows.possible.any(axis=0)
    gram, low = np.zeros((2, *stack.shape[1:]))
    blas.add_gram(gram, rows[shared])
    x = rows[windows.ticking]
    z, pushed = x.copy(), np.empty_like(x)
    for w, (first, stop) in enumerate(pairwise(windows.ends)):
        base, others = stack[windows.low[w]], rows[windows.sure[w] & ~shared]
        blas.add_gram(np.add(base, gram, out=low), others)
        if not blas.factor(low):
            low[:] = linalg.cholesky(base + gram + others.T @ others)
        blas.solve(low, z[first:stop])
        np.matmul(z[first:stop], stack[windows.high[w]], out=pushed[first:stop])
    overlaps = z @ rows[near].T
    overlaps *= windows.possible[:, near].repeat(np.diff(windows.ends), axis=0)
    curvatures = np.einsum("ij,ij->i", pushed, z) + linalg.squared_norms(overlaps)
    return np.column_stack([np.einsum("ij,ij->i", x, z), curvatures])


HOST = HostAlgebra()
