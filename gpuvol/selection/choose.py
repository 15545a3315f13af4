"""Choose the rows to label next. Every way of choosing begins with an exact volume sample.

- The exact choice is that sample.
- The refined choice draws a longer one as a shortlist, and takes the most useful rows from it.
- The constrained choice does the same, within a budget, by whole groups, or with rows from each
  stratum.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuvol.inputs.problems import dependence_warnings, make_plan
from gpuvol.models.features import Features
from gpuvol.models.geometry import principal_components
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.progress import progress_bar
from gpuvol.sampling.bad_entries import checked_rows
from gpuvol.sampling.order import in_order
from gpuvol.sampling.plan import Plan
from gpuvol.selection.budget import BudgetTracker
from gpuvol.selection.constrained import buy_greedily
from gpuvol.selection.constraints import Constraints
from gpuvol.selection.refined import is_unsafe_to_refine, select_greedily

MAX_REFINED_LABELS = 2000  # Earlier labels count too. The work grows with their cube.

_MIN_SHORTLIST = 1500
_SHORTLIST_PER_LABEL = 3
_SHORTLIST_LAM = 1.0  # It stands in for a given λ, which may be too small for a wide pool.
_RANK_TOLERANCE = 1e-4  # It errs towards a low rank, as a sampler would refuse one too high.


@dataclass(frozen=True)
class Choice:
    """The new rows, as positions in the pool, and what their draw has shown."""

    rows: Positions
    lam: float  # that they were sampled with
    rank: int | None  # of the pool, if it was asked for and the draw has shown it
    warnings: list[str]  # for the caller to pass on


@dataclass(frozen=True)
class _Request:
    """The arguments of `choose` that every way of choosing needs."""

    features: Features
    labelled: Positions
    excluded: Positions
    lam: Any
    method: str
    rng: np.random.Generator
    progress: bool
    with_rank: bool

    @property
    def n_available(self) -> int:
        return self.features.pool.n_rows - len(self.labelled) - len(self.excluded)

    def points(self, rows: Positions) -> Floats:
        """Return these rows' features for the heuristics, scaled as the fit will scale them."""
        values = self.features.take(rows)
        if self.lam is not None or not self.features.has_intercept:
            return values
        return self.features.summary.likeliest.base_map(values)


class _Draw(NamedTuple):
    choice: Choice
    plan: Plan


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
    """Choose `size` new rows, or groups. The size may be None only where there is a budget.

    The rows are sorted, unless they are `ordered`, which puts those to label first at the front.
    `lam` is the fit's ridge penalty, or None if the fit will learn it. Constraints imply `refine`.
    """
    request = _Request(features, labelled, excluded, lam, method, rng, progress, with_rank)
    if constraints and request.n_available:
        choice = _choose_within_constraints(request, size, constraints)
    elif refine:
        choice = _choose_refined(request, size or 0, ordered)
    else:
        choice = _choose_exact(request, size or 0, ordered)
    return choice if ordered else replace(choice, rows=np.sort(choice.rows))


def _choose_exact(request: _Request, size: int, ordered: bool) -> Choice:
    choice, plan = _draw(request, size, n_labels=size)
    if not ordered:
        return choice
    return replace(choice, rows=in_order(plan, choice.rows[None], request.rng)[0])


def _choose_refined(request: _Request, size: int, ordered: bool) -> Choice:
    """Take the most useful rows of a shortlist, unless that would not pay or there is no choice."""
    reason = _reason_not_to_refine(request, size)
    if reason:
        exact = _choose_exact(request, size, ordered)
        warning = f"{reason}; the rows are an exact volume sample instead"
        return replace(exact, warnings=[warning, *exact.warnings])
    has_rows_to_choose = 0 < size < request.n_available
    has_order_to_choose = ordered and 0 < size == request.n_available
    if not (has_rows_to_choose or has_order_to_choose):
        return _choose_exact(request, size, ordered)

    shortlist = _draw_shortlist(request, size)
    listed = np.append(request.labelled, shortlist.rows)
    best = select_greedily(
        request.points(listed),
        len(request.labelled),
        size,
        intercept=request.features.has_intercept,
    )
    return replace(shortlist, rows=listed[best])


def _reason_not_to_refine(request: _Request, size: int) -> str | None:
    n_labels = size + len(request.labelled)
    if n_labels > MAX_REFINED_LABELS:
        return (
            f"refining gains too little for its cost beyond {MAX_REFINED_LABELS:,} labels, "
            f"and these make {n_labels:,}"
        )
    features = request.features
    if features.has_intercept and is_unsafe_to_refine(request.points(features.sample_rows)):
        return (
            "these rows have little in common and differ in length, as sparse variants do, "
            "and refining would choose untypical ones"
        )
    return None


