"""The model from a set of labels, and how far it can be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.host import linalg
from gpuvol.inputs.problems import plan_for
from gpuvol.labelling.features import Features
from gpuvol.regression import diagnostics
from gpuvol.regression.evidence import Posterior
from gpuvol.regression.fit import Fit, fit_labels
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Mask, Positions

_FEWEST_SOUND_LABELS = 10
_WORTH_MORE_LABELS = 0.95  # of today's error


class Labelled:
    """Rows of a pool that have labels, read once for any number of fits."""

    def __init__(self, features: Features, rows: Positions, lam: Any) -> None:
        n_bytes = 48 * len(rows) * features.pool.n_columns
        memory.require(n_bytes, f"fitting on {len(rows):,} rows", "use fewer rows")
        self.features, self.rows, self.values = features, rows, features.take(rows)
        self.penalties = None if lam is None else features.design.penalties(lam)

    def fit(self, labels: Floats, which: Mask | slice = slice(None)) -> tuple[Fit, Posterior]:
        return fit_labels(self.values[which], labels[which], self.features.summary, self.penalties)


@dataclass(frozen=True)
class Assessment:
    fit: Fit
    rank: int  # of the labelled rows
    held_out: Floats
    forecast: dict[int, float]  # the default fit's RMSE, by the number of labels
    mistyped: dict[int, float]  # what the other labels predict, by place among the labels
    beats_mean: bool
    rough: bool
    misses_directions: bool  # the pool varies in ways that no labelled row shows
    more_would_help: bool


def fit_and_assess(labelled: Labelled, labels: Floats) -> Assessment:
    rows, pool, n_labels = labelled.values, labelled.features.pool, len(labels)
    fit, posterior = labelled.fit(labels)

    def refit(which: Mask) -> Fit:
        return labelled.fit(labels, which)[0]

    guesses = diagnostics.held_out(rows, refit)
    forecast = _forecast(labelled, labels, fit, posterior)
    rank = linalg.rank(np.column_stack([np.ones(n_labels), rows]), pool.precision)
    has_no_ridge = labelled.penalties is not None and not labelled.penalties.any()
    should_span = has_no_ridge or n_labels >= pool.n_columns
    return Assessment(
        fit,
        rank,
        guesses,
        forecast,
        diagnostics.mistyped(rows, labels, guesses, refit),
        beats_mean=_beats_mean(fit, labels, guesses),
        rough=n_labels < min(max(2 * rank, _FEWEST_SOUND_LABELS), pool.n_rows),
        misses_directions=should_span
        and rank < pool.n_columns
        and rank < plan_for(pool).prepare().rank,
        more_would_help=min(forecast.values(), default=np.inf) < _WORTH_MORE_LABELS * fit.rmse,
    )


def _forecast(
    labelled: Labelled, labels: Floats, fit: Fit, posterior: Posterior
) -> dict[int, float]:
    pool, n_labels = labelled.features.summary, len(labels)
    sizes = [size for size in (2 * n_labels, 4 * n_labels) if n_labels > 1 and size <= pool.n_rows]
    if labelled.penalties is not None:
        fit = fit_labels(labelled.values, labels, pool)[0]
    ratios = diagnostics.error_ratios(posterior, pool.typical, n_labels, sizes)
    return {size: fit.rmse * ratio for size, ratio in zip(sizes, ratios, strict=True)}


def _beats_mean(fit: Fit, labels: Floats, guesses: Floats) -> bool:
    """Both by its own estimate, and on labels that it has not seen."""
    if not fit.r2 > 0.05:
        return False
    # Volume sampling picks rows that hold a direction alone. Held out, those are guessed wildly,
    # which says nothing of the fit that has seen them.
    guesses = np.clip(guesses, labels.min(), labels.max())
    errors = (labels - guesses) / fit.unit, (labels - labels.mean()) / fit.unit
    ours, of_mean = (np.square(error).mean() for error in errors)
    return bool(ours < 0.95 * of_mean * (len(labels) / (len(labels) - 1)) ** 2)
