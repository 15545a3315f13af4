"""The nonlinear fit: a Gaussian process whose kernel is a mixture of a linear and a Matérn one.

It starts from a `BayesianRidge` fit, whose prior says which features matter, and so how distances
are measured. The Matérn kernel's share and the noise λ are then averaged by their evidence. The
linear fit is one of the candidates in that average, so the process is never much worse. See
Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, chapters 2 and 4.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuvol.linalg.factorizations import squared_norms
from gpuvol.linalg.row_math import NUMPY_MATH, Curves, Factor, Mixture, Points, RowMath
from gpuvol.models.bayesian_ridge import BayesianRidge
from gpuvol.models.evidence import (
    LAM_GRID,
    Evidence,
    nonzero_eigenpairs,
    posterior_over_models,
    shrinkage_on_grid,
)
from gpuvol.models.geometry import FeatureMap
from gpuvol.runtime.arrays import Floats

MAX_NONLINEAR_LABELS = 2000  # The fit's time grows with their cube.

_MATERN_SHARES = (0.02, 0.3, 1.0)
# Labels are nearly linear in a spectrum, so a still smaller share saves 1 to 7% of the loss there.
_SHARES_FOR_SPECTRA = (0.002, *_MATERN_SHARES)
# Among features of total variance 1, the Matérn kernel gives labels about this variance. Dividing
# by it puts the two kernels on one scale.
_MATERN_VARIANCE = 0.6
# A smooth curve can pass through any labels, so this share of their squares always counts as noise.
_NOISE_FLOOR = 1e-8
# A λ is too small where the leave-one-out error is this many times its best. That saves a third of
# the error on 300 uniform rows of repeated infrared scans, and costs 0.1% on tables.
_MAX_ERROR_RATIO = 1.2
_LEVERAGE_ROUNDING = 1e-10  # With a leverage this near to 1, a row's left-out error is rounding.


def centre_kernel(kernel: Floats) -> Floats:
    """Return the kernel matrix of the same rows once their mean feature is taken off."""
    means = kernel.mean(axis=0)
    return kernel - means - means[:, None] + means.mean()


class InnerProducts(NamedTuple):
    """The inner products of a row's features with m training rows', and with themselves.

    The feature map is folded into the training rows, so a new row's features are never formed.
    """

    training: Points
    squared_scales: Floats  # (p + q,)
    extra: Floats  # (p + q, k)

    @classmethod
    def under(cls, feature_map: FeatureMap, training_rows: Floats) -> "InnerProducts":
        features = feature_map(training_rows)
        return cls(
            training=Points(feature_map.to_columns(features).T, squared_norms(features)),
            squared_scales=np.square(feature_map.scales),
            extra=feature_map.extra,
        )

    def squares(self, rows: Floats, math: RowMath) -> Floats:
        """Return each row's inner product with itself."""
        squares = math.weighted_squares(rows, self.squared_scales)
        if self.extra.size:
            squares += math.squared_norms(rows @ self.extra)
        return squares


class KernelValues(NamedTuple):
    """Both kernels, between the m training rows."""

    linear: Floats  # (m, m)
    matern: Floats  # (m, m)

    def mixed(self, matern_share: float) -> Floats:
        return (1 - matern_share) * self.linear + matern_share * self.matern


@dataclass(frozen=True)
class ProcessKernels:
    """The linear and the Matérn kernel, as functions of a row against fixed training rows."""

    training_rows: Floats  # (m, p)
    ranks: Curves  # of the q quantities, whose ranks are features too
    linear_map: FeatureMap  # from the columns and ranks to the linear kernel's features
    distance_map: FeatureMap  # and to the Matérn kernel's, which differ only in old files

    @cached_property
    def _ranked_rows(self) -> Floats:
        return NUMPY_MATH.with_curves(self.training_rows, self.ranks)

    @cached_property
    def linear(self) -> InnerProducts:
        return InnerProducts.under(self.linear_map, self._ranked_rows)

    @cached_property
    def distance(self) -> InnerProducts:
        if all(map(np.array_equal, self.linear_map, self.distance_map)):
            return self.linear
        return InnerProducts.under(self.distance_map, self._ranked_rows)

    def values(self) -> KernelValues:
        rows = self._ranked_rows
        linear = self.linear.training.products(rows)
        products = self.distance.training.products(rows)
        squares = self.distance.squares(rows, NUMPY_MATH)
        matern = NUMPY_MATH.matern(products, squares, squares)
        return KernelValues(linear, matern / _MATERN_VARIANCE)