def _choose_within_constraints(
    request: _Request, size: int | None, constraints: Constraints
) -> Choice:
    """Buy the most useful items for their price, and then at random until nothing more fits."""
    unavailable = np.append(request.labelled, request.excluded)
    available = np.delete(np.arange(request.features.pool.n_rows), unavailable)
    tracker = BudgetTracker(constraints, size, request.labelled, available, request.rng)
    likely_size = min(tracker.likely_count(), len(available), MAX_REFINED_LABELS * 3 // 4)
    shortlist = _draw_shortlist(request, likely_size)
    was_cut_short = buy_greedily(
        tracker,
        shortlist.rows,
        request.labelled,
        request.points,
        MAX_REFINED_LABELS,
        request.rng,
        intercept=request.features.has_intercept,
    )
    warnings = shortlist.warnings
    if was_cut_short:
        warning = (
            f"refining gains too little for its cost beyond {MAX_REFINED_LABELS:,} labels; "
            "the rest were drawn at random, within the constraints"
        )
        warnings = [warning, *warnings]
    tracker.spend_the_rest(request.rng)
    return replace(shortlist, rows=tracker.bought_rows(), warnings=warnings)


def _draw_shortlist(request: _Request, n_labels: int) -> Choice:
    """Draw the volume sample from which `n_labels` rows will be picked."""
    if request.lam is not None:  # The method "forward" takes no penalty.
        request = replace(request, lam=0.0 if request.method == "forward" else _SHORTLIST_LAM)
    length = min(max(_MIN_SHORTLIST, _SHORTLIST_PER_LABEL * n_labels), request.n_available)
    return _draw(request, length, n_labels).choice


def _draw(request: _Request, size: int, n_labels: int) -> _Draw:
    """Draw `size` rows exactly, from as many directions of the pool as `n_labels` can determine."""
    features = request.features
    components = None
    penalties = np.zeros(())
    if request.lam is not None:
        penalties = features.design.penalties(request.lam)
    elif not features.has_intercept:
        penalties = np.array(_ridge_if_too_few(features.pool, size))
    elif n_labels:
        components = _leading_components(features, n_labels, request.labelled)
    plan = make_plan(
        components or features.sampling_pool,
        lam=penalties,
        keep=request.labelled,
        exclude=request.excluded,
        method=request.method,
    )

    pool_rank = None
    with progress_bar(1, show=request.progress) as report:
        if request.with_rank and not components:
            prepared = plan.prepare()
            draws = plan.draw(prepared, size, 1, request.rng, report)
            pool_rank = prepared.rank
            penalized_rank = prepared.coordinates.rank
        else:
            draws, penalized_rank = plan.draw_once(size, 1, request.rng, report)
    lam = 0.0 if request.lam is None else request.lam
    warnings = [] if components else dependence_warnings(plan.problem, penalized_rank)
    return _Draw(Choice(draws[0], lam, pool_rank, warnings), plan)


def _ridge_if_too_few(pool: Pool, size: int) -> float:
    """Return the squared length of a typical row if `size` rows cannot span the columns, else 0."""
    if size >= pool.n_columns:
        return 0.0
    some_rows = checked_rows(pool, np.arange(0, pool.n_rows, pool.n_rows // 100 + 1))
    return float(np.square(some_rows).sum(axis=1).mean()) or 1.0


def _leading_components(features: Features, size: int, labelled: Positions) -> Pool | None:
    """Project the pool on the intercept and as many components as the labels can determine.

    Return None if `size` new labels and the earlier ones can determine every coefficient.
    """
    n_columns = features.pool.n_columns
    if size >= n_columns:
        return None
    labelled_values = features.take(labelled)
    if size + _rank_with_intercept(labelled_values) >= n_columns:
        return None

    geometry = features.summary.likeliest
    # Uneven row weights break ties between components, as a balanced category has. Otherwise the
    # order of its levels would break them.
    weights = np.random.default_rng(0).uniform(0.99, 1.01, (len(geometry.sample), 1))
    points = geometry.base_map(geometry.centred_sample) * weights
    variances, directions = principal_components(points, size + len(labelled) - 1)
    directions = geometry.base_map.to_columns(directions.T).T / np.sqrt(variances)
    # Earlier labels may be dependent along these directions, and so determine fewer of them.
    while True:
        n_determined = size + _rank_with_intercept(labelled_values @ directions)
        if 1 + directions.shape[1] <= n_determined:
            return features.projected(directions)
        directions = directions[:, : n_determined - 1]


def _rank_with_intercept(rows: Floats) -> int:
    if not len(rows):
        return 0
    with_intercept = np.column_stack([np.ones(len(rows)), rows])
    return int(np.linalg.matrix_rank(with_intercept, rtol=_RANK_TOLERANCE))
