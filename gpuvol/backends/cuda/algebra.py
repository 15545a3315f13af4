"""`gpuvol.protocol.Algebra` on a GPU, by cuBLAS and cuSOLVER."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import free_bytes, on_device, stack_height
from gpuvol.backends.cuda.launch import DeviceArray, upload, upload_together
from gpuvol.host.algebra import HOST, Windows
from gpuvol.runtime.arrays import Floats, Positions, spans

Method = TypeVar("Method", bound=Callable[..., Any])

_AGREEMENT = 1e-9


def _on_own_device(method: Method) -> Method:
    @wraps(method)
    def wrapped(self: "CudaAlgebra", *arguments: Any, **options: Any) -> Any:
        with on_device(self.device):
            return method(self, *arguments, **options)

    return cast(Method, wrapped)


class CudaAlgebra:
    def __init__(self, device: int) -> None:
        self.device, self.n_redone = device, 0

    @_on_own_device
    def put(self, matrix: Floats) -> DeviceArray:
        return upload(matrix)

    @_on_own_device
    def get(self, matrix: DeviceArray) -> Floats:
        return matrix.get()

    @_on_own_device
    def take(
        self, matrix: DeviceArray, rows: Positions, columns: Positions | None = None
    ) -> DeviceArray:
        if columns is None:
            return matrix[upload(rows)]
        down, across = upload_together(rows, columns)
        return matrix[down].T[across].T

    @_on_own_device
    def diagonal(self, matrix: DeviceArray) -> Floats:
        return matrix.diagonal().get()

    @_on_own_device
    def squared_norms(self, rows: DeviceArray) -> Floats:
        return (rows * rows).sum(axis=1).get()

    @_on_own_device
    def product(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        return left @ right

    times_symmetric = product  # here a symmetric matrix is stored whole

    def dots(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        return self.product(left, right.T)

    @_on_own_device
    def subtract_product(
        self, target: DeviceArray, left: DeviceArray, right: DeviceArray
    ) -> DeviceArray:
        target -= left.T @ right
        return target

    @_on_own_device
    def plus_gram(
        self, symmetric: DeviceArray, rows: DeviceArray, *, in_place: bool = False
    ) -> DeviceArray:
        return symmetric + rows.T @ rows if len(rows) else symmetric.copy()

    @_on_own_device
    def accumulate(self, stack: DeviceArray, bases: DeviceArray, base_of: Positions) -> DeviceArray:
        launch.accumulate(stack, bases, base_of)
        return stack

    @_on_own_device
    def forms(self, stack: DeviceArray, rows: DeviceArray, windows: Windows) -> Floats:
        pieces = spans(len(windows.low), stack_height(rows.shape[1]))
        return np.concatenate([self._forms(stack, rows, windows.within(span)) for span in pieces])

    @_on_own_device
    def spare_bytes(self) -> int:
        return free_bytes()

    @_on_own_device
    def stack_height(self, order: int) -> int:
        return stack_height(order)

    def _forms(self, stack: DeviceArray, rows: DeviceArray, windows: Windows) -> Floats:
        low, high, sure, possible, ticking, ends = windows
        bases, added, *sent = upload_together(low, sure.nonzero()[1], high, possible, ticking, ends)
        lows, stops = stack[bases], np.append(0, sure.sum(axis=1).cumsum())
        groups = np.column_stack([stops[:-1], stops[1:]])
        launch.add_grams(launch.Matrix(rows), added, groups, lows, len(lows))
        found = launch.forms(rows, (lows, cupy.linalg.cholesky(lows), stack), sent).get()
        del lows
        with np.errstate(all="ignore"):
            agrees = np.abs(found[:, 2] - found[:, 0]) <= _AGREEMENT * found[:, 0]
        # The host knows a failed pivot when it meets one, and nudges the matrix.
        if (failed := np.flatnonzero(~np.logical_and.reduceat(agrees, ends[:-1]))).size:
            self.n_redone += len(failed)
            places, back = np.unique([low[failed], high[failed]], return_inverse=True)
            lines = np.isin(np.arange(len(low)), failed).repeat(np.diff(ends))
            ends = np.append(0, np.diff(ends)[failed].cumsum())
            low, high = back.reshape(2, -1)
            again = Windows(low, high, sure[failed], possible[failed], ticking[lines], ends)
            found[lines, :2] = HOST.forms(stack[upload(places)].get(), rows.get(), again)
        return found[:, :2]
