"""Cholesky, QR and singular value factorizations that do not depend on the scale of the columns.

A *root* of a Gram matrix G is any R with RᵀR = G, and an *inverse root* is a T with T Tᵀ = G⁻¹.
Cholesky gives a root cheaply, but G has the square of the rows' condition number. So callers try
`trusted_cholesky` first, and otherwise work from the rows, with `stack_roots` and `whitener`.

A column's *inflation* is what it adds to the summed variance inflation factors of the columns
before it. It is large if the column nearly depends on those. A Gram matrix's rounding moves the
leverages by about that many times its own size.

A `precision` is the relative rounding in each column's entries, beyond that of float64.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from gpuvol.linalg import blas
from gpuvol.runtime.arrays import Floats, Mask, Positions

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

# From this many columns on, `whitener` is worth more work to spare an SVD and to be triangular.
MANY_COLUMNS = 64
_SEPARATION = 100  # Sound columns must be this many times clear of the rounding in the entries.


def are_safe(squares: Floats) -> Mask:
    """Mark the sums of squares that are far from underflow and overflow, and are not NaN."""
    low, high = _SAFE_SQUARES
    return (low < squares) & (squares < high)


def trusted_cholesky(
    gram: Floats, precision: Floats | float = 0.0, is_live: Mask | None = None
) -> tuple[Floats, Floats] | None:
    """Return the upper triangular root R and R⁻¹, or None unless `gram` is well conditioned.

    If only r columns are live and the others all zeros, they are (r, d) and (d, r).
    """
    if is_live is not None and not is_live.all():
        live_precision = np.broadcast_to(precision, len(gram))[is_live]
        of_live = trusted_cholesky(gram[np.ix_(is_live, is_live)], live_precision)
        if of_live is None:
            return None
        return with_zero_rows(of_live[0].T, is_live).T, with_zero_rows(of_live[1], is_live)

    if not gram.size or not are_safe(gram.diagonal()).all():
        return None
    root = _try_cholesky(gram)
    if root is None:
        return None
    inverse = invert_upper(root)
    if not is_trusted(gram.diagonal(), inverse, precision):
        return None
    return root, inverse


def with_zero_rows(rows: Floats, is_given: Mask) -> Floats:
    """Spread the rows over the places that are marked, and put zeros in the others."""
    out = np.zeros((len(is_given), rows.shape[1]))
    out[is_given] = rows
    return out


def inflations(squares: Floats, inverse: Floats) -> Floats:
    """Return each column's inflation, from a Gram matrix's diagonal and triangular inverse root."""
    return np.einsum("i,ij,ij->j", squares, inverse, inverse)


def max_inflation(n_columns: int) -> float:
    """Return the inflation up to which each column of a float64 Gram matrix can be trusted."""
    return _MAX_INFLATION / max(n_columns, 1)


def is_trusted(squares: Floats, inverse: Floats, precision: Floats | float) -> bool:
    """Say whether a Gram matrix is well conditioned, from its diagonal and its inverse root."""
    with np.errstate(over="ignore"):
        inflation = squares @ squared_norms(inverse)  # This sums the variance inflation factors.
    # The second test fails if the smallest direction could be mere rounding in the entries.
    return bool(inflation <= _MAX_INFLATION and inflation * np.square(precision).sum() < 1)


@np.errstate(all="ignore")
def is_gentle(root: Floats, whitener: Floats) -> bool:
    """Say whether products with a whitener lose no more digits than with a trusted inverse root."""
    squares = squared_norms(root.T)
    return bool(are_safe(squares[root.any(axis=0)]).all()) and is_trusted(squares, whitener, 0.0)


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
    return invert_upper(cholesky(gram), overwrite=True)


def _try_cholesky(gram: Floats) -> Floats | None:
    """Return the upper triangular root, or None if the matrix is not positive definite."""
    root = np.array(gram, dtype=np.float64, order="C")
    if not blas.cholesky_in_place(root):
        return None
    blas.clear_lower(root)
    return root


def invert_upper(root: Floats, *, overwrite: bool = False) -> Floats:
    # The transpose is in Fortran order, so LAPACK can take it as it is.
    inverse, _ = lapack.dtrtri(root.T, lower=True, overwrite_c=overwrite)
    return inverse.T


def correlations(gram: Floats) -> tuple[Floats, Floats]:
    """Return the Gram matrix of the columns at unit length, and their lengths, which are not 0."""
    norms = np.sqrt(gram.diagonal())
    return gram / np.outer(norms, norms), norms


class Split(NamedTuple):
    """Columns sorted into r *sound* ones, which are well conditioned, and k *doubtful* ones."""

    root: Floats  # (r, d), a root of the Gram matrix of all columns' parts along the sound ones
    inverse_root: Floats  # (d, r), that of the sound columns, with zeros for the others
    doubtful: Positions  # (k,)

    def residuals(self) -> Floats:
        """Return the (d, k) combinations that leave each doubtful column less its sound part."""
        residuals = -self.inverse_root @ self.root[:, self.doubtful]
        residuals[self.doubtful, np.arange(len(self.doubtful))] = 1
        return residuals


def split_columns(correlations: Floats, max_inflation: float) -> Split:
    """Take columns by pivoted Cholesky, the most independent first, until one inflates too much."""
    n_columns = len(correlations)
    if not correlations.any() or max_inflation <= 1:
        return Split(np.empty((0, n_columns)), np.empty((n_columns, 0)), np.arange(n_columns))
    packed, pivots, n_pivots, _ = lapack.dpstrf(correlations, tol=1 / max_inflation)
    order = pivots.astype(np.int64) - 1  # Fortran counts from 1.
    triangle = np.triu(packed[:n_pivots])
    inverse = invert_upper(np.ascontiguousarray(triangle[:, :n_pivots]))
    is_sound = squared_norms(inverse.T) <= max_inflation
    n_sound = int(np.logical_and.accumulate(is_sound).sum())

    inverse_root = np.zeros((n_columns, n_sound))
    inverse_root[order[:n_sound]] = inverse[:n_sound, :n_sound]
    return Split(triangle[:n_sound, order.argsort()], inverse_root, order[n_sound:])


def padding(root: Floats, rank: int) -> Floats | None:
    """Return penalties for the redundant columns, with which the Gram matrix is well conditioned.

    Return None if it would be ill conditioned still, or if a penalty is beyond the safe range.
    """
    norms = column_norms(root)
    with np.errstate(all="ignore"):
        squares = np.square(norms)
    if not are_safe(squares).all():
        return None
    unit = root / norms
    split = split_columns(unit.T @ unit, _MAX_INFLATION)
    if len(split.root) != rank or not is_trusted(np.ones(len(norms)), split.inverse_root, 0.0):
        return None
    penalties = np.zeros(len(norms))
    penalties[split.doubtful] = squares[split.doubtful]
    return penalties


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


def resolved(
    singular: Floats, directions: Floats, precision: Floats | float, largest: float | None = None
) -> Mask:
    """Mark the singular values that are larger than rounding alone could make them.

    The (k,) values and (k, d) right singular vectors are of a matrix with unit-length columns. Its
    `largest` singular value is needed only if it is not among them.
    """
    arithmetic_rounding = RANK_TOLERANCE * (largest or singular.max(initial=0.0))
    input_rounding = (np.abs(directions) * precision).sum(axis=1)
    return singular > arithmetic_rounding + input_rounding


def whitener(root: Floats, precision: Floats | float = 0.0) -> Floats:
    """Return a (d, rank) matrix W such that the columns of root · W are orthonormal."""
    norms = column_norms(root)
    _, singular, directions = np.linalg.svd(root / norms, full_matrices=False)
    kept = resolved(singular, directions, precision)
    return np.ascontiguousarray(directions[kept].T / singular[kept] / norms[:, None])


def whitener_for_many_rows(root: Floats, precision: Floats) -> Floats:
    """Return what `whitener` would, but for a rotation that halves the work of a product with it.

    The zeros are below a diagonal that ends in the bottom right corner.
    """
    if root.shape[1] < MANY_COLUMNS:
        return whitener(root, precision)
    norms = column_norms(root)
    unit = root / norms
    of_unit = _whitener_if_few_are_doubtful(unit, precision)
    if of_unit is None:
        of_unit = whitener(unit, precision)
    if of_unit.size:
        of_unit = scipy.linalg.rq(of_unit, mode="r", check_finite=False)
    return np.ascontiguousarray(of_unit / norms[:, None])


def _whitener_if_few_are_doubtful(unit: Floats, precision: Floats) -> Floats | None:
    """Whiten unit columns with an SVD of the doubtful ones alone, or return None if in any doubt.

    If the sound columns are far from rounding, all singular vectors near it are residuals.
    """
    n_rows, n_columns = unit.shape
    split = split_columns(unit.T @ unit, max_inflation(n_columns))
    sound = split.inverse_root
    is_clear = is_trusted(np.ones(n_columns), sound, _SEPARATION * precision)
    if not is_clear or not 0 < len(split.doubtful) <= min(n_columns / 2, n_rows):
        return None

    residuals = split.residuals()
    residuals -= sound @ (sound.T @ (unit.T @ (unit @ residuals)))  # This refines them once.
    span, _ = np.linalg.qr(residuals)
    _, singular, rotation = np.linalg.svd(unit @ span, full_matrices=False)
    directions = rotation @ span.T
    # The largest singular value is between 1 and √d, and seldom matters more closely than that.
    kept = resolved(singular, directions, precision, largest=1.0)
    if not np.array_equal(kept, resolved(singular, directions, precision, np.sqrt(n_columns))):
        return None
    whitened = np.hstack([sound, directions[kept].T / singular[kept]])
    dropped = directions[~kept]
    return whitened - dropped.T @ (dropped @ whitened)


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
