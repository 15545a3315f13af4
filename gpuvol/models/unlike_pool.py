"""Warn where the labelled rows are unlike the pool, since the estimated error then misleads.

There is one test. Each column, each column's blankness and the costs are compared on the labelled
rows and on a sample of the pool. They differ if, beyond some value, there lie half of the pool's
rows but at most a tenth of the labelled ones.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtr

from gpuvol.models.features import Features
from gpuvol.models.fitting import TrainingSet
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.wording import some_of
from gpuvol.tables.cells.categories import BLANK_LEVEL
from gpuvol.tables.encoding.encoders import OneHot, Standardized

_LABELLED_SHARE = 0.1  # With no more than this share of the labels in some part of the pool,
_POOL_SHARE = 0.5  # and at least this share of its rows there, that part is missed.
_FALSE_ALARM_RATE = 1e-4  # for each column, were the labelled rows uniform ones
_SAME_COLUMN_CORRELATION = 0.99


def _missed_side(labelled: Floats, in_pool: Floats, n_units: int) -> str | None:
    """Return "high" or "low" if the labelled rows miss that side of a column, beyond chance."""
    labelled = labelled[np.isfinite(labelled)]
    if not labelled.size:
        return None
    for side, sign in ("high", 1), ("low", -1):
        edge = np.quantile(sign * labelled, 1 - _LABELLED_SHARE, method="higher")
        pool_share = np.mean(sign * in_pool > edge)
        n_beyond = int(n_units * np.mean(sign * labelled > edge))
        if pool_share >= _POOL_SHARE and bdtr(n_beyond, n_units, pool_share) < _FALSE_ALARM_RATE:
            return side
    return None


def warnings_on_columns(features: Features, training: TrainingSet) -> list[str]:
    """Name the columns whose blanks, or whose high or low values, the labelled rows miss."""
    sample = training.pool.sample
    vector_entries = {j for entries in training.pool.likeliest.vectors for j in entries.tolist()}
    blank_in_pool = []
    by_side: dict[str, list[str]] = {"high": [], "low": []}
    for encoder, columns in _scalar_columns(features):
        labelled = training.rows[:, columns]
        in_pool = sample[:, columns]
        if encoder.column in features.design._n_blanks:
            blanks = [_is_blank(encoder, values).astype(float) for values in (labelled, in_pool)]
            if _missed_side(blanks[0], blanks[1], training.n_units) == "high":
                blank_in_pool.append(encoder.column)
                continue
        if isinstance(encoder, Standardized) and columns.start not in vector_entries:
            side = _missed_side(labelled[:, 0], in_pool[:, 0], training.n_units)
            if side:
                by_side[side].append(encoder.column)

    warnings = []
    if blank_in_pool:
        warnings.append(
            f"the labelled rows have {some_of(blank_in_pool)}, and most of the pool does not, so "
            "the true error may be far larger; leave that out, or label rows where it is blank"
        )
    for side, names in by_side.items():
        if names:
            warnings.append(
                f"hardly any labelled row has {some_of(names)} as {side} as most of the pool does, "
                "so the true error may be far larger; label some such rows"
            )
    return warnings


def _scalar_columns(features: Features) -> Iterator[tuple[Standardized | OneHot, slice]]:
    """Yield the encoder of each column that is no vector, with the place of its features."""
    start = 0
    for encoder in features.design._encoders:
        stop = start + len(encoder.names)
        if isinstance(encoder, Standardized | OneHot):
            yield encoder, slice(start, stop)
        start = stop


def _is_blank(encoder: Standardized | OneHot, values: Floats) -> Floats:
    """Find a column's blanks among its features. A number's are its mean, and so are zero."""
    if isinstance(encoder, OneHot) and BLANK_LEVEL in encoder.levels:
        return values[:, encoder.levels.index(BLANK_LEVEL)]
    return np.all(values == 0, axis=1)


def warnings_on_costs(
    features: Features, training: TrainingSet, rows: Positions, costs: Floats, advice: str
) -> list[str]:
    """Warn if only cheap rows have labels, unless the model has the costs among its features."""
    in_pool = costs[features.sample_rows]
    if _missed_side(costs[rows], in_pool, training.n_units) != "high":
        return []
    has_cost = np.isfinite(in_pool)
    sample = training.pool.sample[has_cost]
    centred_costs = in_pool[has_cost] - in_pool[has_cost].mean()
    covariances = np.abs(centred_costs @ (sample - sample.mean(axis=0))) / len(sample)
    largest_covariances = centred_costs.std() * sample.std(axis=0)
    if np.any(covariances > _SAME_COLUMN_CORRELATION * largest_covariances):
        return []
    return [
        "hardly any but cheap rows have labels, and the cost is no feature. If the target depends "
        f"on it, the predictions are biased and the true error is far larger; {advice}"
    ]
