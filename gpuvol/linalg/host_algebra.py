"""`gpuvol.protocol.Algebra` for host memory. The protocol says what each method computes.

BLAS is limited to one thread, so a large product is cut into strips, and each strip is a task for
one of our threads. The strips depend on the shapes alone, so the number of threads cannot change
a result.
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuvol.linalg import blas, factorizations
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Mask, Positions, ceil_divide, round_up, spans
from gpuvol.runtime.threads import parallel_for, parallel_map

# Each strip reads the other operand again, so the strips are few and wide.
_MIN_STRIP_WIDTH = 128
_MAX_STRIPS = 6
_STRIP_MULTIPLE = 16  # A strip is a whole number of vector registers wide.

# `forms` takes neighbouring windows in groups. A larger group sums its common rows less often, but
# has fewer rows in common, and leaves fewer tasks for the threads.
_MAX_WINDOWS_IN_GROUP = 6
_TICKS_IN_GROUP = 128
_MIN_GROUPS = 4

_MIN_STACK_HEIGHT = 4


class Windows(NamedTuple):
    """Stretches of time, each with some ticks and two matrices that the Gram matrix stays between.

    A tick is a trial of one row for removal (see `cpu_kernels.clocks`). Each of the two matrices is
    one from a stack, plus the Gram matrix of the rows that are surely, or possibly, alive then.
    """

    low: Positions  # (n_windows,), the place in the stack of each low matrix
    high: Positions  # (n_windows,), and that of each high matrix
    sure: Mask  # (n_windows, n_rows), the rows that are added to the low matrix
    possible: Mask  # (n_windows, n_rows), the rows that are added to the high matrix
    ticking: Positions  # (n_ticks,), the row of each tick
    ends: Positions  # (n_windows + 1,); window w has the ticks from ends[w] up to ends[w + 1]

    def within(self, span: slice) -> "Windows":
        """Return a consecutive run of the windows."""
        ends = self.ends[span.start : span.stop + 1]
        return Windows(
            low=self.low[span],
            high=self.high[span],
            sure=self.sure[span],
            possible=self.possible[span],
            ticking=self.ticking[ends[0] : ends[-1]],
            ends=ends - ends[0],
        )


class HostAlgebra:
    """The algebra of every CPU block. It has no state, so all share the instance `HOST`."""

    n_redone = 0  # Only a GPU leaves windows for the host to redo.

    def put(self, matrix: Floats) -> Floats:
        return matrix

    def get(self, matrix: Floats) -> Floats:
        return matrix

    def take(self, matrix: Floats, rows: Positions, columns: Positions | None = None) -> Floats:
        if columns is None:
            return matrix[rows]
        return matrix.take(rows, axis=0).take(columns, axis=1)

    def diagonal(self, matrix: Floats) -> Floats:
        return matrix.diagonal().copy()

    def squared_norms(self, rows: Floats) -> Floats:
        return factorizations.squared_norms(rows)

    def product(self, left: Floats, right: Floats) -> Floats:
        height, width = len(left), right.shape[1]
        if max(height, width) <= 2 * _MIN_STRIP_WIDTH:
            return left @ right
        out = np.empty((height, width))

        def fill(strip: slice) -> None:
            if height > width:
                np.matmul(left[strip], right, out=out[strip])
            else:
                np.matmul(left, right[:, strip], out=out[:, strip])

        parallel_for(fill, _strips(max(height, width)), work=out.size * len(right))
        return out

    def dots(self, left: Floats, right: Floats) -> Floats:
        return self.product(left, right.T)

    def symmetric_dots(self, left: Floats, right: Floats) -> Floats:
        out = np.zeros((len(left), len(right)))

        def fill(strip: slice) -> None:
            np.matmul(left[strip], right[strip.start :].T, out=out[strip, strip.start :])

        parallel_for(fill, _strips(len(left)), work=len(left) * right.size / 2)
        return out

    def lower_product(self, lower: Floats, right: Floats) -> Floats:
        out = np.empty(right.shape)

        def fill(strip: slice) -> None:
            np.matmul(lower[strip, : strip.stop], right[: strip.stop], out=out[strip])

        longest_first = _strips(len(lower))[::-1]
        parallel_for(fill, longest_first, work=len(lower) * right.size / 2)
        return out

    def subtract_product(self, target: Floats, left: Floats, right: Floats) -> Floats:
        _add_product(target, left, right, sign=-1.0)
        if left is right:
            blas.mirror(target)
        return target

    def plus_gram(self, symmetric: Floats, rows: Floats, *, in_place: bool = False) -> Floats:
        total = symmetric if in_place else symmetric.copy()
        _add_product(total, rows, rows, sign=1.0)
        return total

    def times_symmetric(self, rows: Floats, symmetric: Floats) -> Floats:
        out = np.empty(rows.shape)

        def fill(strip: slice) -> None:
            stop = strip.stop
            np.matmul(rows[:, :stop], symmetric[:stop, strip], out=out[:, strip])
            if stop < len(symmetric):
                # The rest of these columns is below the diagonal, so read its mirror image.
                out[:, strip] += rows[:, stop:] @ symmetric[strip, stop:].T

        parallel_for(fill, _strips(len(symmetric)), work=symmetric.size * len(rows))
        return out

    def accumulate(self, stack: Floats, bases: Floats, base_of: Positions) -> Floats:
        for place, base in enumerate(base_of):
            if base < 0:
                stack[place] += stack[place - 1]
            else:
                stack[place] += bases[base]
        return stack

    def forms(self, stack: Floats, rows: Floats, windows: Windows) -> Floats:
        n_windows = len(windows.low)
        group_size = min(
            ceil_divide(n_windows, _MIN_GROUPS),
            _MAX_WINDOWS_IN_GROUP,
            _TICKS_IN_GROUP * n_windows // len(windows.ticking),
        )
        groups = [windows.within(span) for span in spans(n_windows, group_size)]
        # Small matrices take less time than handing the GIL over does, so they get no threads.
        order = rows.shape[1]
        work = n_windows * order**3 if order > _MIN_STRIP_WIDTH else 0
        forms_by_group = parallel_map(partial(_forms_of_group, stack, rows), groups, work=work)
        return np.concatenate(list(forms_by_group))

    def spare_bytes(self, wanted: int) -> int:
        return memory.available_bytes()

    def stack_height(self, order: int) -> int:
        matrix_bytes = 8 * order**2
        return max(2 * memory.BLOCK_BYTES // matrix_bytes, _MIN_STACK_HEIGHT)


HOST = HostAlgebra()


def _strips(width: int) -> list[slice]:
    strip_width = max(ceil_divide(width, _MAX_STRIPS), _MIN_STRIP_WIDTH)
    return spans(width, round_up(strip_width, _STRIP_MULTIPLE))


def _add_product(target: Floats, left: Floats, right: Floats, sign: float) -> None:
    """Add sign · leftᵀ · right to the target, with a strip of its rows for each task.

    If left is right, each strip is filled only from the diagonal on, which halves the work.
    """
    is_gram = left is right
    left = np.ascontiguousarray(left)
    right = left if is_gram else np.ascontiguousarray(right)

    def fill(strip: slice) -> None:
        first = strip.start if is_gram else 0
        blas.add_product(target[strip, first:], left[:, strip], right[:, first:], sign)

    parallel_for(fill, _strips(len(target)), work=target.size * len(left) / 2)


@np.errstate(all="ignore")
def _forms_of_group(stack: Floats, rows: Floats, windows: Windows) -> Floats:
    """Compute xᵀz and zᵀ · high · z, with z = low⁻¹x, for each tick of neighbouring windows.

    Neighbours have most of their sure rows in common, so those are summed only once. The high
    matrix is never formed: its rows y add Σ (y · z)² to the form of its matrix in the stack.
    """
    always_sure = windows.sure.all(axis=0)
    common_gram = np.zeros(stack.shape[1:])
    blas.add_gram(common_gram, rows[always_sure])

    x = rows[windows.ticking]
    z = x.copy()
    z_times_stack = np.empty_like(x)
    low = np.empty_like(common_gram)
    for window, (first, stop) in enumerate(pairwise(windows.ends)):
        np.add(stack[windows.low[window]], common_gram, out=low)
        blas.add_gram(low, rows[windows.sure[window] & ~always_sure])
        blas.solve_in_place(factorizations.cholesky(low), z[first:stop])
        np.matmul(z[first:stop], stack[windows.high[window]], out=z_times_stack[first:stop])

    ever_possible = windows.possible.any(axis=0)
    ticks_per_window = np.diff(windows.ends)
    overlaps = z @ rows[ever_possible].T
    overlaps *= windows.possible[:, ever_possible].repeat(ticks_per_window, axis=0)

    low_forms = np.einsum("ij,ij->i", x, z)
    high_forms = np.einsum("ij,ij->i", z_times_stack, z) + factorizations.squared_norms(overlaps)
    return np.column_stack([low_forms, high_forms])
