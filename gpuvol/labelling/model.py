"""The model from a set of labels, and how far it can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.host import linalg
from gpuvol.inputs.problems import plan_for
from gpuvol.labelling.features import Features
from gpuvol.regression import diagnostics
from gpuvol.regression.curved import MOST_LABELS
from gpuvol.regression.fit import Fit, Fitted, Recipe, fit_labels
from gpuvol.regression.geometry import FEWEST_IN_A_VECTOR
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Mask, Positions

_FEWEST_SOUND_LABELS = 10
_WORTH_MORE_LABELS = 0.95  # of today's error
_NO_GAIN, _CLEAR_GAIN = 0.05, 0.15  # shares of the squared error
_MOST_COMPARED = 1000  # labels, to see whether a nonlinear model would be better


@dataclass(frozen=True)
class Wanted:
    """The model that the caller asks for."""

    lam: Any = None
    nonlinear: bool = False
    log: bool = False

    def check(self, n_labels: int) -> None:
        """Call before any work, and before any label is paid for."""
        if self.nonlinear and self.lam is not None:
            raise ValueError("lam is a linear model's penalty; leave it out of a nonlinear one")
        if self.nonlinear and n_labels > MOST_LABELS:
            raise ValueError(
                f"the nonlinear model takes at most {MOST_LABELS:,} labels, and these are "
                f"{n_labels:,}; use fewer, or the linear model"
            )


class Labelled:
    """Rows of a pool that have labels, read once for any number of fits."""

    def __init__(self, features: Features, rows: Positions, wanted: Wanted) -> None:
        wanted.check(len(rows))
        n_bytes = 64 * len(rows) * features.pool.n_columns
        memory.require(n_bytes, f"fitting on {len(rows):,} rows", "use fewer rows")
        self.features, self.values = features, features.take(rows)
        penalties = None if wanted.lam is None else features.design.penalties(wanted.lam)
        self.recipe = Recipe(penalties, wanted.nonlinear, wanted.log)

    def fit(self, labels: Floats, which: Mask | slice = slice(None), **changes: Any) -> Fitted:
        recipe = self.recipe._replace(**changes)
        return fit_labels(self.values[which], labels[which], self.features.summary, recipe)


def require_positive(labels: Floats, rows: Positions) -> None:
    if (odd := np.argwhere(labels <= 0)).size:
        raise ValueError(
            f"the label of row {rows[odd[0, 0]]} is {labels[tuple(odd[0])]:g}, which has no "
            "logarithm; mend it, or fit without the log"
        )


def notes_on_fit(found: Fitted, labelled: Labelled) -> list[str]:
    pool = labelled.features.summary
    if len(pool.numbers) < FEWEST_IN_A_VECTOR or labelled.recipe.penalties is not None:
        return []
    count = len(pool.as_vector.vectors[-1] if pool.as_vector else pool.numbers)
    way = "one vector, with one scale" if found.vector_share > 0.5 else "separate quantities"
    by = "the labels" if pool.as_vector else "their scales"
    return [f"{count:,} columns of numbers: fitted as {way}, by {by}"]


@dataclass(frozen=True)
class Assessment:
    fit: Fit
    notes: list[str]
    rank: int  # of the labelled rows
    held_out: Floats
    forecast: dict[int, float]  # the RMSE with no given λ, by the number of labels
    mistyped: dict[int, float]  # what the other labels predict, by place among the labels
    beats_mean: bool | None  # None where the labels cannot tell
    nonlinear_gain: float  # the share of the held-out RMSE that it would save, if clearly any
    rough: bool
    misses_directions: bool  # the pool varies in ways that no labelled row shows
    more_would_help: bool


def fit_and_assess(labelled: Labelled, labels: Floats) -> Assessment:
    rows, features, n_labels = labelled.values, labelled.features, len(labels)
    found, pool, penalties = labelled.fit(labels), features.pool, labelled.recipe.penalties

    def refit(which: Mask, **changes: Any) -> Fit:
        return labelled.fit(labels, which, vector_share=found.vector_share, **changes).fit

    fit, guesses = found.fit, diagnostics.held_out(rows, refit)
    forecast = _forecast(labelled, labels, found)
    rank = linalg.rank(np.column_stack([np.ones(n_labels), rows]), pool.precision)
    should_span = (penalties is not None and not penalties.any()) or n_labels >= pool.n_columns
    seen = diagnostics.has_seen_levels(rows, features.summary.declared.categories)
    is_default = penalties is None and not labelled.recipe.nonlinear
    return Assessment(
        fit,
        notes_on_fit(found, labelled),
        rank,
        guesses,
        forecast,
        diagnostics.mistyped(rows, labels, guesses, refit),
        _beats_mean(fit, labels, guesses, seen),
        _nonlinear_gain(rows, labels, guesses, refit) if is_default and fit.lam else 0.0,
        rough=n_labels < min(max(2 * rank, _FEWEST_SOUND_LABELS), pool.n_rows),
        misses_directions=should_span
        and rank < pool.n_columns
        and rank < plan_for(features.to_draw_from).prepare().rank,
        more_would_help=min(forecast.values(), default=np.inf) < _WORTH_MORE_LABELS * fit.rmse,
    )


def _forecast(labelled: Labelled, labels: Floats, found: Fitted) -> dict[int, float]:
    pool, n_labels = labelled.features.summary, len(labels)
    if labelled.recipe.penalties is not None:
        found = labelled.fit(labels, penalties=None, vector_share=found.vector_share)
    most = min(pool.n_rows, MOST_LABELS) if found.fit.curve else pool.n_rows
    sizes = [size for size in (2 * n_labels, 4 * n_labels) if size <= most and np.ptp(labels)]
    ratios = diagnostics.error_ratios(found, pool.typical, n_labels, sizes)
    return {size: found.fit.rmse * ratio for size, ratio in zip(sizes, ratios, strict=True)}


def _beats_mean(fit: Fit, labels: Floats, guesses: Floats, seen: Mask) -> bool | None:
    """Its own estimate and the labels that it has not seen must agree, either way."""
    if np.isnan(fit.r2) or np.count_nonzero(seen) < 3:
        return None
    others = labels.mean() + (labels.mean() - labels) / (len(labels) - 1)
    gain, error = diagnostics.gain(labels[seen], guesses[seen], others[seen])
    if fit.r2 > _NO_GAIN and gain > _NO_GAIN:
        return True
    is_enough = np.count_nonzero(seen) >= 2 * _FEWEST_SOUND_LABELS
    return False if is_enough and max(fit.r2, gain + error) < _CLEAR_GAIN else None


def _nonlinear_gain(rows: Floats, labels: Floats, guesses: Floats, refit: Any) -> float:
    if len(rows) < 2 * _FEWEST_SOUND_LABELS:
        return 0.0
    some = np.arange(len(rows)) % -(-len(rows) // _MOST_COMPARED) == 0

    def held_out(*, nonlinear: bool) -> Floats:
        def fit(which: Mask) -> Fit:
            chosen = np.isin(np.arange(len(rows)), np.flatnonzero(some)[which])
            return refit(chosen, nonlinear=nonlinear)

        return diagnostics.held_out(rows[some], fit)

    linear = guesses if some.all() else held_out(nonlinear=False)
    gain, error = diagnostics.gain(labels[some], held_out(nonlinear=True), linear)
    return 1 - float(np.sqrt(1 - gain)) if gain > max(_CLEAR_GAIN, 2 * error) else 0.0
