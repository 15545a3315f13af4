"""`gpuvol.protocol.Algebra` on a GPU, by cuBLAS and cuSOLVER."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import cupy
import numpy as np

from gpuvol.backends.cuda.device import on_device
from gpuvol.backends.cuda.launch import DeviceArray, upload
from gpuvol.host.algebra import HOST
from gpuvol.runtime.arrays import Floats, Positions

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
        self.device = device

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
        taken = matrix[upload(rows)]
        return taken if columns is None else taken.T[upload(columns)].T

    @_on_own_device
    def diagonal(self, matrix: DeviceArray) -> Floats:
        return matrix.diagonal().get()

    @_on_own_device
    def row_dots(self, left: DeviceArray, right: DeviceArray) -> Floats:
        return (left * right).sum(axis=1).get()

    @_on_own_device
    def add(self, target: DeviceArray, other: DeviceArray) -> DeviceArray:
        target += other
        return target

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
        return target - left.T @ right

    @_on_own_device
    def plus_gram(
        self, symmetric: DeviceArray, rows: DeviceArray, *, in_place: bool = False
    ) -> DeviceArray:
        return symmetric + rows.T @ rows if len(rows) else symmetric.copy()

    @_on_own_device
    def solve(self, symmetric: DeviceArray, rows: DeviceArray) -> tuple[DeviceArray, Floats]:
        """CuPy is silent about a singular matrix, so the answer is checked: zᵀGz must be xᵀz."""
        solved = cupy.linalg.solve(symmetric, rows.T).T
        forms, again = self.row_dots(solved, rows), self.row_dots(solved @ symmetric, solved)
        with np.errstate(all="ignore"):
            if np.all(np.abs(again - forms) <= _AGREEMENT * forms):
                return solved, forms
        on_host, forms = HOST.solve(symmetric.get(), rows.get())
        return upload(on_host), forms
