"""Call SciPy's BLAS and LAPACK in place and without the GIL, which its Python wrappers keep.

Arguments are float64 matrices with contiguous rows. Fortran sees each as its transpose, so its
lower triangle is our upper one. An argument named `upper` is a square matrix of which only the
upper triangle is read.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.jit import compiled
from gpuvol.runtime.sizes import is_small

# SciPy exports each routine's address in a capsule, which these two functions of CPython open.
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)

_OUR_UPPER = b"L"
_OUR_LOWER = b"U"
_AS_IT_IS = b"N"
_TRANSPOSED = b"T"
_ZERO = ctypes.byref(ctypes.c_double(0))
_ONE = ctypes.byref(ctypes.c_double(1))

_MIRROR_ROWS = 8  # This many float64 values fill one cache line.


@cache
def _routine(name: str) -> Any:
    """Return a routine as a C function, which releases the GIL when it is called."""
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    capsule = capsules[name]
    address = _capsule_address(capsule, _capsule_name(capsule))
    return ctypes.CFUNCTYPE(None)(address)


def _integers(*values: int) -> list[Any]:
    """Return integers as Fortran takes them, by reference."""
    return [ctypes.byref(ctypes.c_int(value)) for value in values]


def _matrix(matrix: NDArray[Any], dtype: type = np.float64) -> list[Any]:
    """Return the two arguments that describe a matrix: its address and its leading dimension."""
    assert matrix.dtype == dtype
    assert matrix.shape[1] == 1 or matrix.strides[1] == matrix.itemsize
    leading_dimension = max(matrix.strides[0] // matrix.itemsize, matrix.shape[1])
    return [ctypes.c_void_p(matrix.ctypes.data), *_integers(leading_dimension)]


def add_gram(upper: Floats, rows: Floats) -> None:
    """Add rowsᵀ · rows to the upper triangle of an (r, r) matrix, for rows of shape (k, r)."""
    if not rows.size:
        return
    sizes = _integers(len(upper), len(rows))
    _routine("dsyrk")(_OUR_UPPER, _AS_IT_IS, *sizes, _ONE, *_matrix(rows), _ONE, *_matrix(upper))


def fill_float32_gram(upper: NDArray[np.float32], rows: NDArray[np.float32]) -> None:
    """Write rowsᵀ · rows to the upper triangle of an (r, r) matrix. Both are float32."""
    sizes = _integers(len(upper), len(rows))
    one = ctypes.byref(ctypes.c_float(1))
    zero = ctypes.byref(ctypes.c_float(0))
    source = _matrix(rows, np.float32)
    target = _matrix(upper, np.float32)
    _routine("ssyrk")(_OUR_UPPER, _AS_IT_IS, *sizes, one, *source, zero, *target)


def add_product(target: Floats, left: Floats, right: Floats, sign: float) -> None:
    """Add sign · leftᵀ · right to an (m, n) target, where left is (k, m) and right is (k, n)."""
    if not target.size or not left.size:
        return
    height, width = target.shape
    sizes = _integers(width, height, len(left))
    alpha = ctypes.byref(ctypes.c_double(sign))
    operands = [*_matrix(right), *_matrix(left)]
    _routine("dgemm")(_AS_IT_IS, _TRANSPOSED, *sizes, alpha, *operands, _ONE, *_matrix(target))


def cholesky_in_place(upper: Floats) -> bool:
    """Overwrite the upper triangle with its Cholesky factor, and say whether that succeeded."""
    info = ctypes.c_int()
    _routine("dpotrf")(_OUR_UPPER, *_integers(len(upper)), *_matrix(upper), ctypes.byref(info))
    return info.value == 0


def solve_in_place(root: Floats, rows: Floats) -> None:
    """Overwrite each row x with (rootᵀ root)⁻¹x, for an upper triangular root."""
    sizes = _integers(len(root), len(rows))
    info = ctypes.c_int()
    _routine("dpotrs")(_OUR_UPPER, *sizes, *_matrix(root), *_matrix(rows), ctypes.byref(info))


def mirror(upper: Floats) -> None:
    """Copy the upper triangle onto the lower, on the calling thread."""
    order = len(upper)
    # The matrix may have a row for each of 2d rows of X.
    if is_small(order, order // 2):
        np.copyto(upper, upper.T, where=np.tri(order, k=-1, dtype=bool))
    else:
        mirror_compiled(upper)


@compiled
def mirror_compiled(upper: Floats) -> None:
    """Mirror a few rows at a time, so that each cache line of the upper triangle is read once."""
    order = len(upper)
    for top in range(0, order, _MIRROR_ROWS):
        bottom = min(top + _MIRROR_ROWS, order)
        for j in range(bottom):
            for i in range(max(top, j + 1), bottom):
                upper[i, j] = upper[j, i]


def clear_lower(upper: Floats) -> None:
    """Set all below the diagonal to zero. `np.triu` is far slower."""
    if len(upper) < 2:
        return
    below = upper[1:, :-1]  # Those entries are this matrix's lower triangle, with its diagonal.
    sizes = _integers(*below.shape)
    _routine("dlaset")(_OUR_LOWER, *sizes, _ZERO, _ZERO, *_matrix(below))