class ProcessVariance(NamedTuple):
    """The variance of a label about its prediction, under one mixture of the kernels."""

    mixture: Mixture  # Its offsets are each training row's mean kernel value.
    grand_mean: float  # the mean of those
    linear: InnerProducts | None  # None if they are those that the distances come from
    mean_weights: Floats  # (m,), each 1/m, because a product is the quickest way to a mean
    root: Factor  # (m, r), an R with R Rᵀ = E[σ²/λ · (K + λI)⁻¹]
    prior_scale: float  # E[σ²/λ]
    floor: float  # from the noise, the intercept and any groups

    @property
    def distance_mixture(self) -> Mixture:
        """The part of the mixture that the distances' inner products give."""
        return self.mixture if self.linear is None else self.mixture._replace(linear_weight=0.0)

    def at(self, rows: Floats, squares: Floats, mixed: Floats, math: RowMath) -> Floats:
        """Compute it from the distances' squares and the values of `distance_mixture`."""
        linear_weight, matern_weight, _ = self.mixture
        if self.linear is not None:
            squares = self.linear.squares(rows, math)
            mixed = mixed + self.linear.training.products(rows) * linear_weight
        diagonal = squares * linear_weight + matern_weight
        mean_kernel = mixed @ self.mean_weights + self.grand_mean
        prior = (diagonal - mean_kernel * 2 + self.grand_mean) * self.prior_scale
        explained = self.root.squared_norms(mixed, math)
        return (prior - explained).clip(0, None) + self.floor


class ProcessPredictor(NamedTuple):
    """A process, reduced to the constants that its predictions need."""

    ranks: Curves
    distance: InnerProducts
    intercept: float
    slopes: Floats  # (p + q,), for all that is linear in the columns and their ranks
    matern_coef: Floats  # (m,)
    variance: ProcessVariance | None

    @property
    def width(self) -> int:
        return max(len(self.slopes), len(self.matern_coef))

    def __call__(self, rows: Floats, math: RowMath) -> list[Floats]:
        """Return the rows' responses, and then their variances if those are wanted."""
        rows = math.with_curves(rows, self.ranks)
        squares = self.distance.squares(rows, math)
        training = self.distance.training
        linear_part = rows @ self.slopes + self.intercept
        if self.variance is None:
            return [linear_part + training.matern_sums(rows, squares, self.matern_coef, math)]
        matern_part, mixed = training.matern_sums_and_mixture(
            rows, squares, self.matern_coef, self.variance.distance_mixture, math
        )
        return [linear_part + matern_part, self.variance.at(rows, squares, mixed, math)]


@dataclass(frozen=True)
class GaussianProcess:
    """A fitted process. Its mean averages all mixtures, and its variance is the likeliest one's."""

    kernels: ProcessKernels
    intercept: float
    slopes: Floats  # (p,), the default linear fit's, times its probability
    dual_coef: Floats  # (2, m), of the training rows under the linear and the Matérn kernel
    matern_share: float  # in the likeliest mixture
    weighted_noise: Floats  # from that mixture's `Evidence`

    @property
    def noise(self) -> float:
        return float(self.weighted_noise.sum())

    def predictor(self, scale: float, variance: ProcessVariance | None) -> ProcessPredictor:
        """Return the predictor of the process's values times `scale`."""
        linear_coef, matern_coef = self.dual_coef
        slopes = self.kernels.linear.training.columns @ linear_coef
        slopes[: len(self.slopes)] += self.slopes
        return ProcessPredictor(
            ranks=self.kernels.ranks,
            distance=self.kernels.distance,
            intercept=scale * self.intercept,
            slopes=scale * slopes,
            matern_coef=scale / _MATERN_VARIANCE * matern_coef,
            variance=variance,
        )

    @cached_property
    def variance(self) -> ProcessVariance:
        kernels = self.kernels
        kernel = kernels.values().mixed(self.matern_share)
        eigenvalues, eigenvectors = nonzero_eigenpairs(centre_kernel(kernel))
        weighted_priors = self.weighted_noise / LAM_GRID
        inverses = weighted_priors @ (1 / (eigenvalues + LAM_GRID[:, None]))
        return ProcessVariance(
            mixture=Mixture(
                linear_weight=1 - self.matern_share,
                matern_weight=self.matern_share / _MATERN_VARIANCE,
                offsets=kernel.mean(axis=0),
            ),
            grand_mean=float(kernel.mean()),
            linear=None if kernels.linear is kernels.distance else kernels.linear,
            mean_weights=np.full(len(kernel), 1 / len(kernel)),
            root=Factor((eigenvectors - eigenvectors.mean(axis=0)) * np.sqrt(inverses)),
            prior_scale=float(weighted_priors.sum()),
            floor=self.noise * (1 + 1 / len(kernel)),
        )


