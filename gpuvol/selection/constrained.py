"""The refined choice under constraints, a heuristic: the most gain for the price, item by item.

`refined.Gains` scores the items of a shortlist, and `budget.BudgetTracker` has the last word on
each. An item is a row or a group, and a large group is scored by a random few of its members.
"""

from collections.abc import Callable

import numpy as np

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.selection.budget import BudgetTracker
from gpuvol.selection.refined import PADDING, Gains

# These size a shortlist. The time grows with the square of its rows.
_EXTRA_ROWS = 600  # About so many rows are added for their low cost, and again for their stratum.
_MIN_GROUPS = 120  # There is room for at least so many sampled groups.
_MAX_GROUP_ROWS = 1900  # All its groups together are scored by at most so many members,
_MAX_MEMBERS = 32  # and one group by at most so many.


def buy_greedily(
    tracker: BudgetTracker,
    sample: Positions,
    labelled: Positions,
    points_of: Callable[[Positions], Floats],
    max_labels: int,
    rng: np.random.Generator,
    *,
    intercept: bool,
) -> bool:
    """Buy items from a shortlist. Return whether `max_labels` stopped that before the limits did.

    `sample` is a volume sample of the available rows. It stands for the pool, and its items are on
    the shortlist. `points_of` gives the features of rows.
    """
    # Earlier labels may take only half of `max_labels`, which leaves room for new ones.
    labelled = rng.permutation(labelled)[: max_labels // 2]
    items = _shortlist(tracker, sample, max_labels, rng)
    member_rows = _sample_members(tracker, items, max_labels, rng)
    if tracker.by_groups and 2 * len(sample) > _MAX_GROUP_ROWS:
        sample = sample[::2]  # The members take most of the rows that there is time for.

    scored_rows = np.append(labelled, sample)
    rows, members = _with_members(scored_rows, member_rows)
    gains = Gains(
        points_of(rows), min(max_labels, len(rows)), len(scored_rows), intercept=intercept
    )
    has_groups = tracker.item_sizes[items].max() > 1
    if has_groups:
        gains.form_groups(members, tracker.item_sizes[items])
    for point in range(len(labelled)):
        gains.label(point)

    n_labels = len(labelled)
    on_offer = np.ones(len(items), dtype=bool)
    while tracker.slots_left:
        on_offer &= tracker.item_costs[items] <= tracker.budget_left
        if not on_offer.any():
            break
        if n_labels + members.shape[1] > max_labels:
            return True
        item_gains = gains.of_groups() if has_groups else gains.of_points()[members[:, 0]]
        bought = _buy_best(tracker, items, item_gains / tracker.prices(items), on_offer)
        if bought is not None:
            for point in members[bought][members[bought] != PADDING]:
                gains.label(point)
                n_labels += 1
    return False


def _buy_best(
    tracker: BudgetTracker, items: Positions, worth: Floats, on_offer: Mask
) -> int | None:
    """Try the items on offer from the worthiest down, and return the index of the one bought.

    Each item that is tried is struck off `on_offer`.
    """
    while on_offer.any():
        offered = np.flatnonzero(on_offer)
        best = int(offered[worth[offered].argmax()])
        on_offer[best] = False
        if tracker.buy(int(items[best])):
            return best
    return None


def _shortlist(
    tracker: BudgetTracker, sample: Positions, max_labels: int, rng: np.random.Generator
) -> Positions:
    """Return the items of the sampled rows, with cheap items and those that the strata need."""
    all_items = np.arange(tracker.n_items)
    sampled = tracker.item_of_row[tracker.available.searchsorted(sample)]
    n_extra = _EXTRA_ROWS
    if tracker.by_groups:
        n_groups = max(_MIN_GROUPS, 3 * min(tracker.likely_count(), max_labels // 2))
        n_extra = n_groups // 3
        if tracker.n_items <= n_groups:
            sampled = all_items
        else:
            sampled = _first_distinct(rng.permutation(sampled), n_groups)

    reserve = tracker.reserve
    reserved = sorted(reserve.items) if reserve else []
    parts = [sampled, rng.permutation(reserved)[:max_labels]]
    if tracker.item_costs.any():
        # An item's chance in this lottery is in inverse proportion to its price.
        lots = tracker.prices(all_items) * rng.exponential(size=tracker.n_items)
        parts.append(_lowest(lots, n_extra))
        parts.append(_lowest(tracker.item_costs, n_extra // 4))
    if reserve and reserve.items:
        needs = reserve.strata.needs
        per_stratum = np.full(len(needs), n_extra // np.count_nonzero(needs))
        if per_stratum.any():
            parts.append(reserve.strata.lowest_items(per_stratum, np.zeros(tracker.n_items), rng))
    return np.unique(np.concatenate(parts).astype(np.int64))


def _first_distinct(values: Positions, count: int) -> Positions:
    _, first_indices = np.unique(values, return_index=True)
    return values[np.sort(first_indices)][:count]


def _lowest(values: Floats, count: int) -> Positions:
    return values.argpartition(min(count, len(values) - 1))[:count]


def _sample_members(
    tracker: BudgetTracker, items: Positions, max_labels: int, rng: np.random.Generator
) -> Positions:
    """Return the rows that stand for each item, (n_items, width): random ones, then PADDING."""
    # The third limit keeps the members of the likely purchases within a fifth of `max_labels`.
    width = min(
        _MAX_MEMBERS,
        _MAX_GROUP_ROWS // len(items),
        max_labels // (5 * tracker.likely_count()),
        int(tracker.item_sizes[items].max()),
    )
    width = max(width, 1)
    index_of_item = np.full(tracker.n_items, -1)
    index_of_item[items] = np.arange(len(items))
    index_of_row = index_of_item[tracker.item_of_row]

    # Shuffle the items' rows, sort them by item, and keep the first few of each.
    shuffled = rng.permutation(np.flatnonzero(index_of_row >= 0))
    by_item = shuffled[np.argsort(index_of_row[shuffled], kind="stable")]
    indices = index_of_row[by_item]
    rank_in_item = np.arange(len(by_item)) - indices.searchsorted(indices)
    kept = rank_in_item < width
    members = np.full((len(items), width), PADDING)
    members[indices[kept], rank_in_item[kept]] = tracker.available[by_item[kept]]
    return members


def _with_members(rows: Positions, member_rows: Positions) -> tuple[Positions, Positions]:
    """Append the members that `rows` lacks. Also return each member's index in the result."""
    is_member = member_rows != PADDING
    rows = np.append(rows, np.setdiff1d(member_rows[is_member], rows))
    order = rows.argsort()
    indices = order[rows[order].searchsorted(member_rows)]
    return rows, np.where(is_member, indices, PADDING)
