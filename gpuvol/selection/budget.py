"""Track what a constrained choice has bought, and refuse whatever would break its constraints.

An *item* is what is bought at once: a row, or the available rows of a group. Each uses up its cost
from the budget, and one *slot* of the size.

Before anything is bought, the tracker sets aside a *reserve*: cheap items that together meet every
stratum's need. Any other item is bought only if the reserve stays affordable, once the reserved
items that it makes needless are released. So the needs can be met, whatever a heuristic tries.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.wording import counted
from gpuvol.selection.constraints import BLANK, Constraints

_ROUNDING = 1e-13  # With this relative slack, 0.3 buys three rows at 0.1.
_LIKELY_COST_QUANTILE = 0.3  # A good choice buys items that cost a little less than is usual.
_SOLVER_SECONDS = 10


class StrataNeeds:
    """How many more rows each stratum needs, and which items hold its rows."""

    def __init__(self, needs: Positions, holdings: Any) -> None:
        self.needs = needs  # (n_strata,)
        self.holdings = holdings  # a CSR matrix, (n_items, n_strata), of counts of rows

    def held_by(self, item: int) -> tuple[Positions, Positions]:
        """Return the strata in which an item has rows, and its number of rows in each."""
        start, stop = self.holdings.indptr[item : item + 2]
        return self.holdings.indices[start:stop], self.holdings.data[start:stop]

    def lowest_items(self, counts: Positions, keys: Floats, rng: np.random.Generator) -> Positions:
        """Return the counts[s] items with the lowest keys from each stratum s that needs rows.

        Ties fall at random.
        """
        entries = self.holdings.tocoo()
        shuffled = rng.permutation(np.flatnonzero(self.needs[entries.col] > 0))
        items = entries.row[shuffled]
        strata = entries.col[shuffled]
        order = np.lexsort((keys[items], strata) if keys.any() else (strata,))
        items = items[order]
        strata = strata[order]
        stratum_starts = strata.searchsorted(np.arange(len(counts)))
        rank_in_stratum = np.arange(len(items)) - stratum_starts[strata]
        return np.unique(items[rank_in_stratum < counts[strata]]).astype(np.int64)

    def greedy_cover(self, prices: Floats) -> Positions:
        """Return items that meet all needs, each in turn the one that meets most for its price."""
        items: list[int] = []
        needs = self.needs.copy()
        useful = self.holdings.copy()
        while needs.any():
            useful.data = np.minimum(self.holdings.data, needs[self.holdings.indices])
            worth = useful @ np.ones(len(needs)) / prices
            worth[items] = 0
            best = int(worth.argmax())
            items.append(best)
            needs -= useful[[best]].toarray()[0]
        return np.array(items, dtype=np.int64)

    def optimal_cover(self, costs: Floats, max_items: int) -> Positions:
        """Return the cheapest items that meet all needs, up to `max_items`, or else the fewest."""
        from scipy.optimize import LinearConstraint, milp

        ones = np.ones(len(costs))
        by_stratum = self.holdings.T.tocsc()
        # The solver of SciPy 1.13 takes only 32-bit indices.
        by_stratum.indices = by_stratum.indices.astype(np.int32)
        by_stratum.indptr = by_stratum.indptr.astype(np.int32)
        needs_met = LinearConstraint(by_stratum, self.needs)
        few_enough = LinearConstraint(ones, 0, max_items)
        binary = {"integrality": ones, "bounds": (0, 1), "options": {"time_limit": _SOLVER_SECONDS}}
        taken = milp(costs / (costs.max() or 1), constraints=[needs_met, few_enough], **binary).x
        if taken is None:
            taken = milp(ones, constraints=needs_met, **binary).x
        if taken is None:
            return self.greedy_cover(ones)
        return np.flatnonzero(taken > 0.5)


class Reserve:
    """Items that are not bought yet, and would meet all that the strata still need."""

    def __init__(self, strata: StrataNeeds, items: Positions, item_costs: Floats) -> None:
        self.strata = strata
        self.items = set(items.tolist())
        self.cost = float(item_costs[items].sum())
        self._item_costs = item_costs
        # The rows that each stratum would have beyond its need, were the whole reserve bought.
        self._surplus = strata.holdings[items].sum(axis=0) - strata.needs
        by_stratum = strata.holdings[items].tocsc()
        self._items_by_stratum = np.split(items[by_stratum.indices], by_stratum.indptr[1:-1])

    def released_by(self, item: int) -> tuple[list[int], Positions]:
        """Return the reserved items that buying `item` makes needless, and the surplus after."""
        if item in self.items:
            return [item], self._surplus
        surplus = self._surplus.copy()
        strata, counts = self.strata.held_by(item)
        surplus[strata] += counts
        in_same_strata = np.concatenate([self._items_by_stratum[stratum] for stratum in strata])
        candidates = self.items.intersection(in_same_strata.tolist())
        dearest_first = sorted(candidates, key=lambda i: (self._item_costs[i], i), reverse=True)
        released = []
        for candidate in dearest_first:
            strata, counts = self.strata.held_by(candidate)
            if (surplus[strata] >= counts).all():
                surplus[strata] -= counts
                released.append(candidate)
        return released, surplus

    def release(self, items: list[int], surplus: Positions) -> None:
        """Apply a result of `released_by`."""
        self.items.difference_update(items)
        self.cost -= self._item_costs[items].sum()
        self._surplus = surplus


class BudgetTracker:
    """The items on offer, those bought so far, and what is left to spend."""

    def __init__(
        self,
        constraints: Constraints,
        size: int | None,
        labelled: Positions,
        available: Positions,
        rng: np.random.Generator,
    ) -> None:
        """`available` has the sorted rows that are neither labelled nor excluded."""
        self.available = available
        self.by_groups = constraints.groups is not None
        self.item_of_row = _items_of(available, constraints.groups)  # for each available row
        self.item_sizes = np.bincount(self.item_of_row)
        self.n_items = len(self.item_sizes)
        self.item_costs: Floats = np.zeros(self.n_items)
        if constraints.costs is not None:
            self.item_costs += np.bincount(self.item_of_row, constraints.costs[available])

        self._budget = constraints.budget
        self.budget_left = constraints.budget * (1 + _ROUNDING)
        self.slots_left = self.n_items if size is None else size
        self.bought: list[int] = []
        self._check_size_and_budget()

        self.reserve: Reserve | None = None
        if constraints.strata is not None:
            strata = self._strata_needs(constraints.strata, constraints.at_least, labelled)
            self.reserve = self._set_aside(strata, rng)

    @property
    def _noun(self) -> str:
        return "group" if self.by_groups else "row"

    def _check_size_and_budget(self) -> None:
        """Refuse a size that cannot be reached, and a budget that buys nothing."""
        if self.slots_left > self.n_items and np.isinf(self._budget):
            raise ValueError(
                f"size is {self.slots_left:,}, but only {counted(self.n_items, self._noun)} can be "
                "chosen; ask for no more than that"
            )
        if self.slots_left and not (self.item_costs <= self.budget_left).any():
            raise ValueError(
                f"a budget of {self._budget:,.10g} buys nothing, as the cheapest {self._noun} "
                f"costs {self.item_costs.min():,.10g}; raise it"
            )

    def _strata_needs(self, strata: Positions, at_least: int, labelled: Positions) -> StrataNeeds:
        """Work out what each stratum lacks, up to the rows that it has left."""
        strata = strata - BLANK  # The blanks are a stratum too, and get the code 0.
        n_strata = int(strata.max()) + 1
        n_labelled = np.bincount(strata[labelled], minlength=n_strata)
        n_available = np.bincount(strata[self.available], minlength=n_strata)
        ones = np.ones(len(self.available), dtype=np.int64)
        entries = scipy.sparse.coo_array(
            (ones, (self.item_of_row, strata[self.available])), shape=(self.n_items, n_strata)
        )
        holdings = entries.tocsr()  # This sums repeats, as SciPy 1.13.0's `csr_array` does not.
        return StrataNeeds(np.clip(at_least - n_labelled, 0, n_available), holdings)

    def _set_aside(self, strata: StrataNeeds, rng: np.random.Generator) -> Reserve:
        """Find an affordable reserve, or say that there is none."""
        if self.by_groups:
            items = strata.greedy_cover(self.prices(np.arange(self.n_items)))
            if len(items) > self.slots_left or self.item_costs[items].sum() > self.budget_left:
                items = strata.optimal_cover(self.item_costs, self.slots_left)
        else:
            items = strata.lowest_items(strata.needs, self.item_costs, rng)

        reserve = Reserve(strata, items, self.item_costs)
        need = f"the strata need {counted(len(items), self._noun)}"
        cure = "raise it, or ask less of each"
        if len(items) > self.slots_left:
            raise ValueError(f"{need}, but the size is {self.slots_left:,}; {cure}")
        if reserve.cost > self.budget_left:
            raise ValueError(
                f"{need} that cost {reserve.cost:,.10g} at the least, "
                f"but the budget is {self._budget:,.10g}; {cure}"
            )
        return reserve

    def prices(self, items: Positions) -> Floats:
        """Return each item's *price*: its larger share, of the budget left or the slots left."""
        budget_shares = self.item_costs[items] / max(self.budget_left, 1e-300)
        return np.maximum(budget_shares, 1 / max(self.slots_left, 1))

    def likely_count(self) -> int:
        """Estimate how many items will be bought."""
        some_costs = self.item_costs[:: self.n_items // 10_000 + 1]
        likely_cost = np.quantile(some_costs, _LIKELY_COST_QUANTILE) + 1e-200  # Costs may be 0.
        return max(int(min(self.slots_left, self.budget_left / likely_cost)), 1)

    def buy(self, item: int) -> bool:
        """Buy an item unless that would break a constraint, and return whether it was bought."""
        cost = self.item_costs[item]
        reserve = self.reserve
        if reserve and reserve.items:
            released, surplus = reserve.released_by(item)
            reserved_cost = reserve.cost - self.item_costs[released].sum()
            reserved_slots = len(reserve.items) - len(released)
            if not (
                item in reserve.items or self._affords(cost + reserved_cost, 1 + reserved_slots)
            ):
                return False
            reserve.release(released, surplus)
        elif not self._affords(cost, 1):
            return False
        self._pay_for(np.array([item]))
        return True

    def _affords(self, cost: float, n_slots: int) -> bool:
        return cost <= self.budget_left and n_slots <= self.slots_left

    def _pay_for(self, items: Positions) -> None:
        self.budget_left -= self.item_costs[items].sum()
        self.slots_left -= len(items)
        self.bought += items.tolist()

    def spend_the_rest(self, rng: np.random.Generator) -> None:
        """Buy the reserve, and then items at random, favouring cheap ones, until no more fit."""
        if self.reserve:
            for item in sorted(self.reserve.items):
                self.buy(item)
        unsold = np.delete(np.arange(self.n_items), self.bought)
        while self.slots_left > 0:
            unsold = unsold[self.item_costs[unsold] <= self.budget_left]
            if not unsold.size:
                break
            # In this order, an item's chance of coming first is in inverse proportion to its price.
            unsold = unsold[np.argsort(self.prices(unsold) * rng.exponential(size=len(unsold)))]
            n_affordable = self.item_costs[unsold].cumsum().searchsorted(self.budget_left, "right")
            count = min(int(n_affordable), self.slots_left)
            self._pay_for(unsold[:count])
            unsold = unsold[count:]

    def bought_rows(self) -> Positions:
        """Return the rows of the items bought, in the order of purchase."""
        turn_of_item = np.full(self.n_items, -1)
        turn_of_item[self.bought] = np.arange(len(self.bought))
        turns = turn_of_item[self.item_of_row]
        is_bought = turns >= 0
        return self.available[is_bought][np.argsort(turns[is_bought], kind="stable")]


def _items_of(rows: Positions, groups: Positions | None) -> Positions:
    """Return each row's item. Items count from 0, and skip groups that have none of the rows."""
    if groups is None:
        return np.arange(len(rows))
    item_of_group = (np.bincount(groups[rows]) > 0).cumsum() - 1
    return item_of_group[groups[rows]]
