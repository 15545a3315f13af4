"""Ridge regression averaged over λ, each λ weighted by how well it explains the labels.

The model is y = Aw + noise of variance σ², with w drawn from N(0, σ²/λ). With singular values sₖ
of A, label coordinates cₖ, fₖ = λ / (sₖ² + λ), and r the labels' squared length outside A's span,
the log evidence of λ from m degrees of freedom is ½ Σ log fₖ − (m/2) log(Σ fₖcₖ² + r). See
MacKay, "Bayesian interpolation", 1992.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats

LAMS = np.logspace(-20, 5, 126)  # for features whose total variance is 1

_EXACT = 1e-6  # a residual below this share of the labels' length is rounding
_SVD_UP_TO = 64  # beyond, a Gram matrix's eigenvectors are several times as quick
_RESOLVED = 1e-13  # of a Gram matrix's largest eigenvalue


class Evidence(NamedTuple):
    total: float  # its logarithm, over all λ
    chances: Floats  # of each λ
    noises: Floats  # each λ's chance times its σ²

    @classmethod
    def of(cls, squares: Floats, parts: Floats, residual: float, n_labels: int) -> "Evidence":
        lost = LAMS[:, None] / (squares + LAMS[:, None])
        misfits = lost @ parts**2 + residual + 1e-300
        # The prior is flat in the angle whose cosine is the labels' correlation with the features.
        logs = 0.5 * np.log(LAMS) - np.log1p(LAMS)
        logs += 0.5 * np.log(lost).sum(axis=1) - (n_labels - 1) / 2 * np.log(misfits)
        total = float(np.logaddexp.reduce(logs))
        chances = np.exp(logs - total)
        return cls(total, chances, chances * misfits / max(n_labels - 3, 1))

    @property
    def lam(self) -> float:
        """The geometric mean."""
        return float(np.exp(self.chances @ np.log(LAMS)))


def chances_of(found: Sequence[Evidence]) -> Floats:
    logs = np.array([own.total for own in found])
    return np.exp(logs - np.logaddexp.reduce(logs))


def eigen(gram: Floats) -> tuple[Floats, Floats]:
    """Without the eigenvalues that are only rounding."""
    squares, vectors = np.linalg.eigh(gram)
    present = squares > _RESOLVED * squares.max(initial=0.0)
    return squares[present], vectors[:, present]


class Ridge(NamedTuple):
    coef: Floats
    noise: float  # the variance of a label about the truth
    directions: Floats  # orthonormal, one to a line: those that the labelled rows span
    variances: Floats  # of the coefficients along each
    unseen: float  # and along any other direction
    evidence: Evidence
    is_exact: bool

    @property
    def second_moments(self) -> Floats:
        """Of the coefficients."""
        seen = (self.variances - self.unseen) @ np.square(self.directions)
        return self.coef**2 + np.maximum(self.unseen + seen, 0)


def averaged_ridge(rows: Floats, labels: Floats, rounding: Floats, *, may_be_exact: bool) -> Ridge:
    """For centred rows and labels. `rounding` is the length of that in each column."""
    n_labels = len(labels)
    singular, right, parts, residual = _spectrum(rows, labels, rounding)
    unpenalized, n_spare = parts / singular, n_labels - 1 - len(singular)
    is_exact = n_spare > 0 and residual <= _EXACT**2 * (labels @ labels)
    if is_exact and may_be_exact:
        noise, unseen = residual / n_spare, float(unpenalized @ unpenalized) / max(len(singular), 1)
        evidence = Evidence(0.0, *np.zeros((2, len(LAMS))))
        return Ridge(unpenalized @ right, noise, right, noise / singular**2, unseen, evidence, True)
    if is_exact:  # by a few labels that agree. Count one that might not have
        residual = float(labels @ labels) / n_labels

    evidence = Evidence.of(singular**2, parts, residual, n_labels)
    lost, priors = LAMS[:, None] / (singular**2 + LAMS[:, None]), evidence.noises / LAMS
    mean_lost = evidence.chances @ lost
    variances = priors @ lost + evidence.chances @ np.square(lost - mean_lost) * unpenalized**2
    coef, noise = ((1 - mean_lost) * unpenalized) @ right, float(evidence.noises.sum())
    return Ridge(coef, noise, right, variances, float(priors.sum()), evidence, False)


def _spectrum(
    rows: Floats, labels: Floats, rounding: Floats
) -> tuple[Floats, Floats, Floats, float]:
    """Singular values, right vectors, the labels' parts along the left ones, and what is left."""
    if min(rows.shape) <= _SVD_UP_TO:
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
    elif len(rows) > rows.shape[1]:
        squares, vectors = eigen(rows.T @ rows)
        singular, right = np.sqrt(squares), vectors.T
        left = rows @ (vectors / singular)
    else:
        squares, left = eigen(rows @ rows.T)
        singular, right = np.sqrt(squares), (left / np.sqrt(squares)).T @ rows
    present = linalg.resolved(singular, right, rounding)
    parts = labels @ left * present
    residual = float(np.square(labels - left @ parts).sum())
    return singular[present], right[present], parts[present], residual
