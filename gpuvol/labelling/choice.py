"""Which rows to label next."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.inputs.problems import dependence, plan_for
from gpuvol.labelling.account import Account
from gpuvol.labelling.constrained import buy_the_best, likely_count
from gpuvol.labelling.constraints import Constraints
from gpuvol.labelling.features import Features
from gpuvol.protocol import Pool
from gpuvol.regression.geometry import principal_components
from gpuvol.regression.refinement import most_useful
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.progress import progress_bar
from gpuvol.sampling.order import in_order
from gpuvol.sampling.preparation.first_pass import checked_rows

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
    size: int | None,
    *,
    labelled: Positions = NO_ROWS,
    excluded: Positions = NO_ROWS,
    lam: Any = None,
    refine: bool = False,
    constraints: Constraints | None = None,
    ordered: bool = False,
    method: str = "auto",
    rng: np.random.Generator,
    progress: bool = False,
    with_rank: bool = False,
) -> Choice:
    """New rows: an exact volume sample, or with `refine` or `constraints` the best of many.

    Only a budget can stand in for the size.
    """
    n_left, account, caveats = features.pool.n_rows - len(labelled) - len(excluded), None, []
    if constraints and n_left:
        free = np.delete(np.arange(features.pool.n_rows), np.append(labelled, excluded))
        account = Account(constraints, size, labelled, free, rng)
        size = min(likely_count(account), n_left, MOST_REFINED * 3 // 4)
    size = size or 0
    if refine and not account and (n_labels := size + len(labelled)) > MOST_REFINED:
        caveats.append(
            f"refining gains too little for its cost beyond {MOST_REFINED:,} labels, "
            f"and these make {n_labels:,}; the rows are an exact volume sample instead"
        )
    refine = bool(account) or (refine and not caveats and 0 < size < n_left + ordered)
    count = min(max(_LEAST_SHORTLIST, 3 * size), n_left) if refine else size

    pool, penalties, given_lam = None, np.zeros(()), lam is not None
    if given_lam:
        lam = lam if not refine else 0.0 if method == "forward" else _SHORTLIST_LAM
        penalties = features.design.penalties(lam)
    elif not features.intercept:
        penalties = np.array(_ridge_if_too_few(features, count))
    elif size:
        pool = _leading_components(features, size, labelled)
    plan = plan_for(
        pool or features.to_draw_from, lam=penalties, keep=labelled, exclude=excluded, method=method
    )
    with progress_bar(1, show=progress) as report:
        if prepared := plan.prepare() if with_rank and not pool else None:
            draws, order = plan.draw(prepared, count, 1, rng, report), prepared.coordinates.rank
        else:
            draws, order = plan.draw_once(count, 1, rng, report)
    if with_rank and pool:
        prepared = plan_for(features.to_draw_from, exclude=excluded).prepare()

    def values_of(rows: Positions) -> Floats:
        as_they_are, values = given_lam or not features.intercept, features.take(rows)
        return values if as_they_are else features.summary.likeliest.plain(values)

    rows, intercept = draws[0], features.intercept
    if account:
        if buy_the_best(account, rows, labelled, values_of, MOST_REFINED, rng, intercept=intercept):
            caveats.append(
                f"refining gains too little for its cost beyond {MOST_REFINED:,} labels; "
                "the rest were drawn at random, within the constraints"
            )
        rows = account.finish(rng)
    elif refine:
        listed = np.append(labelled, rows)
        rows = listed[most_useful(values_of(listed), len(labelled), size, intercept=intercept)]
    elif ordered:
        rows = in_order(plan, draws, rng)[0]
    caveats += [] if pool else dependence(plan.problem, order)
    rank = prepared.rank if prepared else None
    return Choice(rows if ordered else np.sort(rows), lam or 0.0, rank, caveats)


def _ridge_if_too_few(features: Features, count: int) -> float:
    """The squared length of a typical row, if so few rows cannot span the columns."""
    if count >= (pool := features.pool).n_columns:
        return 0.0
    rows = checked_rows(pool, np.arange(0, pool.n_rows, pool.n_rows // 100 + 1))
    return float(np.square(rows).sum(axis=1).mean()) or 1.0


def _leading_components(features: Features, size: int, labelled: Positions) -> Pool | None:
    """The intercept and as many principal components as the labels can determine, if not all."""
    n_columns = features.pool.n_columns
    if size >= n_columns:
        return None
    known = features.take(labelled)
    if size + _rank(known) >= n_columns:
        return None
    geometry = features.summary.likeliest
    # Uneven weights break ties between components, which the levels' order would break otherwise.
    weights = np.random.default_rng(0).uniform(0.99, 1.01, (len(geometry.typical), 1))
    lifted = geometry.plain(geometry.centred) * weights
    variances, directions = principal_components(lifted, size + len(labelled) - 1)
    directions = geometry.plain.back(directions.T).T / np.sqrt(variances)
    while 1 + directions.shape[1] > (most := size + _rank(known @ directions)):
        directions = directions[:, : most - 1]
    return features.projected(directions)


def _rank(rows: Floats) -> int:
    """With the intercept. Rather too low than too high, which a sampler would refuse."""
    rows = np.column_stack([np.ones(len(rows)), rows])
    return int(np.linalg.matrix_rank(rows, rtol=1e-4)) if len(rows) else 0
