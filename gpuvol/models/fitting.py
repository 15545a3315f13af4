"""Fit one target. `TrainingSet.fit` is the outline.

It always makes the default Bayesian fit, since the intervals come from that. A given λ then
replaces its coefficients, and a Gaussian process its predictions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from gpuvol.inputs import checks
from gpuvol.models.bayesian_ridge import BayesianRidge, PredictiveVariance
from gpuvol.models.evidence import Evidence
from gpuvol.models.features import Features
from gpuvol.models.gaussian_process import fit_gaussian_process
from gpuvol.models.geometry import FeatureMap, Geometry, PoolSample
from gpuvol.models.least_squares import solve_ridge
from gpuvol.models.model import MAX_EXPONENT, Model, ModelOptions
from gpuvol.models.spectra import Candidate
from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.runtime.threads import parallel_map

N_FOLDS = 6
_MAX_LABELS_TO_CHOOSE = 300  # So many are enough to choose how a spectrum is preprocessed.
# Each pair is the top of a scale from 0, and what the largest label must exceed to suggest it.
_SCALES_OF_SCORES = ((1.0, 0.05), (100.0, 95.0))
# They are if this share of them is within this share of the scale from an end.
_SHARE_AT_AN_END = 0.2
_NEAR_AN_END = 0.05

# Groups are replicates if less than this share of the features' variance lies within them. Fitted
# one by one, replicates pass for proof that there is no noise.
_REPLICATE_SHARE = 0.2

# These three decide whether the plain numbers are one vector.
_VECTOR_FOLDS = 5
_STUDENT_DEGREES = 3  # of freedom, in the distribution by which held-out errors are judged
# Held-out errors come from fits that share most of their labels, so they count for less.
_CROSS_VALIDATION_WEIGHT = 0.25
# These scale a log model's room above its largest label. With no room the RMSE doubles on lognormal
# targets. With too much it doubles on house prices, and on shares that crowd below 100%.
_HEADROOM_BY_FIT = 0.2
_HEADROOM_BY_TAIL = 4
_MIN_POSITIVE_LABELS = 8  # So many positive labels suggest that the target cannot be negative.
# Exact repeats are kept if the labelled rows and their copies make up this share of the pool.
_WHOLE_POOL_SHARE = 0.95


class FitResult(NamedTuple):
    """A model, with the workings of its fit that the checks on it need."""

    model: Model
    evidence: Evidence
    feature_map: FeatureMap  # of the linear fit
    vector_probability: float  # that the plain numbers are one vector


class HeldOut(NamedTuple):
    """What fits that did not see each labelled row made of it, or NaN if there was no such fit."""

    predictions: Floats
    stds: Floats
    responses: Floats
    response_stds: Floats


@dataclass(frozen=True)
class TrainingSet:
    """Labelled rows, and all that is needed to fit the same model on some of them."""

    rows: Floats
    labels: Floats
    pool: PoolSample
    options: ModelOptions
    groups: Positions | None = None  # each row's, if rows of one group may share their errors
    vector_probability: float | None = None  # from an earlier fit, which saves estimating it again
    preprocessings: Sequence[Candidate] = ()  # for the labels to choose from

    @classmethod
    def of(
        cls, features: Features, rows: Positions, labels: Floats, options: ModelOptions
    ) -> "TrainingSet":
        """Take the pool's rows at these positions."""
        preprocessings = features.preprocessings if options.preprocess else ()
        values = features.take_for_fit(rows)
        return cls(values, labels, features.summary, options, preprocessings=preprocessings)

    def subset(self, keep: Mask | Positions) -> "TrainingSet":
        groups = None if self.groups is None else self.groups[keep]
        return replace(self, rows=self.rows[keep], labels=self.labels[keep], groups=groups)

    def with_options(self, **changes: Any) -> "TrainingSet":
        return replace(self, options=replace(self.options, **changes))

    @cached_property
    def units(self) -> Positions:
        """Number the independent units from 0 up: the groups, or else the rows themselves."""
        if self.groups is None:
            return np.arange(len(self.labels))
        return np.unique(self.groups, return_inverse=True)[1]

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def has_groups(self) -> bool:
        return self.n_units < len(self.labels)

    @property
    def shows_spread(self) -> bool:
        """Whether the labels can say anything of the error."""
        is_whole_pool = 1 < len(self.labels) == self.pool.n_rows
        return is_whole_pool or (self.n_units > 1 and bool(np.ptp(self.labels)))

    def unit_means(self, values: Floats) -> Floats:
        return np.bincount(self.units, values) / np.bincount(self.units)

    def _row_means(self) -> Floats:
        sums = np.zeros((self.n_units, self.rows.shape[1]))
        np.add.at(sums, self.units, self.rows)
        return sums / np.bincount(self.units)[:, None]

    def averaged(self) -> "TrainingSet":
        """Return a training set with one row for each group: its mean."""
        labels = self.unit_means(self.labels)
        return replace(self, rows=self._row_means(), labels=labels, groups=None)

    @cached_property
    def has_replicates(self) -> bool:
        """Whether each group's rows are so alike that the default fit takes only their mean."""
        if not self.has_groups or self.options.lam is not None:
            return False
        geometry = self.pool.likeliest
        within = geometry.base_map(self.rows - self._row_means()[self.units]).var(axis=0).sum()
        overall = geometry.base_map(geometry.sample).var(axis=0).sum()
        return bool(within < _REPLICATE_SHARE * overall)

    @property
    def responses(self) -> Floats:
        return np.log(self.labels) if self.options.log else self.labels

    @property
    def is_binary(self) -> bool:
        return bool(np.isin(self.labels, (0, 1)).all())

    @property
    def limits(self) -> tuple[float, float] | None:
        """The ends of the scale, if the labels are rates or scores that crowd towards one."""
        if self.is_binary:
            return 0.0, 1.0
        for top, least_reach in _SCALES_OF_SCORES:
            if self.labels.min() >= 0 and least_reach < self.labels.max() <= top:
                is_at_an_end = np.minimum(self.labels, top - self.labels) < _NEAR_AN_END * top
                return (0.0, top) if is_at_an_end.mean() >= _SHARE_AT_AN_END else None
        return None

    def held_out(self, n_folds: int = N_FOLDS, known: HeldOut | None = None) -> HeldOut:
        """Predict each row of the first folds by a fit on all other folds. A group is in one.

        The folds that are `known` from an earlier call are not fitted again.
        """
        folds = self.units % N_FOLDS
        results = np.full((len(HeldOut._fields), len(folds)), np.nan)
        if known:
            results[:] = known
        unfitted = np.unique(folds[np.isnan(results[0]) & (folds < n_folds)])
        for fold in unfitted if self.n_units > 1 else ():
            model = replace(self.subset(folds != fold).fit().model, has_spread=True)
            responses = model.responses(self.rows[folds == fold])
            results[:, folds == fold] = HeldOut(
                predictions=model.prediction_from(responses.mean),
                stds=model.std_from(responses),
                responses=responses.mean,
                response_stds=model.response_std(responses),
            )
        return HeldOut(*results)

    def fit(self) -> FitResult:
        if self.has_replicates:
            return self.averaged().fit()
        if self.preprocessings and self.options.lam is None:
            return _fit_spectra(self)
        options = self.options
        responses = self.responses
        result = _fit_bayesian(self, responses)
        model = result.model
        if options.lam is not None:
            ridge = _with_given_penalty(
                model, self.rows, responses, options.lam, self.pool.precision
            )
            return result._replace(model=ridge)
        if options.log:
            model = replace(model, log_ceiling=_log_ceiling(model, self.rows, responses))
        return result._replace(model=model)


