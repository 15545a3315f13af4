"""The refined choice under constraints, a heuristic: the most gain for the price, item by item."""

from collections.abc import Callable

import numpy as np

from gpuvol.labelling.account import Account
from gpuvol.regression.refinement import Gains
from gpuvol.runtime.arrays import Floats, Positions

_EXTRA_ROWS = 600  # on the shortlist, for the costs and for the strata
_GROUPS, _GROUP_ROWS, _MOST_MEMBERS = 120, 1900, 32  # on the shortlist


def likely_count(account: Account) -> int:
    """Of items, if they cost a little less than is usual."""
    costs = account.costs[:: len(account.costs) // 10_000 + 1]
    return max(int(min(account.room, account.money / (np.quantile(costs, 0.3) + 1e-200))), 1)


def buy_the_best(
    account: Account,
    typical: Positions,
    labelled: Positions,
    values_of: Callable[[Positions], Floats],
    most: int,
    rng: np.random.Generator,
    *,
    intercept: bool,
) -> bool:
    """Spend on a shortlist, on at most `most` of its rows. Say whether that limit cut it short.

    The error counts on the `typical` rows, a volume sample of the free ones.
    """
    labelled = rng.permutation(labelled)[: most // 2]
    items = _shortlist(account, account.item_of[account.free.searchsorted(typical)], most, rng)
    width = min(_MOST_MEMBERS, _GROUP_ROWS // len(items), most // (5 * likely_count(account)))
    members = _members(account, items, int(np.clip(width, 1, account.sizes[items].max())), rng)
    if account.noun == "group":  # whose members take most of the rows that there is time for
        typical = typical[:: 1 + (2 * len(typical) > _GROUP_ROWS)]
    listed = np.append(labelled, typical)
    n_typical, listed = len(listed), np.append(listed, np.setdiff1d(members[members >= 0], listed))
    order = listed.argsort()
    members = np.where(members < 0, -1, order[listed[order].searchsorted(members)])

    gains = Gains(values_of(listed), min(most, len(listed)), n_typical, intercept=intercept)
    if in_groups := account.sizes[items].max() > 1:
        gains.form_groups(members, account.sizes[items])
    for row in range(len(labelled)):
        gains.label(row)
    on_offer, n_labels = np.ones(len(items), dtype=bool), len(labelled)
    while account.room and (on_offer := on_offer & (account.costs[items] <= account.money)).any():
        if n_labels + members.shape[1] > most:
            return True
        worth = gains.of_each() if in_groups else gains.of_each()[members[:, 0]]
        worth = np.where(on_offer, worth / account.prices(items), -np.inf)
        while on_offer[best := int(worth.argmax())]:
            on_offer[best], worth[best] = False, -np.inf
            if account.buy(int(items[best])):
                for row in members[best][members[best] >= 0]:
                    gains.label(row)
                    n_labels += 1
                break
    return False


def _shortlist(
    account: Account, drawn: Positions, most: int, rng: np.random.Generator
) -> Positions:
    """The items of the rows drawn, with cheap ones and those that the strata need."""
    every, extra = np.arange(len(account.sizes)), _EXTRA_ROWS
    if account.noun == "group":
        count = max(_GROUPS, 3 * min(likely_count(account), most // 2))
        drawn, extra = every if len(every) <= count else rng.permutation(drawn), count // 3
        drawn = drawn[np.sort(np.unique(drawn, return_index=True)[1])][:count]
    found = [drawn, rng.permutation(sorted(account.reserve))[:most]]
    if account.costs.any():
        lots = account.prices(every) * rng.exponential(size=len(every))  # chances go as 1 / price
        found += [_lowest(lots, extra), _lowest(account.costs, extra // 4)]
    if account.reserve and (each := extra // np.count_nonzero(account.needs)):
        found.append(
            account.first_in_needy_strata(0 * account.needs + each, 0 * account.costs, rng)
        )
    return np.unique(np.concatenate(found).astype(np.int64))


def _lowest(values: Floats, count: int) -> Positions:
    return values.argpartition(min(count, len(values) - 1))[:count]


def _members(account: Account, items: Positions, width: int, rng: np.random.Generator) -> Positions:
    """A line of rows for each item, drawn at random if it has more, and padded with -1."""
    lines = np.full(len(account.sizes), -1)
    lines[items] = np.arange(len(items))
    places = rng.permutation(np.flatnonzero(lines[account.item_of] >= 0))
    places = places[np.argsort(account.item_of[places], kind="stable")]
    owners = lines[account.item_of[places]]
    ranks = np.arange(len(places)) - owners.searchsorted(owners)
    members, taken = np.full((len(items), width), -1), ranks < width
    members[owners[taken], ranks[taken]] = account.free[places[taken]]
    return members
