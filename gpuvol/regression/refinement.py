"""A heuristic: take, one by one, the rows that most lower the expected error of a linear fit.

The labels are modelled as linear, plus a smooth misfit, plus noise. With K their covariance and U
an orthonormal basis for the columns, labelling row i lowers the expected error of the linear fit
by ‖UᵀKᵢ‖² / (Kᵢᵢ + noise). Conditioning on it is one step of Cholesky elimination. For a
group g of rows the gain is ‖L⁻¹K_gU‖², where LLᵀ is its block of K plus the noise.
"""

import numpy as np
from scipy.linalg.blas import dgemv, dger

from gpuvol.host.linalg import squared_norms
from gpuvol.regression.curved import matern
from gpuvol.runtime.arrays import Floats, Positions

_LINEAR, _MISFIT, _NOISE = 0.6, 0.4, 0.15  # shares of the labels' variance
_MODES = 30.0  # far above the noise, since a basis is chosen to hold nearly all of the signal
_LEAST_NOISE = 0.1  # of that, for a row that stands for many
_RESOLVED = 1e-5  # of the largest singular value


class Gains:
    """What labelling each of some rows would gain, given the ones labelled so far."""

    def __init__(self, rows: Floats, most: int, n_typical: int, *, intercept: bool) -> None:
        """The error counts on the first `n_typical` rows. At most `most` get a label."""
        centred = rows - rows[:n_typical].mean(axis=0) * intercept
        centred /= np.abs(centred).max(initial=0.0) or 1.0
        centred /= np.sqrt(squared_norms(centred[:n_typical]).mean()) or 1.0
        self._covariance = _covariance(centred, intercept)
        basis = _basis(centred[:n_typical], intercept)
        # In Fortran order, which BLAS updates in place.
        self._effects = (self._covariance[:, :n_typical] @ basis).T
        self._gains = squared_norms(self._effects.T)
        self._variances = self._covariance.diagonal() + _NOISE
        self._factor, self._count = np.empty((most, len(rows))), 0
        self._groups: tuple[Positions, Floats] | None = None

    def form_groups(self, members: Positions, sizes: Positions) -> None:
        """A line of rows for each group, padded with -1. They stand for `sizes` rows."""
        present, width = members >= 0, members.shape[1]
        blocks = self._covariance[members[:, :, None], members[:, None, :]]
        noises = _NOISE * np.maximum(present.sum(axis=1) / sizes, _LEAST_NOISE)
        self._variances[members[present]] += (noises - _NOISE).repeat(present.sum(axis=1))
        blocks *= present[:, :, None] & present[:, None, :]
        self._groups = members, blocks + noises[:, None, None] * np.eye(width)

    def of_each(self) -> Floats:
        """Of the rows, or of the groups."""
        if not self._groups:
            return self._gains / self._variances
        members, blocks = self._groups
        effects = self._effects.T[members] * (members >= 0)[:, :, None]
        return np.einsum("gii->g", np.linalg.solve(blocks, effects @ effects.transpose(0, 2, 1)))

    def label(self, row: int) -> None:
        done, root = self._factor[: self._count], np.sqrt(self._variances[row])
        self._factor[self._count] = line = (self._covariance[row] - done[:, row] @ done) / root
        effects, effect = self._effects, self._effects[:, row] / root
        self._gains += line * (line * (effect @ effect) - dgemv(2.0, effects, effect, trans=1))
        self._effects = dger(-1.0, effect, line, a=effects, overwrite_a=True)
        self._variances -= line**2
        self._count += 1
        if self._groups:
            members, blocks = self._groups
            parts = line[members] * (members >= 0)
            blocks -= parts[:, :, None] * parts[:, None, :]


def most_useful(rows: Floats, n_labelled: int, size: int, *, intercept: bool) -> Positions:
    """The places of `size` more rows, given that the first `n_labelled` have labels."""
    gains, taken = Gains(rows, n_labelled + size, len(rows), intercept=intercept), list[int]()
    for step in range(n_labelled + size):
        scores = gains.of_each()
        scores[taken] = -np.inf
        taken.append(step if step < n_labelled else int(scores.argmax()))
        gains.label(taken[-1])
    return np.array(taken[n_labelled:], dtype=np.int64)


def _covariance(rows: Floats, intercept: bool) -> Floats:
    """A constant, a linear part, and a Matérn misfit. Without an intercept, only the second."""
    lengths, covariance = squared_norms(rows), rows @ rows.T
    for length, line in zip(lengths, covariance, strict=True):  # a line stays in cache
        if intercept:
            line[:] = 1 + _LINEAR * line + _MISFIT * matern(length + lengths - 2 * line)
        else:
            line *= _MODES
    return covariance


def _basis(centred: Floats, intercept: bool) -> Floats:
    """For the columns and the intercept, from the smaller of their two Gram matrices."""
    tall = centred.shape[0] > centred.shape[1]
    squares, vectors = np.linalg.eigh(centred.T @ centred if tall else centred @ centred.T)
    present = squares > _RESOLVED**2 * squares.max(initial=0.0)
    basis = (
        centred @ (vectors[:, present] / np.sqrt(squares[present])) if tall else vectors[:, present]
    )
    return np.column_stack([np.full(len(centred), intercept / len(centred) ** 0.5), basis])