def _fit_spectra(training: TrainingSet) -> FitResult:
    """Fit with the preprocessing that has the most evidence, or with the first that fits exactly.

    A linear model takes only a linear one, so that its coefficients still give its predictions.
    Those beside a process come from the best linear one too.
    """

    def fit_with(candidate: Candidate, labelled: TrainingSet) -> FitResult:
        preprocessing, pool = candidate
        rows = preprocessing(labelled.rows) if preprocessing else labelled.rows
        # With groups, only some fits might be of their means, and so not comparable.
        return replace(labelled, rows=rows, pool=pool, groups=None, preprocessings=()).fit()

    def log_evidence(result: FitResult) -> float:
        is_exact = not result.model.lam
        return np.inf if is_exact else result.evidence.log_total

    step = ceil(len(training.labels) / _MAX_LABELS_TO_CHOOSE)
    some = training.subset(np.arange(0, len(training.labels), step))
    trials = [
        (candidate, fit_with(candidate, some))
        for candidate in training.preprocessings
        if candidate.is_linear or training.options.nonlinear
    ]
    trials.sort(key=lambda trial: log_evidence(trial[1]), reverse=True)
    best, result = trials[0]
    linear, linear_result = next(trial for trial in trials if trial[0].is_linear)
    if step > 1:
        result = linear_result = fit_with(best, training)
        if best is not linear:
            linear_result = fit_with(linear, training.with_options(nonlinear=False))
    if not (best.is_linear or result.model.process):  # An exact fit has no process.
        best, result = linear, linear_result

    coef = linear_result.model.coef
    if linear.preprocessing:
        coef = linear.preprocessing.to_columns(coef)
    model = replace(
        result.model,
        coef=coef,
        bias=np.zeros(len(coef)),
        has_spread=training.shows_spread,
        preprocessing=best.preprocessing,
    )
    return result._replace(model=model)


