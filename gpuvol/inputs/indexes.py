"""Refuse a pandas object whose index disagrees with the rows, since all are read by position.

An index that only counts from 0 names no rows, unless the other one has those numbers in another
order. Neither does one whose labels are not the pool's at all.
"""

from typing import Any

import numpy as np

from gpuvol.inputs.libraries import is_instance
from gpuvol.inputs.problems import warn_caller
from gpuvol.runtime.arrays import Positions

ROW_INDEX_NAME = "row"  # An index of this name is one of ours, and holds positions.


def index_of(values: Any) -> Any:
    """Return the index of a pandas Series or frame, and None for anything else."""
    has_index = any(is_instance(values, "pandas", name) for name in ("Series", "DataFrame"))
    return values.index if has_index else None


def require_positions(pool_index: Any, **arguments: Any) -> None:
    """Refuse a pandas index as a list of rows, if it reads as labels of the pool's other rows."""
    for name, rows in arguments.items():
        if is_instance(rows, "pandas", "Index") and _are_other_rows(rows, pool_index):
            raise ValueError(
                f"{name} is a pandas index, and the pool's index labels are not its positions; "
                f"pass pool.index.get_indexer({name}), or {name}.to_numpy() if positions are meant"
            )


def require_pool_order(pool_index: Any, **arguments: Any) -> None:
    """Check the index of each argument that has a value for every row of the pool."""
    for name, values in arguments.items():
        index = index_of(values)
        if index is not None and pool_index is not None:
            _require_agreement(index, pool_index, pool_index, name)


def require_order_of(
    rows: Positions, pool_index: Any, values: Any, name: str, rows_index: Any = None
) -> None:
    """Check the index of an argument that has a value for each of some rows.

    It may hold their positions, or their labels in the pool. It may also be the `rows_index`, if
    the rows came as a column of the same frame.
    """
    index = index_of(values)
    if index is None or rows.shape != (len(index),):
        return
    import pandas as pd

    positions = pd.Index(rows)
    labels = positions if pool_index is None else pool_index[rows]
    if index.equals(labels) or (rows_index is not None and index.equals(rows_index)):
        return
    if index.equals(positions):
        if _are_other_rows(index, pool_index):
            doubt = "in the pool's own index those are other rows, so take values with .iloc"
            warn_caller([f"{name} has the rows for its index, and they are positions; {doubt}"])
        return
    _require_agreement(index, positions, None, name)
    _require_agreement(index, labels, pool_index, name)
    if pool_index is None and index.dtype.kind in "iu" and not _only_counts(index):
        warn_caller([f"{name} has other rows in its index, and was read by position"])


def _require_agreement(index: Any, expected: Any, pool_index: Any, name: str) -> None:
    if len(index) != len(expected) or index.equals(expected):
        return
    advice = f"line it up with .loc, or pass {name}.to_numpy() if positions are meant"
    if index.isin(expected).all() and expected.isin(index).all():
        raise ValueError(f"{name} has the rows' index in another order; {advice}")
    if pool_index is None or _only_counts(index):
        return
    is_in_pool = index.isin(pool_index)
    if is_in_pool.all() or (is_in_pool.any() and not _only_counts(pool_index)):
        raise ValueError(f"{name} has other rows in its index than those it is given for; {advice}")


def _are_other_rows(numbers: Any, pool_index: Any) -> bool:
    """Say whether an index holds labels of the pool that are not those rows' positions."""
    if pool_index is None or numbers.name == ROW_INDEX_NAME or numbers.dtype.kind not in "iu":
        return False
    if pool_index.dtype.kind not in "iu":
        return False
    positions = pool_index.get_indexer_for(numbers)
    return bool((positions >= 0).all()) and not np.array_equal(positions, numbers)


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