def fit_gaussian_process(linear: BayesianRidge) -> tuple[GaussianProcess, Evidence]:
    """Fit the labels of a linear fit. Also return the evidence of the likeliest mixture."""
    coef = linear.coef
    kernels = _kernels_from(linear)
    values = kernels.values()
    mean_label = linear.labels.mean()
    evidences = []
    dual_coefs = []
    shares = _SHARES_FOR_SPECTRA if linear.geometry.has_spectrum else _MATERN_SHARES
    for share in shares:
        evidence, dual_coef = _kernel_ridge(values.mixed(share), linear.labels - mean_label)
        evidences.append(evidence)
        dual_coefs.append(np.outer([1 - share, share], dual_coef))

    log_evidences = [linear.log_evidence, *(evidence.log_total for evidence in evidences)]
    of_linear, *of_mixtures = posterior_over_models(log_evidences)
    dual_coef = np.tensordot(of_mixtures, dual_coefs, axes=1)
    mean_kernels = np.array([values.linear.mean(axis=0), values.matern.mean(axis=0)])
    intercept = (
        of_linear * coef[0] + (1 - of_linear) * mean_label - (mean_kernels * dual_coef).sum()
    )
    best = int(np.argmax(log_evidences[1:]))
    process = GaussianProcess(
        kernels=kernels,
        intercept=float(intercept),
        slopes=of_linear * coef[1:],
        dual_coef=dual_coef,
        matern_share=shares[best],
        weighted_noise=evidences[best].weighted_noise,
    )
    return process, evidences[best]


def _kernel_ridge(kernel: Floats, centred_labels: Floats) -> tuple[Evidence, Floats]:
    """Return the evidence for a kernel, and the dual coefficients averaged over λ."""
    eigenvalues, eigenvectors = nonzero_eigenpairs(centre_kernel(kernel))
    coordinates = centred_labels @ eigenvectors
    residual = np.square(centred_labels - eigenvectors @ coordinates).sum()
    residual += _NOISE_FLOOR * centred_labels @ centred_labels
    min_lam = _least_safe_lam(eigenvalues, eigenvectors, centred_labels)
    n_labels = len(centred_labels)
    evidence = Evidence.from_spectrum(eigenvalues, coordinates, residual, n_labels, min_lam)
    mean_inverses = evidence.posterior @ (1 / (eigenvalues + LAM_GRID[:, None]))
    dual_coef = eigenvectors @ (coordinates * mean_inverses)
    return evidence, dual_coef - dual_coef.mean()


def _least_safe_lam(eigenvalues: Floats, eigenvectors: Floats, centred_labels: Floats) -> float:
    """Return the least λ down to which the leave-one-out error stays near its best.

    A few near twins with one label, such as repeated scans of a sample, pass for proof that there
    is no noise. The evidence then favours a curve that swings wildly between the other labels.
    """
    explained = 1 - shrinkage_on_grid(eigenvalues)
    fitted = (explained * (centred_labels @ eigenvectors)) @ eigenvectors.T
    leverages = explained @ np.square(eigenvectors).T + 1 / len(centred_labels)
    left_out = (centred_labels - fitted) / np.maximum(1 - leverages, _LEVERAGE_ROUNDING)
    errors = squared_norms(left_out)
    is_resolved = leverages.max(axis=1) < 1 - _LEVERAGE_ROUNDING
    best = int(np.where(is_resolved, errors, np.inf).argmin())
    too_wild = np.flatnonzero(
        is_resolved[:best] & (errors[:best] > _MAX_ERROR_RATIO * errors[best])
    )
    return float(LAM_GRID[too_wild[-1] + 1]) if too_wild.size else 0.0


def _kernels_from(linear: BayesianRidge) -> ProcessKernels:
    """Weigh the features by how much they seem to matter in a linear fit with the ranks added."""
    ranked = _with_ranks(linear)
    # A second update of the prior saves 3 to 8% of the loss on real tables.
    feature_map = _feature_map(ranked, ranked.updated_prior(ranked.best_fit))
    return ProcessKernels(
        training_rows=linear.rows,
        ranks=linear.geometry.ranks,
        linear_map=feature_map,
        distance_map=feature_map,
    )


def _with_ranks(linear: BayesianRidge) -> BayesianRidge:
    """Return the same fit with the quantities' ranks as further columns."""
    ranks = linear.geometry.ranks
    if not ranks.columns.size:
        return linear
    return replace(
        linear,
        geometry=linear.geometry.with_ranks,
        rows=NUMPY_MATH.with_curves(linear.rows, ranks),
        precision=np.append(linear.precision, np.zeros(len(ranks.columns))),
    )


def _feature_map(linear: BayesianRidge, prior: Floats) -> FeatureMap:
    """Return the map that expresses a prior, without the extra features that it sets to zero."""
    geometry = linear.geometry
    scales, extra = geometry.feature_map.rescaled(geometry.scales_for(prior))
    return FeatureMap(scales, extra[:, extra.any(axis=0)])
