"""Which rows to label next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.inputs.problems import dependence, plan_for
from gpuvol.labelling.features import Features
from gpuvol.regression.refinement import most_useful
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.progress import progress_bar

MOST_REFINED = 2000  # labels, earlier ones included

_LEAST_SHORTLIST, _SHORTLIST_LAM = 1500, 1.0


@dataclass(frozen=True)
class Choice:
    rows: Positions
    lam: float  # that they were sampled with
    rank: int | None  # of the pool, if it was asked for
    caveats: list[str]  # for the caller to pass on


def choose(
    features: Features,
    size: int,
    *,
    labelled: Positions = NO_ROWS,
    excluded: Positions = NO_ROWS,
    lam: Any = None,
    refine: bool = False,
    method: str = "auto",
    rng: np.random.Generator,
    progress: bool = False,
    with_rank: bool = False,
) -> Choice:
    """Sorted new rows: an exact volume sample, or with `refine` the best of a larger one."""
    n_labels, caveats = size + len(labelled), []
    n_left = features.pool.n_rows - len(labelled) - len(excluded)
    if refine and n_labels > MOST_REFINED:
        caveats.append(
            f"refining gains too little for its cost beyond {MOST_REFINED:,} labels, "
            f"and these make {n_labels:,}; the rows are an exact volume sample instead"
        )
    count = size
    if refine and not caveats and 0 < size < n_left:
        count = min(max(_LEAST_SHORTLIST, 3 * size), n_left)
        lam = 0.0 if method == "forward" else _SHORTLIST_LAM
    elif lam is None:
        lam = sampling_lam(features, n_labels)
    penalties = features.design.penalties(lam)
    plan = plan_for(
        features.uncentred or features.pool,
        lam=penalties,
        keep=labelled,
        exclude=excluded,
        method=method,
    )
    with progress_bar(1, show=progress) as report:
        if prepared := plan.prepare() if with_rank else None:
            draws, order = plan.draw(prepared, count, 1, rng, report), prepared.coordinates.rank
        else:
            draws, order = plan.draw_once(count, 1, rng, report)
    rows = draws[0]
    if count > size:
        listed = np.append(labelled, rows)
        rows = np.sort(listed[most_useful(features.take(listed), len(labelled), size)])
    return Choice(
        rows, lam, prepared.rank if prepared else None, caveats + dependence(plan.problem, order)
    )


def sampling_lam(features: Features, n_labels: int) -> float:
    """0 if the labels can determine every coefficient, or else a quarter of the total variance."""
    if n_labels >= features.pool.n_columns:
        return 0.0
    return float(f"{features.summary.typical.var(axis=0).sum() / 4 or 1.0:.3g}")
