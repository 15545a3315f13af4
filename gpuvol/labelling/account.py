"""An account that never breaks the constraints, whatever is offered to it.

An *item* is what is bought at once: a row, or the rows of a group that are still to be had.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gpuvol.labelling.constraints import Constraints
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import counted

_ROUNDING = 1e-13  # so that 0.3 buys three rows at 0.1


class Account:
    """What has been bought, and a reserve of items that would meet the strata's needs."""

    def __init__(
        self,
        given: Constraints,
        size: int | None,
        labelled: Positions,
        free: Positions,
        rng: np.random.Generator,
    ) -> None:
        """The `free` rows are neither labelled nor excluded."""
        self.free, self.noun = free, "row" if given.groups is None else "group"
        self.item_of = np.arange(len(free))  # each free row's
        if given.groups is not None:
            groups = given.groups[free]
            self.item_of = (np.bincount(groups) > 0).cumsum()[groups] - 1
        self.sizes = np.bincount(self.item_of)
        costs = np.zeros(len(free)) if given.costs is None else given.costs[free]
        self.costs: Floats = np.bincount(self.item_of, costs).astype(float)
        self.money, self.room = (
            given.budget * (1 + _ROUNDING),
            len(self.sizes) if size is None else size,
        )
        self.bought: list[int] = []
        self._check(given.budget)

        self.needs, self.reserve = NO_ROWS, set[int]()
        if given.strata is not None:
            strata = given.strata + 1  # blanks are a stratum too
            n_strata = int(strata.max()) + 1
            has, left = (np.bincount(strata[own], minlength=n_strata) for own in (labelled, free))
            self.needs = np.clip(given.at_least - has, 0, left)
            entries = np.ones(len(free), dtype=np.int64), (self.item_of, strata[free])
            self.holds = scipy.sparse.csr_array(entries, shape=(len(self.sizes), n_strata))
            self._set_aside(given.budget, rng)

    def _check(self, budget: float) -> None:
        if self.room > len(self.sizes) and np.isinf(budget):
            raise ValueError(
                f"size is {self.room:,}, but only {counted(len(self.sizes), self.noun)} can be "
                "chosen; ask for no more than that"
            )
        if self.room and not (self.costs <= self.money).any():
            raise ValueError(
                f"a budget of {budget:,.10g} buys nothing, as the cheapest {self.noun} costs "
                f"{self.costs.min():,.10g}; raise it"
            )

    def _set_aside(self, budget: float, rng: np.random.Generator) -> None:
        if self.noun == "row":
            items = self.first_in_needy_strata(self.needs, self.costs, rng)
        else:
            items = _greedy_cover(self.holds, self.needs, self.prices(np.arange(len(self.costs))))
            if len(items) > self.room or self.costs[items].sum() > self.money:
                items = _best_cover(self.holds, self.needs, self.costs, self.room)
        what = f"the strata need {counted(len(items), self.noun)}"
        if len(items) > self.room:
            raise ValueError(
                f"{what}, but the size is {self.room:,}; raise it, or ask less of each"
            )
        if (cost := self.costs[items].sum()) > self.money:
            raise ValueError(
                f"{what} that cost {cost:,.10g} at the least, but the budget is {budget:,.10g}; "
                "raise it, or ask less of each"
            )
        self.reserve, self._reserved = set(items.tolist()), float(cost)
        self._spare = self.holds[items].sum(axis=0) - self.needs
        by_stratum = self.holds[items].tocsc()
        self._reserved_in = np.split(items[by_stratum.indices], by_stratum.indptr[1:-1])

    def first_in_needy_strata(
        self, counts: Positions, keys: Floats, rng: np.random.Generator
    ) -> Positions:
        """So many items from each stratum, those with the lowest keys. Ties fall at random."""
        found = self.holds.tocoo()
        mixed = rng.permutation(np.flatnonzero(self.needs[found.col] > 0))
        items, strata = found.row[mixed], found.col[mixed]
        order = np.lexsort((keys[items], strata) if keys.any() else (strata,))
        items, strata = items[order], strata[order]
        ranks = np.arange(len(items)) - strata.searchsorted(np.arange(len(counts)))[strata]
        return np.unique(items[ranks < counts[strata]]).astype(np.int64)

    def buy(self, item: int) -> bool:
        """Unless the strata could then not be met. The item may release some of the reserve."""
        released, spare = self._released_by(item) if self.reserve else ([], NO_ROWS)
        reserved = self._reserved - self.costs[released].sum() if self.reserve else 0.0
        fits = self.costs[item] + reserved <= self.money
        if item not in self.reserve and not (
            fits and len(self.reserve) - len(released) < self.room
        ):
            return False
        self.reserve.difference_update(released)
        self._reserved, self._spare = reserved, spare
        self.money, self.room = self.money - self.costs[item], self.room - 1
        self.bought.append(item)
        return True

    def _released_by(self, item: int) -> tuple[list[int], Positions]:
        """The dearest first. Also how far each stratum would then be beyond its needs."""
        if item in self.reserve:
            return [item], self._spare
        (strata, counts), spare, released = self._held_by(item), self._spare.copy(), []
        spare[strata] += counts
        rivals = self.reserve.intersection(
            np.concatenate([self._reserved_in[s] for s in strata]).tolist()
        )
        for rival in sorted(rivals, key=lambda own: (self.costs[own], own), reverse=True):
            strata, counts = self._held_by(rival)
            if (spare[strata] >= counts).all():
                spare[strata] -= counts
                released.append(rival)
        return released, spare

    def _held_by(self, item: int) -> tuple[Positions, Positions]:
        own = slice(*self.holds.indptr[item : item + 2])
        return self.holds.indices[own], self.holds.data[own]

    def finish(self, rng: np.random.Generator) -> Positions:
        """Buy the reserve, and then at random until nothing more fits. Return the rows in turn."""
        for item in sorted(self.reserve):
            self.buy(item)
        left = np.delete(np.arange(len(self.sizes)), self.bought)
        while self.room > 0 and (left := left[self.costs[left] <= self.money]).size:
            left = left[np.argsort(self.prices(left) * rng.exponential(size=len(left)))]
            count = min(int(self.costs[left].cumsum().searchsorted(self.money, "right")), self.room)
            self.money, self.room = self.money - self.costs[left[:count]].sum(), self.room - count
            self.bought, left = [*self.bought, *left[:count].tolist()], left[count:]
        turns = np.full(len(self.sizes), -1)
        turns[self.bought] = np.arange(len(self.bought))
        places = np.flatnonzero(turns[self.item_of] >= 0)
        return self.free[places[np.argsort(turns[self.item_of[places]], kind="stable")]]

    def prices(self, items: Positions) -> Floats:
        """Shares of the budget or of the count, whichever an item would use up sooner."""
        return np.maximum(self.costs[items] / max(self.money, 1e-300), 1 / max(self.room, 1))


def _greedy_cover(holds: Any, needs: Positions, prices: Floats) -> Positions:
    """Groups that meet the needs, each the one that meets the most for its price."""
    items, needs, useful = list[int](), needs.copy(), holds.copy()
    while needs.any():
        useful.data = np.minimum(holds.data, needs[holds.indices])
        worth = useful @ np.ones(len(needs)) / prices
        worth[items] = 0
        items.append(int(worth.argmax()))
        needs -= useful[[items[-1]]].toarray()[0]
    return np.array(items, dtype=np.int64)


def _best_cover(holds: Any, needs: Positions, costs: Floats, room: int) -> Positions:
    """The cheapest cover by at most `room` groups, or failing that the one with the fewest."""
    from scipy.optimize import LinearConstraint, milp

    ones, met = np.ones(len(costs)), LinearConstraint(holds.T, needs)
    options = {"integrality": ones, "bounds": (0, 1), "options": {"time_limit": 10}}
    found = milp(
        costs / (costs.max() or 1), constraints=[met, LinearConstraint(ones, 0, room)], **options
    ).x
    if found is None:
        found = milp(ones, constraints=met, **options).x
    return _greedy_cover(holds, needs, ones) if found is None else np.flatnonzero(found > 0.5)
