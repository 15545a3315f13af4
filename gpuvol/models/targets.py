"""Fit one target of a pool, with all that is said of it at once. The slower checks come later."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from gpuvol.inputs.problems import make_plan
from gpuvol.linalg import factorizations
from gpuvol.models.assessment import Assessment, assess
from gpuvol.models.claims import Witnesses
from gpuvol.models.features import Features
from gpuvol.models.fitted import Claims, Subgroup
from gpuvol.models.fitting import N_FOLDS, FitResult, HeldOut, TrainingSet
from gpuvol.models.geometry import MIN_VECTOR_WIDTH
from gpuvol.models.model import Model, ModelOptions
from gpuvol.models.predictions import predict_pool, warnings_on_blank_spectra
from gpuvol.models.unlike_pool import warnings_on_columns, warnings_on_costs
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.threads import managed_threads
from gpuvol.tables.table import Header

# With many labels, or dear fits, only the folds that hold this many units are fitted.
_ENOUGH_HELD_OUT = 150
_MAX_CHEAP_WORK = 1e6  # multiply-adds in a linear fit
_ROWS_FOR_A_SUBGROUP = 300  # So many stand for its unlabelled rows.


class Subgroups(NamedTuple):
    """A column by whose values means are wanted."""

    column: str
    codes: Positions  # for each row
    values: Sequence[str | float | None]  # for each code


class Context(NamedTuple):
    """What is known of the pool's rows beside their features."""

    groups: Positions | None = None  # A negative code means no group.
    costs: Floats | None = None
    advice_on_costs: str = "add the costs to the pool as a column"
    subgroups: Subgroups | None = None


@dataclass(frozen=True)
class TargetFit:
    """A fit that is still at hand, with its labels, and so can be checked further."""

    training: TrainingSet
    result: FitResult
    held_out: HeldOut
    claims: Claims
    rank: int  # of the labelled rows, with the intercept
    misses_directions: bool  # The pool varies in ways that no labelled row shows.
    cautions: list[str]  # warnings that the error may be far larger than is estimated

    @property
    def model(self) -> Model:
        return self.result.model

    @cached_property
    def assessment(self) -> Assessment:
        """The checks that take several more fits."""
        with managed_threads():
            return assess(self.training, self.result, self.claims, self.held_out)


def fit_target(
    features: Features, rows: Positions, labels: Floats, options: ModelOptions, context: Context
) -> TargetFit:
    """Fit the labels of the pool's rows at these positions."""
    options.check(len(rows))
    training = TrainingSet.of(features, rows, labels, options)
    if context.groups is not None:
        # A row with no group is one of its own.
        groups = np.where(context.groups[rows] < 0, -1 - rows, context.groups[rows])
        training = replace(training, groups=groups)
    result = training.fit()
    training = replace(training, vector_probability=result.vector_probability)
    # A subgroup needs the errors of all its own labels.
    held_out = training.held_out(N_FOLDS if context.subgroups else _n_folds_to_fit(training))
    is_unlabelled = ~np.isin(features.sample_rows, rows)
    unlabelled = training.pool.sample[is_unlabelled if is_unlabelled.any() else slice(None)]
    witnesses = Witnesses(training, result.model, held_out, unlabelled)
    claims = _claims(witnesses, features, rows, context.subgroups)
    model = result.model
    if model.has_spread:
        model = replace(model, widening=witnesses.widening)

    cautions = warnings_on_columns(features, training)
    cautions += warnings_on_blank_spectra(features.design, [model], features.design._n_blanks)
    if context.costs is not None:
        advice = context.advice_on_costs
        cautions += warnings_on_costs(features, training, rows, context.costs, advice)
    with_intercept = np.column_stack([np.ones(len(rows)), training.rows])
    rank = factorizations.rank(with_intercept, np.append(0, training.pool.precision))
    return TargetFit(
        training=training,
        result=result._replace(model=model),
        held_out=held_out,
        claims=claims,
        rank=rank,
        misses_directions=_misses_directions(features, options, len(rows), rank),
        cautions=cautions,
    )


def _n_folds_to_fit(training: TrainingSet) -> int:
    is_cheap = training.rows.size * min(training.rows.shape) < _MAX_CHEAP_WORK
    if is_cheap and not training.options.nonlinear:
        return N_FOLDS
    return min(ceil(N_FOLDS * _ENOUGH_HELD_OUT / training.n_units), N_FOLDS)