def _log_ceiling(model: Model, rows: Floats, log_labels: Floats) -> float:
    """Return the logarithm of the largest prediction that a log model may make.

    On an outlying row the exponential would turn a small error into a huge one. So predictions may
    exceed the largest label only as far as the fit is good, and the largest labels lie apart.
    """
    if not (model.lam and model.noise):  # The fit is exact.
        return MAX_EXPONENT
    signal = np.var(model.response(rows))
    by_fit = _HEADROOM_BY_FIT * signal / (model.response_scale * np.sqrt(model.noise))
    by_tail = _HEADROOM_BY_TAIL * np.ptp(np.sort(log_labels)[-3:])
    headroom = min(by_fit, by_tail)
    return min(float(log_labels.max() + headroom), MAX_EXPONENT)


def _with_given_penalty(
    bayesian: Model, rows: Floats, responses: Floats, lam: Any, precision: Floats
) -> Model:
    """Return the model with the coefficients of plain ridge, whose intercept is not penalized."""
    penalties = np.append(0.0, checks.penalties(lam, rows.shape[1]))
    with_intercept = np.column_stack([np.ones(len(rows)), rows])
    coef = solve_ridge(with_intercept, responses[:, None], penalties, np.append(0, precision))[:, 0]
    bias = (coef - bayesian.coef) / bayesian.response_scale
    return replace(bayesian, coef=coef, lam=float(penalties[-1]), bias=bias)


def _fit_bayesian(training: TrainingSet, responses: Floats) -> FitResult:
    """Make the default fit, and if it is to be nonlinear the Gaussian process on top of it."""
    has_spread = training.shows_spread
    limits = training.limits if training.options.lam is None else None
    is_binary = training.is_binary
    looks_positive = len(responses) >= _MIN_POSITIVE_LABELS and bool((training.labels > 0).all())
    offset = responses[0]
    scale = float(np.ptp(responses)) or 1.0
    distinct = _without_exact_repeats(training.rows, responses, training.pool.sample)
    training = replace(training, labels=(responses - offset) / scale).subset(distinct)

    main, coef, vector_probability = _fit_linear(training)
    posterior = main.best_fit.posterior
    evidence = posterior.evidence
    is_noisy = training.labels.any() and not posterior.is_exact
    process = None
    if training.options.nonlinear and is_noisy:
        process, evidence = fit_gaussian_process(main)
        # The process takes the place of the likelier linear fit, and the other keeps its share.
        share = max(vector_probability, 1 - vector_probability)
        other_coef = coef - share * main.coef
        process = replace(
            process,
            intercept=share * process.intercept + other_coef[0] + offset / scale,
            slopes=share * process.slopes + other_coef[1:],
            dual_coef=share * process.dual_coef,
        )

    coef = scale * coef
    coef[0] += offset
    model = Model(
        coef=coef,
        # The evidence's λ is for features of total variance 1, and standardized ones have p.
        lam=evidence.lam * max(training.rows.shape[1], 1) if is_noisy else 0.0,
        response_scale=scale,
        mean_row=main.mean_row,
        predictive_variance=_predictive_variance(main),
        bias=np.zeros(len(coef)),
        has_spread=has_spread,
        process=process,
        log=training.options.log,
        limits=limits if is_noisy or is_binary else None,
        looks_positive=looks_positive,
    )
    return FitResult(model, evidence, main.best_fit.feature_map, vector_probability)


def _fit_linear(training: TrainingSet) -> tuple[BayesianRidge, Floats, float]:
    """Fit the plain numbers as separate quantities and as one vector, and average the two.

    Return the likelier fit, the averaged intercept and slopes, and the probability of a vector.
    """
    rows = training.rows
    pool = training.pool

    def fit_in(geometry: Geometry) -> BayesianRidge:
        weights = _row_weights(rows, geometry)
        return BayesianRidge(geometry, rows, training.labels, weights, pool.precision)

    as_declared = fit_in(pool.declared)
    if not pool.as_vector:
        return as_declared, as_declared.coef, 0.0
    as_vector = fit_in(pool.as_vector)
    vector_probability = training.vector_probability
    if vector_probability is None:
        vector_probability = _vector_probability(as_declared, as_vector, training)
    coef = np.zeros(1 + rows.shape[1])
    for probability, fit in (1 - vector_probability, as_declared), (vector_probability, as_vector):
        if probability:  # Fits are lazy, so one that has no weight costs nothing.
            coef += probability * fit.coef
    likelier = as_vector if vector_probability > 0.5 else as_declared
    return likelier, coef, vector_probability


