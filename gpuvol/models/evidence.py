"""Ridge regression averaged over λ, each λ weighted by how well it explains the labels.

The model is y = Aw + noise of variance σ², with w drawn from N(0, σ²/λ). Let sₖ be the singular
values of A, cₖ the labels' coordinates along its left singular vectors, and e their squared length
outside its span. Ridge shrinks away the share fₖ = λ / (sₖ² + λ) of each coordinate. With n centred
labels, m = n − 1, and σ integrated out, the log evidence (marginal likelihood) of λ is

    ½ Σ log fₖ − (m/2) log(Σ fₖcₖ² + e).

See MacKay, "Bayesian interpolation", 1992. Both the linear fit and the Gaussian process use this.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.runtime.arrays import Floats

LAM_GRID = np.logspace(-20, 5, 126)  # It suits features whose total variance is 1.

_EXACT_TOLERANCE = 1e-6  # A residual below this share of the labels' length is rounding.
_RANK_TOLERANCE = 1e-13  # So is an eigenvalue below this share of the largest.
_MAX_SVD_ORDER = 64  # Beyond this, a Gram matrix's eigenvectors are several times as quick.
_TINY = 1e-300  # It keeps a logarithm finite.


class Evidence(NamedTuple):
    """What the labels say of λ. The arrays have an entry for each value in LAM_GRID."""

    log_total: float  # the log evidence, summed over λ
    posterior: Floats
    weighted_noise: Floats  # the posterior of λ times the expected σ² at that λ

    @classmethod
    def from_spectrum(
        cls,
        eigenvalues: Floats,
        coordinates: Floats,
        residual: float,
        n_labels: int,
        min_lam: float = 0.0,
    ) -> "Evidence":
        """Compute it from the sₖ², the cₖ and e of the module's formula, for λ ≥ `min_lam`."""
        shrinkage = shrinkage_on_grid(eigenvalues)
        misfits = shrinkage @ coordinates**2 + residual + _TINY
        # The signal is the share cos²θ = 1 / (1 + λ) of the variance, and the prior is flat in θ.
        log_prior = 0.5 * np.log(LAM_GRID) - np.log1p(LAM_GRID)
        log_evidence = 0.5 * np.log(shrinkage).sum(axis=1) - (n_labels - 1) / 2 * np.log(misfits)
        log_joint = np.where(min_lam <= LAM_GRID, log_prior + log_evidence, -np.inf)
        log_total = float(np.logaddexp.reduce(log_joint))
        posterior = np.exp(log_joint - log_total)
        # The posterior of σ² is an inverse gamma, whose mean is the misfit over m − 2.
        return cls(log_total, posterior, posterior * misfits / max(n_labels - 3, 1))

    @property
    def lam(self) -> float:
        """The geometric mean of λ under the posterior."""
        return float(np.exp(self.posterior @ np.log(LAM_GRID)))


def shrinkage_on_grid(eigenvalues: Floats) -> Floats:
    """Return fₖ, with a row for each λ and a column for each eigenvalue."""
    return LAM_GRID[:, None] / (eigenvalues + LAM_GRID[:, None])


def posterior_over_models(log_evidences: Sequence[float]) -> Floats:
    """Return the probability of each of some models that were equally likely beforehand."""
    return np.exp(np.array(log_evidences) - np.logaddexp.reduce(log_evidences))


def nonzero_eigenpairs(gram: Floats, tolerance: float = _RANK_TOLERANCE) -> tuple[Floats, Floats]:
    """Return eigenvalues and eigenvectors, without those that are only rounding."""
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    nonzero = eigenvalues > tolerance * eigenvalues.max(initial=0.0)
    return eigenvalues[nonzero], eigenvectors[:, nonzero]


class RidgePosterior(NamedTuple):
    """The mean and covariance of the k coefficients, where the labelled rows have rank r."""

    coef: Floats  # (k,)
    noise: float  # σ²
    directions: Floats  # (r, k), an orthonormal basis for the span of the labelled rows
    variances: Floats  # (r,), of the coefficients along each of those directions
    prior_variance: float  # and along any other direction
    evidence: Evidence
    is_exact: bool  # whether the labels are fitted without error, and so with no penalty

    @property
    def second_moments(self) -> Floats:
        """The expected square of each coefficient."""
        learned = (self.variances - self.prior_variance) @ np.square(self.directions)
        return self.coef**2 + np.maximum(self.prior_variance + learned, 0)


