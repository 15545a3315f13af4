"""Cholesky, QR and singular value factorizations that do not depend on the scale of the columns.

A *root* of a Gram matrix G is any R with RᵀR = G, and an *inverse root* is a T with T Tᵀ = G⁻¹.
Cholesky gives a root cheaply, but G has the square of the rows' condition number. So callers try
`trusted_cholesky` first, and otherwise work from the rows, with `stack_roots` and `whitener`.

A `precision` is the relative rounding in each column's entries, beyond that of float64.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gpuvol.linalg import blas
from gpuvol.runtime.arrays import Floats, Mask

EPSILON = float(np.finfo(np.float64).eps)

# With columns at unit length, singular values this far below the largest count as zero.
RANK_TOLERANCE = 1e-13

# A Gram matrix loses about EPSILON × its summed variance inflation factors in each leverage.
# Column j's factor is Gⱼⱼ (G⁻¹)ⱼⱼ. This limit on their sum keeps that loss near 2e-9.
_MAX_INFLATION = 1e7

# The product of any three numbers in this range is still within float64's range.
_SAFE_SQUARES = (1e-100, 1e100)
# The square of a number in this range is within float64's range, with room to spare.
_SAFE_NORMS = (1e-140, 1e140)

_NUDGE_GROWTH = 16  # From EPSILON, thirteen such steps reach the size of the diagonal itself.
# A relative nudge cannot lift a zero column, so this is added too. Its inverse squared is finite.
_ZERO_COLUMN_NUDGE = 1e-150


def squares_are_safe(gram: Floats) -> bool:
    """Say whether a Gram matrix's diagonal is far from underflow and overflow, and has no NaN."""
    low, high = _SAFE_SQUARES
    squares = gram.diagonal()
    return bool(np.all((low < squares) & (squares < high)))


def trusted_cholesky(gram: Floats, precision: Floats | float = 0.0) -> tuple[Floats, Floats] | None:
    """Return the upper triangular root R and R⁻¹, or None unless `gram` is well conditioned."""
    if not squares_are_safe(gram):
        return None
    root = _try_cholesky(gram)
    if root is None:
        return None
    inverse = _invert_upper(root, overwrite=False)
    if not is_trusted(gram.diagonal(), inverse, precision):
        return None
    return root, inverse


def is_trusted(squares: Floats, inverse: Floats, precision: Floats | float) -> bool:
    """Say whether a Gram matrix is well conditioned, from its diagonal and its inverse root."""
    with np.errstate(over="ignore"):
        inflation = squares @ squared_norms(inverse)  # This sums the variance inflation factors.
    # The second test fails if the smallest direction could be mere rounding in the entries.
    return bool(inflation <= _MAX_INFLATION and inflation * np.square(precision).sum() < 1)


def cholesky(gram: Floats) -> Floats:
    """Return the upper triangular root of a Gram matrix, of which only the upper triangle is read.

    A singular matrix is nudged by a few rounding errors. Rows inside its range then keep their
    leverage, and rows outside get an enormous one.
    """
    root = _try_cholesky(gram)
    nudge = EPSILON
    while root is None:
        nudge *= _NUDGE_GROWTH
        if nudge > 1:
            raise np.linalg.LinAlgError("a Gram matrix is not positive semidefinite")
        root = _try_cholesky(gram + np.diag(nudge * gram.diagonal() + _ZERO_COLUMN_NUDGE))
    return root


def inverse_root(gram: Floats) -> Floats:
    """Return the upper triangular T with T Tᵀ = gram⁻¹, nudged as in `cholesky` if need be."""
    return _invert_upper(cholesky(gram), overwrite=True)


def _try_cholesky(gram: Floats) -> Floats | None:
    """Return the upper triangular root, or None if the matrix is not positive definite."""
    root = np.array(gram, dtype=np.float64, order="C")
    if not blas.cholesky_in_place(root):
        return None
    blas.clear_lower(root)
    return root


def _invert_upper(root: Floats, *, overwrite: bool) -> Floats:
    # The transpose is in Fortran order, so LAPACK can take it as it is.
    inverse, _ = lapack.dtrtri(root.T, lower=True, overwrite_c=overwrite)
    return inverse.T


def squared_norms(rows: Floats) -> Floats:
    """Return ‖x‖² for each row x."""
    return np.einsum("ij,ij->i", rows, rows)


def column_norms(matrix: Floats) -> Floats:
    """Return the length of each column without overflow or underflow, and 1 for a zero column."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(squared_norms(matrix.T))
    low, high = _SAFE_NORMS
    unsafe = ~((norms > low) & (norms < high))
    # hypot is slow, so it is used only where the squares went wrong.
    norms[unsafe] = np.hypot.reduce(matrix[:, unsafe], axis=0, initial=0.0)
    return np.where(norms > 0, norms, 1.0)


def penalty_root(penalties: Floats) -> Floats:
    """Return a root of diag(penalties): the non-zero rows of diag(√penalties)."""
    penalized = np.flatnonzero(penalties)
    root = np.zeros((len(penalized), len(penalties)))
    root[np.arange(len(penalized)), penalized] = np.sqrt(penalties[penalized])
    return root


def stack_roots(*roots: Floats) -> Floats:
    """Return a root, no taller than it is wide, of the sum of the arguments' Gram matrices."""
    stacked = np.vstack(roots)
    n_rows, n_columns = stacked.shape
    if n_rows <= n_columns:
        return stacked
    (triangle,) = scipy.linalg.qr(stacked, mode="r", check_finite=False)
    return triangle[:n_columns].copy()


def resolved(singular: Floats, directions: Floats, precision: Floats | float) -> Mask:
    """Mark the singular values that are larger than rounding alone could make them.

    The (k,) values and (k, d) right singular vectors are of a matrix with unit-length columns.
    """
    arithmetic_rounding = RANK_TOLERANCE * singular.max(initial=0.0)
    input_rounding = (np.abs(directions) * precision).sum(axis=1)
    return singular > arithmetic_rounding + input_rounding


def whitener(root: Floats, precision: Floats | float = 0.0) -> Floats:
    """Return a (d, rank) matrix W such that the columns of root · W are orthonormal."""
    norms = column_norms(root)
    _, singular, directions = np.linalg.svd(root / norms, full_matrices=False)
    kept = resolved(singular, directions, precision)
    return np.ascontiguousarray(directions[kept].T / singular[kept] / norms[:, None])


def rank(root: Floats, precision: Floats | float = 0.0) -> int:
    """Count the directions that are more than rounding, whatever the columns' scales."""
    return whitener(root, precision).shape[1]


def row_space(wide: Floats) -> tuple[Floats, Floats]:
    """Factor an (n, d) matrix with n ≤ d as C Qᵀ, where C is (n, n) and Q has orthonormal columns.

    Return C and the (d, n) matrix Q. Sorting and pivoting keep the error in each column small
    beside that column's own scale.
    """
    largest_first = np.argsort(-column_norms(wide), kind="stable")
    q, r, pivots = scipy.linalg.qr(wide.T[largest_first], mode="economic", pivoting=True)
    coordinates = r.T[np.argsort(pivots)]
    basis = q[np.argsort(largest_first)]
    return coordinates, basis


def factor_for_stored_rows(basis: Floats | None, factor: Floats) -> Floats:
    """Turn a factor for rows in `basis` into one for the rows as they are stored."""
    return factor if basis is None else basis @ factor
