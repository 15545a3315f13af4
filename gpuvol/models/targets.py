"""Fit one target of a pool, with all that is said of it at once. The slower checks come later."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuvol.models.features import Features
from gpuvol.models.fitted import FittedTarget
from gpuvol.models.fitting import FitResult, TrainingSet
from gpuvol.models.geometry import MIN_VECTOR_WIDTH
from gpuvol.models.model import ModelOptions
from gpuvol.models.pool_mean import pool_mean
from gpuvol.models.unlike_pool import warnings_on_columns, warnings_on_costs
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.tables.table import name_key


class Context(NamedTuple):
    """What is known of the pool's rows beside their features."""

    groups: Positions | None = None  # A negative code means no group.
    costs: Floats | None = None
    advice_on_costs: str = "add the costs to the pool as a column"


class TargetFit(NamedTuple):
    target: FittedTarget  # without findings
    training: TrainingSet
    result: FitResult
    notes: list[str]
    cautions: list[str]  # warnings that the error may be far larger than is estimated


def fit_target(
    name: str,
    features: Features,
    rows: Positions,
    labels: Floats,
    options: ModelOptions,
    context: Context,
) -> TargetFit:
    """Fit the labels of the pool's rows at these positions."""
    options.check(len(rows))
    groups = None
    if context.groups is not None:
        # A row with no group is one of its own.
        groups = np.where(context.groups[rows] < 0, -1 - rows, context.groups[rows])
    training = TrainingSet(features.take_for_fit(rows), labels, features.summary, options, groups)
    result = training.fit()
    mean, mean_std = pool_mean(features, training, result.model)

    cautions = warnings_on_columns(features, training)
    if context.costs is not None:
        advice = context.advice_on_costs
        cautions += warnings_on_costs(features, training, rows, context.costs, advice)
    target = FittedTarget(
        name=name,
        n_labels=len(rows),
        model=result.model,
        lam_was_given=options.lam is not None,
        pool_mean=mean,
        pool_mean_std=mean_std,
    )
    return TargetFit(target, training, result, _notes_on(training, result), cautions)


def _notes_on(training: TrainingSet, result: FitResult) -> list[str]:
    """Say how groups were treated, and whether many plain numbers were fitted as one vector."""
    notes = []
    if training.has_groups:
        how = "fitted by their means" if training.has_replicates else "held out whole"
        notes.append(f"{training.n_units:,} groups, {how}; the error is that on other groups")
    pool = training.pool
    if len(pool.number_columns) >= MIN_VECTOR_WIDTH and training.options.lam is None:
        columns = pool.as_vector.vectors[-1] if pool.as_vector else pool.number_columns
        is_vector = result.vector_probability > 0.5
        reading = "one vector, with one scale" if is_vector else "separate quantities"
        reason = "the labels" if pool.as_vector else "their scales"
        notes.append(f"{len(columns):,} columns of numbers: fitted as {reading}, by {reason}")
    return notes


def logged_targets(log: Any, names: Sequence[str]) -> list[bool]:
    """Return whether each target is fitted by its logarithm. `log` is a flag, or some names."""
    if not isinstance(log, str | list | tuple):
        return [bool(log)] * len(names)
    keys = [name_key(name) for name in names]
    requested = [log] if isinstance(log, str) else log
    for name in requested:
        if not isinstance(name, str) or name_key(name) not in keys:
            raise ValueError(
                f"{flag('--log-target')} has {name!r}; give one of the targets {list(names)}"
            )
    return [key in map(name_key, requested) for key in keys]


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
