"""A heuristic: take, one by one, the rows that most lower the expected error of a linear fit.

The labels are modelled as a Gaussian process: linear, plus a smooth misfit, plus noise. Let K be
their covariance without the noise, and U an orthonormal basis for the columns of X. Labelling row i
lowers the expected error of the linear fit by

    ‖UᵀKᵢ‖² / (Kᵢᵢ + noise),

and conditioning K on that label is one step of Cholesky elimination. For a group g of rows the
gain is ‖L⁻¹K_gU‖², where LLᵀ is the group's block of K plus the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemv, dger

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.row_math import NUMPY_MATH
from gpuvol.models.evidence import nonzero_eigenpairs
from gpuvol.runtime.arrays import Floats, Positions, spans

PADDING = -1  # It fills the rest of a group's list of members.

# What each part is assumed to add to the labels' variance.
_LINEAR_VARIANCE = 0.6
_MISFIT_VARIANCE = 0.4  # On real tables it saves 6% of the loss at d labels, and 13% at 2d.
_NOISE_VARIANCE = 0.15
# With no intercept X is taken for a basis, such as a field's leading modes at sensor sites.
# Its columns then hold nearly all the signal, far above the noise.
_MODE_VARIANCE = 30.0
_MIN_NOISE_SHARE = 0.1  # A row that stands for many of its group keeps this share of the noise.
# Refining is unsafe above this effective dimension, where the rows' squared lengths also vary by
# this share of their mean. On protein variants (dimension 400, share 0.47) it loses up to 0.5 of
# R². The share of embeddings and fingerprints stays below 0.25.
_MIN_UNSAFE_DIMENSION = 50
_MIN_UNSAFE_UNEVENNESS = 0.35
_ROWS_IN_CACHE = 8  # of the covariance matrix
_RANK_TOLERANCE = 1e-10  # An eigenvalue below this share of the largest is rounding.


class _Groups(NamedTuple):
    members: Positions  # (n_groups, width), the rows of each group and then PADDING
    blocks: Floats  # (n_groups, width, width), each group's block of K plus the noise


class Gains:
    """What labelling each of m points would gain, given the ones labelled so far."""

    def __init__(self, points: Floats, max_labels: int, n_scored: int, *, intercept: bool) -> None:
        """`points` is (m, p), and `label` may be called up to `max_labels` times.

        The error is summed over the first `n_scored` points, which stand for the pool.
        """
        points = _normalized(points, n_scored, intercept)
        self._covariance = _prior_covariance(points, intercept)
        basis = _orthonormal_basis(points[:n_scored], intercept)
        # Column i is UᵀKᵢ. The matrix is in Fortran order, which BLAS updates in place.
        self._projections = (self._covariance[:, :n_scored] @ basis).T
        self._projection_squares = squared_norms(self._projections.T)
        self._variances = self._covariance.diagonal() + _NOISE_VARIANCE
        # The current K is the prior covariance less FᵀF, where F has a row for each label.
        self._factor = np.empty((max_labels, len(points)))
        self._n_labels = 0
        self._groups: _Groups | None = None

    def form_groups(self, members: Positions, group_sizes: Positions) -> None:
        """Score whole groups from now on. The members listed may be only some of each group."""
        is_member = members != PADDING
        n_members = is_member.sum(axis=1)
        # A member that stands for several rows has the noise of their mean.
        noises = _NOISE_VARIANCE * np.maximum(n_members / group_sizes, _MIN_NOISE_SHARE)
        self._variances[members[is_member]] += (noises - _NOISE_VARIANCE).repeat(n_members)
        blocks = self._covariance[members[:, :, None], members[:, None, :]]
        blocks *= is_member[:, :, None] & is_member[:, None, :]
        blocks += noises[:, None, None] * np.eye(members.shape[1])
        self._groups = _Groups(members, blocks)

    def of_points(self) -> Floats:
        """Return each point's gain, (m,). The caller must pass over those already labelled."""
        return self._projection_squares / self._variances

    def of_groups(self) -> Floats:
        """Return each group's gain, (n_groups,). This needs `form_groups` first."""
        assert self._groups
        members, blocks = self._groups
        projections = self._projections.T[members] * (members != PADDING)[:, :, None]
        grams = projections @ projections.transpose(0, 2, 1)
        return np.trace(np.linalg.solve(blocks, grams), axis1=1, axis2=2)

    def label(self, point: int) -> None:
        """Condition on the label of a point, by one step of Cholesky elimination."""
        factor = self._factor[: self._n_labels]
        pivot = np.sqrt(self._variances[point])
        step = (self._covariance[point] - factor[:, point] @ factor) / pivot
        self._factor[self._n_labels] = step
        self._n_labels += 1

        # K loses step · stepᵀ, so each column UᵀKⱼ loses stepⱼ times this.
        projected_step = self._projections[:, point] / pivot
        twice_overlaps = dgemv(2.0, self._projections, projected_step, trans=1)
        step_square = projected_step @ projected_step
        self._projection_squares += step * (step * step_square - twice_overlaps)
        self._projections = dger(-1.0, projected_step, step, a=self._projections, overwrite_a=True)
        self._variances -= step**2
        if self._groups:
            members, blocks = self._groups
            by_group = step[members] * (members != PADDING)
            blocks -= by_group[:, :, None] * by_group[:, None, :]


