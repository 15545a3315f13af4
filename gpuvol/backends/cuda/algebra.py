"""`gpuvol.protocol.Algebra` on a GPU, by cuBLAS and cuSOLVER. The protocol describes each method.

Here a symmetric matrix is stored whole, and not only its upper triangle.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import cupy
import cupyx
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import free_bytes, on_device, stack_height
from gpuvol.backends.cuda.launch import DeviceArray, DeviceWindows, upload, upload_together
from gpuvol.linalg.host_algebra import HOST, Windows
from gpuvol.runtime.arrays import Floats, Positions, spans

Method = TypeVar("Method", bound=Callable[..., Any])

# xᵀz equals zᵀ · low · z but for rounding. A larger relative gap means a failed factorization.
_FORMS_TOLERANCE = 1e-9


def _on_its_device(method: Method) -> Method:
    """Make the algebra's device the current one while a method runs."""

    @wraps(method)
    def wrapped(self: "CudaAlgebra", *arguments: Any, **options: Any) -> Any:
        with on_device(self.device):
            return method(self, *arguments, **options)

    return cast(Method, wrapped)


class CudaAlgebra:
    """An `Algebra` whose matrices are CuPy arrays on one device."""

    def __init__(self, device: int) -> None:
        self.device = device
        self.n_redone = 0

    @_on_its_device
    def put(self, matrix: Floats) -> DeviceArray:
        return upload(matrix)

    @_on_its_device
    def get(self, matrix: DeviceArray) -> Floats:
        return matrix.get()

    @_on_its_device
    def take(
        self, matrix: DeviceArray, rows: Positions, columns: Positions | None = None
    ) -> DeviceArray:
        if columns is None:
            return matrix[upload(rows)]
        device_rows, device_columns = upload_together(rows, columns)
        whole_rows = matrix[device_rows]
        return whole_rows.T[device_columns].T

    @_on_its_device
    def diagonal(self, matrix: DeviceArray) -> Floats:
        return matrix.diagonal().get()

    @_on_its_device
    def squared_norms(self, rows: DeviceArray) -> Floats:
        return (rows * rows).sum(axis=1).get()

    @_on_its_device
    def product(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        return left @ right

    def times_symmetric(self, rows: DeviceArray, symmetric: DeviceArray) -> DeviceArray:
        return self.product(rows, symmetric)

    def lower_product(self, lower: DeviceArray, right: DeviceArray) -> DeviceArray:
        return self.product(lower, right)

    def symmetric_dots(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        return self.dots(left, right)

    def dots(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        return self.product(left, right.T)

    @_on_its_device
    def subtract_product(
        self, target: DeviceArray, left: DeviceArray, right: DeviceArray
    ) -> DeviceArray:
        target -= left.T @ right
        return target

    @_on_its_device
    def plus_gram(
        self, symmetric: DeviceArray, rows: DeviceArray, *, in_place: bool = False
    ) -> DeviceArray:
        if len(rows) == 0:
            return symmetric.copy()
        return symmetric + rows.T @ rows

    @_on_its_device
    def accumulate(self, stack: DeviceArray, bases: DeviceArray, base_of: Positions) -> DeviceArray:
        launch.accumulate(stack, bases, base_of)
        return stack

    @_on_its_device
    def forms(self, stack: DeviceArray, rows: DeviceArray, windows: Windows) -> Floats:
        """Take as many windows at once as memory allows."""
        windows_at_once = stack_height(rows.shape[1])
        parts = [
            self._checked_forms(stack, rows, windows.within(span))
            for span in spans(len(windows.low), windows_at_once)
        ]
        return np.concatenate(parts)

    @_on_its_device
    def spare_bytes(self, wanted: int) -> int:
        return free_bytes(wanted)

    @_on_its_device
    def stack_height(self, order: int) -> int:
        return stack_height(order)

    def _checked_forms(self, stack: DeviceArray, rows: DeviceArray, windows: Windows) -> Floats:
        """Compute (n_ticks, 2) forms, and redo on the host any window that cuSOLVER failed on.

        cuSOLVER says nothing when it fails. The host knows a failed pivot when it meets one, and
        nudges the matrix.
        """
        forms = _forms_on_device(stack, rows, windows)
        inverse_form, _, low_form = forms.T
        with np.errstate(all="ignore"):
            tick_agrees = np.abs(low_form - inverse_form) <= _FORMS_TOLERANCE * inverse_form
        window_agrees = np.logical_and.reduceat(tick_agrees, windows.ends[:-1])

        failed = np.flatnonzero(~window_agrees)
        if failed.size:
            self.n_redone += len(failed)
            failed_ticks = np.flatnonzero(np.repeat(~window_agrees, np.diff(windows.ends)))
            forms[failed_ticks, :2] = _forms_on_host(stack, rows, windows, failed, failed_ticks)
        return forms[:, :2]


def _forms_on_device(stack: DeviceArray, rows: DeviceArray, windows: Windows) -> Floats:
    """Build and factor each window's low matrix, and return the (n_ticks, 3) of `launch.forms`."""
    _, sure_rows = windows.sure.nonzero()  # These come window by window.
    sure_edges = np.append(0, windows.sure.sum(axis=1).cumsum())
    sure_groups = np.column_stack([sure_edges[:-1], sure_edges[1:]])
    low, device_sure_rows, high, possible, ticking, ends = upload_together(
        windows.low, sure_rows, windows.high, windows.possible, windows.ticking, windows.ends
    )
    device_windows = DeviceWindows(high=high, possible=possible, ticking=ticking, ends=ends)

    lows = stack[low]
    launch.add_grams(launch.Matrix(rows), device_sure_rows, sure_groups, lows, max_pieces=len(lows))
    with cupyx.errstate(linalg="ignore"):  # The caller may have asked CuPy to raise.
        low_roots = cupy.linalg.cholesky(lows)
    return launch.forms(rows, lows, low_roots, stack, device_windows).get()


def _forms_on_host(
    stack: DeviceArray, rows: DeviceArray, windows: Windows, chosen: Positions, ticks: Positions
) -> Floats:
    """Compute the (len(ticks), 2) forms of the chosen windows, which have these ticks.

    Of the stack, only the matrices that those windows use come to the host.
    """
    used, renumbered = np.unique([windows.low[chosen], windows.high[chosen]], return_inverse=True)
    low, high = renumbered.reshape(2, -1)
    tick_counts = np.diff(windows.ends)[chosen]
    chosen_windows = Windows(
        low=low,
        high=high,
        sure=windows.sure[chosen],
        possible=windows.possible[chosen],
        ticking=windows.ticking[ticks],
        ends=np.append(0, tick_counts.cumsum()),
    )
    return HOST.forms(stack[upload(used)].get(), rows.get(), chosen_windows)