class _Spectrum(NamedTuple):
    singular_values: Floats  # (r,)
    right_vectors: Floats  # (r, k)
    coordinates: Floats  # (r,), of the labels along the left singular vectors
    residual: float  # their squared length outside the span of those


def averaged_ridge(
    features: Floats, labels: Floats, rounding: Floats, *, may_be_exact: bool
) -> RidgePosterior:
    """Fit centred labels, (n,), on centred features, (n, k), and average over λ.

    `rounding` is the length of the rounding error in each feature. With `may_be_exact`, labels
    that the features fit without error are taken to have no noise.
    """
    n_labels = len(labels)
    spectrum = _spectrum(features, labels, rounding)
    singular_values, right_vectors, coordinates, residual = spectrum
    n_spare_labels = n_labels - 1 - len(singular_values)
    has_no_residual = n_spare_labels > 0 and residual <= _EXACT_TOLERANCE**2 * (labels @ labels)
    if has_no_residual and may_be_exact:
        return _exact_posterior(spectrum, n_spare_labels)
    if has_no_residual:
        # A few labels may agree by chance, so allow for the noise of one typical label.
        residual = float(labels @ labels) / n_labels

    evidence = Evidence.from_spectrum(singular_values**2, coordinates, residual, n_labels)
    unpenalized = coordinates / singular_values
    shrinkage = shrinkage_on_grid(singular_values**2)
    mean_shrinkage = evidence.posterior @ shrinkage
    weighted_priors = evidence.weighted_noise / LAM_GRID
    variance_given_lam = weighted_priors @ shrinkage
    variance_from_lam = evidence.posterior @ np.square(shrinkage - mean_shrinkage) * unpenalized**2
    return RidgePosterior(
        coef=((1 - mean_shrinkage) * unpenalized) @ right_vectors,
        noise=float(evidence.weighted_noise.sum()),
        directions=right_vectors,
        variances=variance_given_lam + variance_from_lam,
        prior_variance=float(weighted_priors.sum()),
        evidence=evidence,
        is_exact=False,
    )


def _exact_posterior(spectrum: _Spectrum, n_spare_labels: int) -> RidgePosterior:
    """Return plain least squares. An unseen direction may matter as much as the seen ones do."""
    unpenalized = spectrum.coordinates / spectrum.singular_values
    noise = spectrum.residual / n_spare_labels
    return RidgePosterior(
        coef=unpenalized @ spectrum.right_vectors,
        noise=noise,
        directions=spectrum.right_vectors,
        variances=noise / spectrum.singular_values**2,
        prior_variance=float(unpenalized @ unpenalized) / max(len(unpenalized), 1),
        evidence=Evidence(0.0, np.zeros(len(LAM_GRID)), np.zeros(len(LAM_GRID))),
        is_exact=True,
    )


def _spectrum(features: Floats, labels: Floats, rounding: Floats) -> _Spectrum:
    left, singular_values, right = _thin_svd(features)
    nonzero = factorizations.resolved(singular_values, right, rounding)
    coordinates = np.where(nonzero, labels @ left, 0.0)
    residual = float(np.square(labels - left @ coordinates).sum())
    return _Spectrum(singular_values[nonzero], right[nonzero], coordinates[nonzero], residual)


def _thin_svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return U, s and Vᵀ. For a large matrix they come from the smaller of its Gram matrices."""
    if min(matrix.shape) <= _MAX_SVD_ORDER:
        return np.linalg.svd(matrix, full_matrices=False)
    if len(matrix) > matrix.shape[1]:
        eigenvalues, right = nonzero_eigenpairs(matrix.T @ matrix)
        singular_values = np.sqrt(eigenvalues)
        return matrix @ (right / singular_values), singular_values, right.T
    eigenvalues, left = nonzero_eigenpairs(matrix @ matrix.T)
    singular_values = np.sqrt(eigenvalues)
    return left, singular_values, (left / singular_values).T @ matrix
