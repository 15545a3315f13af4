"""Ridge regression averaged over λ, each λ weighted by how well it explains the labels.

The model is y = Aw + noise of variance σ², with w drawn from N(0, σ²/λ). With singular values sₖ
of A, label coordinates cₖ, fₖ = λ / (sₖ² + λ), and r the labels' squared length outside A's span,
the log evidence of λ from m degrees of freedom is ½ Σ log fₖ − (m/2) log(Σ fₖcₖ² + r).
"""

from dataclasses import dataclass

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats

_GRID = np.logspace(-20, 5, 126)  # λ over the number of features
_EXACT = 1e-6  # a residual below this share of the labels' length is rounding


@dataclass(frozen=True)
class Uncertainty:
    """The variance of a label about its prediction, at a centred row."""

    noise: float
    scales: Floats  # the row is multiplied by these first
    directions: Floats  # orthonormal, one to a line: those that the labelled rows span
    variances: Floats  # of the coefficients along each
    unseen: float  # and along any other direction

    def at(self, rows: Floats) -> Floats:
        rows = rows * self.scales
        parts = np.square(rows @ self.directions.T)
        outside = np.maximum(linalg.squared_norms(rows) - parts.sum(axis=1), 0)
        return self.noise + parts @ self.variances + self.unseen * outside

    def times(self, factor: float) -> "Uncertainty":
        variances, unseen = factor * self.variances, factor * self.unseen
        return Uncertainty(factor * self.noise, self.scales, self.directions, variances, unseen)


@dataclass(frozen=True)
class Posterior:
    slopes: Floats
    lam: float  # the geometric mean, or 0 for labels that are fitted exactly
    uncertainty: Uncertainty
    lams: Floats
    noises: Floats  # each λ's chance times its σ²


def averaged_ridge(rows: Floats, labels: Floats, scales: Floats, precision: Floats) -> Posterior:
    """For centred rows and labels. A feature with a larger scale is penalized less."""
    n_labels, n_features = rows.shape
    left, singular, right = np.linalg.svd(rows * scales, full_matrices=False)
    present = linalg.resolved(singular, right, precision * scales * np.sqrt(n_labels))
    left, singular, right = left[:, present], singular[present], right[present]
    parts = left.T @ labels
    residual = float(np.square(labels - left @ parts).sum())
    unpenalized, has_unseen = parts / singular, len(singular) < n_features

    exact = n_labels > n_features + 1 and residual <= _EXACT**2 * (labels @ labels)
    if exact or not labels.any():
        noise = residual / max(n_labels - 1 - len(singular), 1)
        unseen = has_unseen * float(unpenalized @ unpenalized) / max(len(singular), 1)
        uncertainty = Uncertainty(noise, scales, right, noise / singular**2, unseen)
        return Posterior(unpenalized @ right * scales, 0.0, uncertainty, np.empty(0), np.empty(0))

    lams = max(n_features, 1) * _GRID
    lost = lams[:, None] / (singular**2 + lams[:, None])
    misfits = lost @ parts**2 + residual
    # The prior is flat in the angle whose cosine is the labels' correlation with the features.
    log_prior = 0.5 * np.log(_GRID) - np.log1p(_GRID)
    log_chances = 0.5 * np.log(lost).sum(axis=1) - (n_labels - 1) / 2 * np.log(misfits) + log_prior
    chances = np.exp(log_chances - log_chances.max())
    chances /= chances.sum()

    noises, mean_lost = chances * misfits / max(n_labels - 3, 1), chances @ lost
    between_lams = chances @ np.square(lost - mean_lost) * unpenalized**2
    variances = (noises / lams) @ lost + between_lams
    noise, unseen = float(noises.sum() * (1 + 1 / n_labels)), float((noises / lams).sum())
    return Posterior(
        ((1 - mean_lost) * unpenalized) @ right * scales,
        float(np.exp(chances @ np.log(lams))),
        Uncertainty(noise, scales, right, variances, unseen * has_unseen),
        lams,
        noises,
    )