def _claims(
    witnesses: Witnesses, features: Features, rows: Positions, subgroups: Subgroups | None
) -> Claims:
    """Make the claims, with a pass over the pool unless the mean of a line is enough."""
    model = witnesses.model
    if not (model.process or model.log or model.limits or subgroups):
        return witnesses.claims(model.predict(features.means[None])[0])
    pool, scaling = features.raw or (features.pool, None)
    predictions = predict_pool(pool, model, scaling)
    claims = witnesses.claims(predictions.mean())
    if subgroups is None:
        return claims

    found = []
    for code in np.unique(subgroups.codes):
        members = np.flatnonzero(subgroups.codes == code)
        is_own = subgroups.codes[rows] == code
        others = np.setdiff1d(members, rows)
        step = len(others) // _ROWS_FOR_A_SUBGROUP + 1
        unlabelled = features.take(others[::step]) if others.size else None
        mean = witnesses.mean_of(is_own, len(members), predictions[members].mean(), unlabelled)
        found.append(Subgroup(subgroups.values[code], len(members), int(is_own.sum()), mean))
    found.sort(key=lambda subgroup: _in_natural_order(subgroup.value))
    return claims._replace(by=subgroups.column, subgroups=found)


def _in_natural_order(value: str | float | None) -> float:
    """Return a key that sorts numbers by their size, and leaves all else after them as it was."""
    number = re.match(r"[(\[]?(-?\d+(\.\d+)?)", str(value))
    return float(number[1]) if number else np.inf


def _misses_directions(features: Features, options: ModelOptions, n_labels: int, rank: int) -> bool:
    """Return whether the labelled rows have a lower rank than the pool, where they should not."""
    n_columns = features.pool.n_columns
    is_unpenalized = options.lam is not None and not np.any(options.lam)
    should_span = is_unpenalized or n_labels >= n_columns
    if not should_span or rank >= n_columns:
        return False
    return rank < make_plan(features.sampling_pool).prepare().rank


def notes_on(fit: TargetFit) -> list[str]:
    """Say how groups, scores, a spectrum and many plain numbers were treated."""
    training = fit.training
    notes = []
    if training.has_groups:
        how = "fitted by their means" if training.has_replicates else "held out whole"
        notes.append(f"{training.n_units:,} groups, {how}; the error is that on other groups")
    if fit.model.limits:
        low, high = fit.model.limits
        notes.append(f"the labels look like scores, so predictions stay from {low:g} to {high:g}")
    if training.options.lam is not None:
        return notes
    pool = training.pool
    if training.preprocessings:
        pool = training.preprocessings[0].pool
        width = len(pool.declared.vectors[-1])
        choice = fit.model.preprocessing
        form = f"its {choice.name}" if choice else "no preprocessing"
        notes.append(f"{width:,} columns look like a spectrum, and the labels favour {form}")
    if len(pool.number_columns) >= MIN_VECTOR_WIDTH:
        columns = pool.as_vector.vectors[-1] if pool.as_vector else pool.number_columns
        is_vector = fit.result.vector_probability > 0.5
        reading = "one vector, with one scale" if is_vector else "separate quantities"
        reason = "the labels" if pool.as_vector else "their scales"
        notes.append(f"{len(columns):,} columns of numbers: fitted as {reading}, by {reason}")
    return notes


def logged_targets(log: Any, names: Sequence[str]) -> list[bool]:
    """Return whether each target is fitted by its logarithm. `log` is a flag, or some names."""
    if not isinstance(log, str | list | tuple):
        return [bool(log)] * len(names)
    targets = Header(tuple(names), "the targets")
    requested = [log] if isinstance(log, str) else log
    for name in requested:
        if not isinstance(name, str) or not targets.find(name):
            option = flag("--log-target")
            raise ValueError(f"{option} has {name!r}; give one of the targets {list(names)}")
    return [name in map(targets.find, requested) for name in names]


def require_positive(labels: Floats, rows: Positions, name: str, names: Sequence[str]) -> None:
    """Refuse a target's labels if one has no logarithm. `names` has all the targets."""
    not_positive = np.flatnonzero(labels <= 0)
    if not not_positive.size:
        return
    first = not_positive[0]
    label = f"the label of row {rows[first]}"
    cure = "fit without the log"
    if len(names) > 1:
        label += f" under {name!r}"
        cure = f"name only the other targets with {flag('--log-target')}"
    raise ValueError(f"{label} is {labels[first]:g}, which has no logarithm; mend it, or {cure}")