def select_greedily(points: Floats, n_labelled: int, size: int, *, intercept: bool) -> Positions:
    """Return the indices of `size` more points, given that the first `n_labelled` have labels."""
    gains = Gains(points, n_labelled + size, len(points), intercept=intercept)
    taken = list(range(n_labelled))
    for point in taken:
        gains.label(point)
    for _ in range(size):
        scores = gains.of_points()
        scores[taken] = -np.inf
        best = int(scores.argmax())
        gains.label(best)
        taken.append(best)
    return np.array(taken[n_labelled:], dtype=np.int64)


def is_unsafe_to_refine(points: Floats) -> bool:
    """Return whether a sample of the pool spreads over many directions, with uneven lengths.

    No such row stands for others, so the gains rank rows by their length and by their commonest
    entries. The chosen rows' mean label is then far from the pool's, and the fit cannot tell.
    """
    if points.shape[1] <= _MIN_UNSAFE_DIMENSION or len(points) <= _MIN_UNSAFE_DIMENSION:
        return False
    some_points = _normalized(points, len(points), intercept=True)[:: len(points) // 500 + 1]
    products = some_points @ some_points.T
    squares = products.diagonal()
    mean_square_product = np.square(products[np.triu_indices(len(products), 1)]).mean()
    # With second moments C, the effective dimension is tr(C)² / tr(C²) = E[‖x‖²]² / E[(xᵀy)²].
    is_spread_out = squares.mean() ** 2 > _MIN_UNSAFE_DIMENSION * mean_square_product
    return bool(is_spread_out and squares.std() > _MIN_UNSAFE_UNEVENNESS * squares.mean())


def _normalized(points: Floats, n_scored: int, intercept: bool) -> Floats:
    """Return a copy whose scored points have mean squared length 1. An intercept centres them."""
    points = points - points[:n_scored].mean(axis=0) if intercept else points.copy(order="K")
    points /= np.abs(points).max(initial=0.0) or 1.0  # After this no square overflows.
    points /= np.sqrt(squared_norms(points[:n_scored]).mean()) or 1.0
    return points


def _prior_covariance(points: Floats, intercept: bool) -> Floats:
    """Return K: a constant, a linear part and a Matérn misfit, or with no intercept only linear."""
    covariance = points @ points.T
    if not intercept:
        covariance *= _MODE_VARIANCE
        return covariance
    squares = squared_norms(points)
    for span in spans(len(points), _ROWS_IN_CACHE):
        products = covariance[span]
        misfit = NUMPY_MATH.matern(products, squares[span], squares)
        products[:] = 1 + _LINEAR_VARIANCE * products + _MISFIT_VARIANCE * misfit
    return covariance


def _orthonormal_basis(points: Floats, intercept: bool) -> Floats:
    """Return U for the intercept and the columns, from the smaller of their Gram matrices."""
    is_tall = points.shape[0] > points.shape[1]
    gram = points.T @ points if is_tall else points @ points.T
    eigenvalues, basis = nonzero_eigenpairs(gram, _RANK_TOLERANCE)
    if is_tall:
        basis = points @ (basis / np.sqrt(eigenvalues))
    constant = 1 / len(points) ** 0.5 if intercept else 0.0
    return np.column_stack([np.full(len(points), constant), basis])