def _predictive_variance(fit: BayesianRidge) -> PredictiveVariance:
    """Return the fit's own variance, unless it is exact only because many labels are equal."""
    variance = fit.best_fit.predictive_variance(len(fit.rows))
    posterior = fit.best_fit.posterior
    n_coefficients = len(posterior.directions) + 1
    if posterior.is_exact and len(np.unique(fit.labels)) <= n_coefficients:
        # By Laplace's rule of succession, the next label may yet differ.
        n_spare_labels = len(fit.labels) - n_coefficients
        return variance._replace(noise=float(fit.labels.var()) / (n_spare_labels + 2))
    return variance


def _without_exact_repeats(rows: Floats, labels: Floats, pool_sample: Floats) -> Positions:
    """Return the indices of the rows to fit: all, or one of each if repeats always agree.

    A row that recurs with the same label would pass for proof that there is no noise.
    """
    hashing = np.random.default_rng(0).normal(size=rows.shape[1])
    hashes = (rows * hashing).sum(axis=1)
    _, first_copies, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
    has_repeats = len(first_copies) < len(rows)
    repeats_agree = (labels == labels[first_copies][copy_of]).all()
    if not (has_repeats and repeats_agree):
        return np.arange(len(rows))
    # Where the pool has hardly any other rows, there is nothing to generalize to.
    pool_hashes = (pool_sample * hashing).sum(axis=1)
    if np.isin(pool_hashes, hashes).mean() > _WHOLE_POOL_SHARE:
        return np.arange(len(rows))
    return np.sort(first_copies)


def _row_weights(rows: Floats, geometry: Geometry) -> Floats:
    """Weigh each row by the root of the number of pool rows to which it is the nearest.

    Volume sampling favours outlying rows, and this gives more say to those that stand for many.
    On real tables it saves 2.6% of the loss at two labels a column, and 1.6% at five.
    """
    if geometry.vectors or len(rows) >= len(geometry.sample):
        return np.ones(len(rows))
    weights = np.sqrt(np.maximum(geometry.n_represented(rows), 1))
    return weights / weights.mean()


def _vector_probability(
    as_declared: BayesianRidge, as_vector: BayesianRidge, training: TrainingSet
) -> float:
    """Return the probability that the plain numbers are one vector, by cross-validation.

    The scales alone mostly tell. This rescues a table of many like quantities of which few matter.
    """
    pool = training.pool
    if training.n_units < 2 * _VECTOR_FOLDS or not training.labels.any():
        return float(pool.likeliest is pool.as_vector)
    folds = training.units % _VECTOR_FOLDS
    errors = np.array([_held_out_errors(as_declared, folds), _held_out_errors(as_vector, folds)])
    # Held out, an outlying row is guessed wildly. Student's t keeps a few such from deciding.
    scale = _STUDENT_DEGREES * np.median(errors) + 1e-20
    losses = (_STUDENT_DEGREES + 1) / 2 * np.log1p(errors / scale).sum(axis=1)
    loss_as_declared, loss_as_vector = losses
    log_odds = pool.log_odds_of_vector + _CROSS_VALIDATION_WEIGHT * (
        loss_as_declared - loss_as_vector
    )
    return round(float(expit(log_odds)), 2)


def _held_out_errors(fit: BayesianRidge, folds: Positions) -> Floats:
    """Return the squared errors of a cross-validation, fold after fold."""

    def errors_in(fold: int) -> Floats:
        train = folds != fold
        weights = fit.weights[train] / fit.weights[train].mean()
        refit = replace(fit, rows=fit.rows[train], labels=fit.labels[train], weights=weights)
        return np.square(refit.predict(fit.rows[~train]) - fit.labels[~train])

    _ = fit.geometry.feature_variances  # Compute this once, before the threads all ask for it.
    work_per_fold = 60 * fit.rows.size * min(fit.rows.shape)  # a few eigendecompositions
    errors = parallel_map(errors_in, range(_VECTOR_FOLDS), work=_VECTOR_FOLDS * work_per_fold)
    return np.concatenate(list(errors))
