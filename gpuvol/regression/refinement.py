"""A heuristic: take, one by one, the rows that most lower the expected error of a linear fit.

The labels are modelled as linear, plus a smooth misfit, plus noise. With K their covariance and U
an orthonormal basis for the columns, labelling row i lowers the expected error of the linear fit
by ‖UᵀKᵢ‖² / (Kᵢᵢ + noise). Conditioning on it is one step of Cholesky elimination.
"""

import numpy as np
from scipy.linalg.blas import dgemv, dger

from gpuvol.host.linalg import squared_norms
from gpuvol.regression.curved import matern
from gpuvol.runtime.arrays import Floats, Positions

_LINEAR, _MISFIT, _NOISE = 0.6, 0.4, 0.15  # shares of the labels' variance
_RESOLVED = 1e-5  # of the largest singular value


def most_useful(rows: Floats, n_labelled: int, size: int) -> Positions:
    """The places of `size` more rows, given that the first `n_labelled` have labels."""
    centred = rows - rows.mean(axis=0)
    centred /= np.sqrt(squared_norms(centred).mean()) or 1.0
    covariance = _covariance(centred)
    effects = (covariance @ _basis(centred)).T  # in Fortran order, which BLAS updates in place
    gains, variances = squared_norms(effects.T), covariance.diagonal() + _NOISE
    factor, taken = np.empty((n_labelled + size, len(rows))), list[int]()
    for step in range(len(factor)):
        scores = gains / variances
        scores[taken] = -np.inf
        taken.append(row := step if step < n_labelled else int(scores.argmax()))
        root = np.sqrt(variances[row])
        factor[step] = line = (covariance[row] - factor[:step, row] @ factor[:step]) / root
        effect = effects[:, row] / root
        gains += line * (line * (effect @ effect) - dgemv(2.0, effects, effect, trans=1))
        effects = dger(-1.0, effect, line, a=effects, overwrite_a=True)
        variances -= line**2
    return np.array(taken[n_labelled:], dtype=np.int64)


def _covariance(rows: Floats) -> Floats:
    """A constant, a linear part, and a Matérn misfit."""
    lengths, covariance = squared_norms(rows), rows @ rows.T
    for length, line in zip(lengths, covariance, strict=True):  # a line stays in cache
        line[:] = 1 + _LINEAR * line + _MISFIT * matern(length + lengths - 2 * line)
    return covariance


def _basis(centred: Floats) -> Floats:
    """For the columns and the intercept, from the smaller of their two Gram matrices."""
    tall = centred.shape[0] > centred.shape[1]
    squares, vectors = np.linalg.eigh(centred.T @ centred if tall else centred @ centred.T)
    present = squares > _RESOLVED**2 * squares.max(initial=0.0)
    basis = (
        centred @ (vectors[:, present] / np.sqrt(squares[present])) if tall else vectors[:, present]
    )
    return np.column_stack([np.full(len(centred), len(centred) ** -0.5), basis])
