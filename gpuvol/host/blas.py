"""SciPy's BLAS and LAPACK, in place and without the GIL, which its Python wrappers keep.

Arguments are float64 matrices with contiguous rows. Fortran sees each as its transpose, so its
lower triangle is our upper one.
"""

import ctypes
from functools import cache
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.jit import compiled

_api = ctypes.pythonapi
_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", _api))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", _api)
)
_ONE = ctypes.byref(ctypes.c_double(1))


@cache
def _routine(name: str) -> Any:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    return ctypes.CFUNCTYPE(None)(_address_of(capsule, _name_of(capsule)))


def _counts(*counts: int) -> list[Any]:
    return [ctypes.byref(ctypes.c_int(count)) for count in counts]


def _matrix(matrix: Floats) -> list[Any]:
    """Its address, and the step from one row to the next."""
    assert matrix.dtype == float
    assert matrix.shape[1] == 1 or matrix.strides[1] == 8
    step = max(matrix.strides[0] // 8, matrix.shape[1])
    return [ctypes.c_void_p(matrix.ctypes.data), *_counts(step)]


def add_gram(upper: Floats, rows: Floats) -> None:
    """upper += rowsᵀ · rows"""
    if rows.size:
        sizes = _counts(len(upper), len(rows))
        _routine("dsyrk")(b"L", b"N", *sizes, _ONE, *_matrix(rows), _ONE, *_matrix(upper))


def add_product(target: Floats, left: Floats, right: Floats, sign: float) -> None:
    """target += sign · leftᵀ · right"""
    if target.size and left.size:
        sizes, times = _counts(*target.shape[::-1], len(left)), ctypes.byref(ctypes.c_double(sign))
        factors = *_matrix(right), *_matrix(left)
        _routine("dgemm")(b"N", b"T", *sizes, times, *factors, _ONE, *_matrix(target))


def factor(upper: Floats) -> bool:
    """Turn it into its Cholesky factor, and say whether that worked."""
    fault = ctypes.c_int()
    _routine("dpotrf")(b"L", *_counts(len(upper)), *_matrix(upper), ctypes.byref(fault))
    return not fault.value


def solve(root: Floats, rows: Floats) -> None:
    """Turn each row x into (rootᵀ root)⁻¹x."""
    sizes, fault = _counts(len(root), len(rows)), ctypes.c_int()
    _routine("dpotrs")(b"L", *sizes, *_matrix(root), *_matrix(rows), ctypes.byref(fault))


@compiled
def mirror(upper: Floats) -> None:
    """Fill in the lower triangle, in tiles that stay in the cache."""
    for top in range(0, len(upper), 8):
        for j in range(min(top + 8, len(upper))):
            for i in range(max(top, j + 1), min(top + 8, len(upper))):
                upper[i, j] = upper[j, i]
