"""Costs, groups and strata: the limits on a choice of rows, and the checks on them."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import counted

BLANK = -1  # The code of a row that has no group, or no stratum.


@dataclass(frozen=True)
class Constraints:
    """Each array has an entry for each row. Groups and strata are codes from 0 up, or BLANK."""

    costs: Floats | None = None
    budget: float = np.inf
    groups: Positions | None = None
    strata: Positions | None = None
    at_least: int = 1  # the labels that each stratum needs

    def __bool__(self) -> bool:
        return not (self.costs is None and self.groups is None and self.strata is None)

    def take(self, rows: Positions) -> "Constraints":
        """Return the constraints on a pool of only these rows."""
        return replace(
            self,
            costs=None if self.costs is None else self.costs[rows],
            groups=None if self.groups is None else self.groups[rows],
            strata=None if self.strata is None else self.strata[rows],
        )

    def blank_rows(self) -> Positions:
        """Return the rows that have no cost or no group."""
        rows = NO_ROWS
        if self.costs is not None:
            rows = np.flatnonzero(np.isnan(self.costs))
        if self.groups is not None:
            rows = np.union1d(rows, np.flatnonzero(self.groups == BLANK))
        return rows

    def check(self, unavailable: Positions, or_else: str = "") -> None:
        """Refuse a row that could be chosen, yet has no valid cost or no group.

        `unavailable` rows are exempt. `or_else` ends the message about blanks, with a further cure.
        """
        if self.costs is not None:
            is_valid = np.isfinite(self.costs) & (self.costs >= 0)
            faulty = np.setdiff1d(np.flatnonzero(~is_valid), unavailable)
            if faulty.size:
                cost = self.costs[faulty[0]]
                shown = "blank" if np.isnan(cost) else f"{cost:g}"
                other_cure = or_else if np.isnan(cost) else ""
                raise ValueError(
                    f"the cost of row {faulty[0]} is {shown} ({counted(len(faulty), 'such row')}); "
                    f"give each a number from 0 up, or exclude it{other_cure}"
                )
        if self.groups is not None:
            faulty = np.setdiff1d(np.flatnonzero(self.groups == BLANK), unavailable)
            if faulty.size:
                raise ValueError(
                    f"the group of row {faulty[0]} is blank ({counted(len(faulty), 'such row')}); "
                    f"give each a group, or exclude it{or_else}"
                )


def constraints_from(
    n_rows: int, costs: Any, budget: Any, groups: Any, strata: Any, at_least: Any
) -> Constraints:
    """Check the arguments of a public function, and return them as `Constraints`."""
    if (costs is None) != (budget is None):
        raise ValueError("costs and budget go together; give both, or neither")
    at_least = checks.count(at_least, "at_least")
    if at_least != 1 and strata is None:
        raise ValueError("at_least counts the rows from each stratum; give strata too")
    if costs is not None:
        costs, budget = _durations_as_seconds(checks.on_host(costs, "costs"), budget)
        costs = checks.real_array(costs, "costs").astype(float)
        _require_one_per_row(costs, n_rows, "costs")
        budget = checks.one_number(budget, "budget")
    return Constraints(
        costs=costs,
        budget=np.inf if budget is None else float(budget),
        groups=None if groups is None else _codes(groups, n_rows, "groups"),
        strata=None if strata is None else _codes(strata, n_rows, "strata"),
        at_least=at_least,
    )


def _durations_as_seconds(costs: NDArray[Any], budget: Any) -> tuple[NDArray[Any], Any]:
    """Return costs and a budget that are durations in seconds, and any others as they are."""
    if costs.dtype == object and any(isinstance(cost, timedelta) for cost in costs.flat):
        import pandas as pd

        costs = pd.to_timedelta(costs).to_numpy()
    are_durations = costs.dtype.kind == "m"
    if are_durations != isinstance(budget, timedelta | np.timedelta64):
        raise TypeError("only one of costs and budget is a duration; give both as timedeltas")
    if not are_durations:
        return costs, budget
    second = np.timedelta64(1, "s")
    return costs / second, np.timedelta64(budget) / second


def _require_one_per_row(values: NDArray[Any], n_rows: int, name: str) -> None:
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}; give one for each of {n_rows:,} rows")


def _codes(values: Any, n_rows: int, name: str) -> Positions:
    """Number the distinct values from 0 up. NaN, None and masked entries become BLANK."""
    import pandas as pd

    values = checks.off_gpu(values)
    if np.ma.is_masked(values):
        values = np.where(values.mask, None, values.data)
    if isinstance(values, list | tuple):
        array = np.array(values, dtype=object)  # Beside text, NumPy would turn NaN into text.
    else:
        array = checks.on_host(values, name)
    _require_one_per_row(array, n_rows, name)
    codes, _ = pd.factorize(array)
    return codes.astype(np.int64)
