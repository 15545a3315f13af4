"""Costs, groups and strata, as the caller gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuvol.inputs import checks
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.wording import counted


@dataclass(frozen=True)
class Constraints:
    """With an entry for each row. Groups and strata are numbered from 0, and a blank is -1."""

    costs: Floats | None = None
    budget: float = np.inf
    groups: Positions | None = None
    strata: Positions | None = None
    at_least: int = 1

    def __bool__(self) -> bool:
        return any(own is not None for own in (self.costs, self.groups, self.strata))

    def of_rows(self, rows: Positions) -> "Constraints":
        costs, groups, strata = (
            own if own is None else own[rows] for own in (self.costs, self.groups, self.strata)
        )
        return Constraints(costs, self.budget, groups, strata, self.at_least)  # type: ignore[arg-type]

    def check(self, unavailable: Positions) -> None:
        """Nothing need be known of a row that cannot be chosen."""
        if self.costs is not None:
            odd = np.flatnonzero(~(np.isfinite(self.costs) & (self.costs >= 0)))
            if (odd := np.setdiff1d(odd, unavailable)).size:
                cost = "blank" if np.isnan(self.costs[odd[0]]) else f"{self.costs[odd[0]]:g}"
                raise ValueError(
                    f"the cost of row {odd[0]} is {cost} ({counted(len(odd), 'such row')}); "
                    "give each a number from 0 up, or exclude it"
                )
        if self.groups is not None:
            odd = np.setdiff1d(np.flatnonzero(self.groups < 0), unavailable)
            if odd.size:
                raise ValueError(
                    f"the group of row {odd[0]} is blank ({counted(len(odd), 'such row')}); "
                    "give each a group, or exclude it"
                )


def constraints_from(
    n_rows: int, costs: Any, budget: Any, groups: Any, strata: Any, at_least: Any
) -> Constraints:
    if (costs is None) != (budget is None):
        raise ValueError("costs and budget go together; give both, or neither")
    if checks.count(at_least, "at_least") != 1 and strata is None:
        raise ValueError("at_least counts the rows from each stratum; give strata too")
    if costs is not None:
        costs = _for_each_row(checks.real_array(costs, "costs"), n_rows, "costs").astype(float)
        if (budget := checks.finite_array(budget, "budget")).shape or budget < 0:
            raise ValueError(f"budget must be one number from 0 up, not {budget}")
    codes = _codes(groups, n_rows, "groups"), _codes(strata, n_rows, "strata")
    return Constraints(costs, np.inf if budget is None else float(budget), *codes, int(at_least))


def _for_each_row(values: Any, n_rows: int, name: str) -> Any:
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}; give one for each of {n_rows:,} rows")
    return values


def _codes(values: Any, n_rows: int, name: str) -> Positions | None:
    if values is None:
        return None
    import pandas as pd

    if np.ma.is_masked(values):
        values = np.where(values.mask, None, values.data)
    is_list = isinstance(values, list | tuple)  # in which NumPy would turn NaN into text
    array = np.array(values, dtype=object) if is_list else checks.on_host(values, name)
    return pd.factorize(_for_each_row(array, n_rows, name))[0].astype(np.int64)
