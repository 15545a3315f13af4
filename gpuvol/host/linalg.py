"""Small dense linear algebra that does not depend on the scale of the columns."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gpuvol.runtime.arrays import Floats, Mask

EPSILON = float(np.finfo(np.float64).eps)

# With columns at unit length, singular values this far below the largest count as zero.
RANK_TOLERANCE = 1e-13

# A Gram matrix loses about EPSILON × its summed variance inflation factors in each leverage.
_MAX_INFLATION = 1e7
_SAFE_SQUARES = (1e-100, 1e100)
_TINY = 1e-150


def squares_are_safe(gram: Floats) -> bool:
    """Whether the columns' squares lie far from underflow and overflow. False for NaN."""
    low, high = _SAFE_SQUARES
    return bool(np.all((low < gram.diagonal()) & (gram.diagonal() < high)))


def trusted_cholesky(gram: Floats, precision: Floats | float = 0.0) -> tuple[Floats, Floats] | None:
    """Upper triangular R with RᵀR = gram, and R⁻¹, if `gram` is well conditioned."""
    if not squares_are_safe(gram):
        return None
    lower, failed = lapack.dpotrf(gram.T, lower=True)
    if failed:
        return None
    inverse = lapack.dtrtri(lower, lower=True)[0].T
    return (lower.T, inverse) if is_trusted(gram.diagonal(), inverse, precision) else None


def is_trusted(squares: Floats, inverse: Floats, precision: Floats | float) -> bool:
    """From a Gram matrix's diagonal, and the inverse of its root."""
    with np.errstate(over="ignore"):
        inflation = squares @ squared_norms(inverse)
    return bool(inflation <= _MAX_INFLATION and inflation * np.square(precision).sum() < 1)


def cholesky(gram: Floats) -> Floats:
    """Upper triangular R with RᵀR = gram, of which only the upper triangle is read.

    A singular matrix is nudged by a few rounding errors. Rows inside its range then keep their
    leverage, and rows outside get an enormous one.
    """
    root: Floats
    root, failed = lapack.dpotrf(gram.T, lower=True)  # the faster form in OpenBLAS
    nudge = EPSILON
    while failed:
        nudge *= 16
        if nudge > 1:
            raise np.linalg.LinAlgError("a Gram matrix is not positive semidefinite")
        root, failed = lapack.dpotrf(gram.T + np.diag(nudge * gram.diagonal() + _TINY), lower=True)
    return root.T


def inverse_root(gram: Floats) -> Floats:
    """Upper triangular T with T Tᵀ = gram⁻¹."""
    return lapack.dtrtri(cholesky(gram).T, lower=True, overwrite_c=True)[0].T


def squared_norms(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def column_norms(matrix: Floats) -> Floats:
    """Without overflow or underflow, and 1 for a zero column."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(squared_norms(matrix.T))
    unsafe = ~((norms > 1e-140) & (norms < 1e140))  # hypot is slow, and seldom needed
    norms[unsafe] = np.hypot.reduce(matrix[:, unsafe], axis=0, initial=0.0)
    return np.where(norms > 0, norms, 1.0)


def penalty_root(penalties: Floats) -> Floats:
    """The non-zero rows of diag(√penalties)."""
    penalized = np.flatnonzero(penalties)
    root = np.zeros((len(penalized), len(penalties)))
    root[np.arange(len(penalized)), penalized] = np.sqrt(penalties[penalized])
    return root


def stack_roots(*roots: Floats) -> Floats:
    """R, no taller than wide, with RᵀR the sum of the arguments' Gram matrices."""
    stacked = np.vstack(roots)
    if len(stacked) <= stacked.shape[1]:
        return stacked
    return scipy.linalg.qr(stacked, mode="r", check_finite=False)[0][: stacked.shape[1]].copy()


def resolved(singular: Floats, directions: Floats, precision: Floats | float) -> Mask:
    """Which singular directions of unit-length columns are more than rounding could make.

    `precision` is the relative rounding in each column's entries, beyond that of float64.
    """
    rounding = (np.abs(directions) * precision).sum(axis=1)
    return singular > RANK_TOLERANCE * singular.max(initial=0.0) + rounding


def whitener(root: Floats, precision: Floats | float = 0.0) -> Floats:
    """W, with as many columns as `root` has rank, such that root @ W is orthonormal."""
    norms = column_norms(root)
    _, singular, directions = np.linalg.svd(root / norms, full_matrices=False)
    present = resolved(singular, directions, precision)
    return np.ascontiguousarray(directions[present].T / singular[present] / norms[:, None])


def rank(root: Floats, precision: Floats | float = 0.0) -> int:
    return whitener(root, precision).shape[1]


def row_space(wide: Floats) -> tuple[Floats, Floats]:
    """Return C and orthonormal Q with ``wide == C @ Q.T``, true to each column's own scale."""
    largest_first = np.argsort(-column_norms(wide), kind="stable")
    q, r, pivots = scipy.linalg.qr(wide.T[largest_first], mode="economic", pivoting=True)
    return r.T[np.argsort(pivots)], q[np.argsort(largest_first)]


def through(basis: Floats | None, factor: Floats) -> Floats:
    """Turn a factor for rows in `basis` into one for the rows as they are stored."""
    return factor if basis is None else basis @ factor
