"""Check the arguments of `Study`, and turn them into what a campaign takes."""

import json
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.inputs import checks
from gpuvol.inputs.indexes import index_of, require_order_of, require_pool_order
from gpuvol.rounds.options import name_list
from gpuvol.runtime.arrays import Positions
from gpuvol.tables.frames import pandas_table
from gpuvol.tables.label_files.ids import Ids
from gpuvol.tables.table import Header, Table


def target_names(target: Any) -> list[str]:
    is_one_name = target is None or isinstance(target, str | int)
    if not is_one_name and not all(isinstance(name, str) for name in target):
        raise TypeError("target must be a column's name, or several; give labels to add_labels")
    return name_list(target)


def with_id_column(pool: Any, id_column: str | None) -> Any:
    """Return the pool with its index as a column, if that is where a pandas frame has the ids."""
    index = index_of(pool)
    is_in_index = id_column and index is not None and index.name == id_column
    return pool.reset_index() if is_in_index and id_column not in pool.columns else pool


def name_or_column(values: Any, argument: str, pool_index: Any) -> str | Table | None:
    """Return a column's name as it is, and an array as a table of one column."""
    import pandas as pd

    if values is None or isinstance(values, str):
        return values
    require_pool_order(pool_index, **{argument: values})
    values = checks.off_gpu(values)
    if not isinstance(values, pd.Series | list | tuple):
        values = checks.on_host(values, argument)
    if np.ndim(values) != 1:
        raise ValueError(
            f"{argument} has shape {np.shape(values)}; "
            "give the name of one column, or a value for each row"
        )
    frame = pd.DataFrame({argument: values})
    if isinstance(getattr(frame[argument].dtype, "categories", None), pd.IntervalIndex):
        frame[argument] = frame[argument].cat.rename_categories(str)  # These are bins of `pd.cut`.
    return pandas_table(frame, "the study's arguments")


def checked_budget(budget: Any) -> float | str | timedelta:
    if isinstance(budget, np.timedelta64):
        return timedelta(seconds=float(budget / np.timedelta64(1, "s")))
    if isinstance(budget, str | timedelta):
        return budget
    return checks.one_number(budget, "budget")


def labels_by_target(
    values: Any, rows: Positions, targets: list[str]
) -> dict[str, list[float | str]]:
    """Return the `values` of `add_labels` as a column for each target that they give."""
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        columns = _named_columns(values, targets)
    else:
        is_one_column = len(targets) == 1 and not _is_matrix_of_labels(values)
        array = _as_array(_with_ratings_as_text(values) if is_one_column else values)
        matrix = array[:, None] if array.ndim == 1 else array
        if matrix.shape != (len(rows), len(targets)):
            raise ValueError(
                f"values has shape {array.shape}; give a label for each of the {len(rows):,} rows, "
                f"and a column for each of the targets {targets}"
            )
        columns = dict(zip(targets, matrix.T, strict=True))
    return {
        target: _cells(_as_array(_with_ratings_as_text(column)), target, rows)
        for target, column in columns.items()
    }


def require_same_rows(
    values: Any, rows: Positions, given_rows: Any, pool_index: Any, ids: Ids | None
) -> None:
    """Check the index of every pandas object in the `values` of `add_labels`."""
    for column in values.values() if isinstance(values, Mapping) else [values]:
        index = index_of(column)
        is_text = index is not None and index.inferred_type == "string"
        if not (ids and is_text and ids.has_any(pa.array(index))):
            require_order_of(rows, pool_index, column, "values", index_of(given_rows))
        elif not np.array_equal(ids.rows_of(pa.array(index), "values")[0], rows):
            raise ValueError(
                "values has other ids in its index than the rows', or has them in another order; "
                "call add_labels(values.index, values)"
            )


def _named_columns(values: Any, targets: list[str]) -> dict[str, Any]:
    columns = {}
    for name in values if isinstance(values, Mapping) else values.columns:
        target = Header(tuple(targets), "the targets").find(name)
        if target is None or target in columns:
            raise ValueError(
                f"values has {name!r}, and the study's targets are {targets}; "
                "give only those, each once, or make the study with that target"
            )
        columns[target] = values[name]
    return columns


def _is_matrix_of_labels(values: Any) -> bool:
    """Return False for lists that can only be ratings, as they are ragged or hold dicts."""
    if not isinstance(values, list | tuple):
        return True
    try:
        array = np.asarray(checks.off_gpu(values))
    except ValueError:
        return False
    return not (array.dtype == object and any(isinstance(cell, dict) for cell in array.flat))


def _with_ratings_as_text(column: Any) -> Any:
    """Return a column with each list or dict as JSON, which is then read as a file's would be."""
    if not isinstance(column, list | tuple):
        column = checks.on_host(column, "values")
        if column.dtype != object or column.ndim != 1:
            return column
    if not any(map(_is_wrapped, column)):
        return column
    return [json.dumps(cell, default=_as_plain) if _is_wrapped(cell) else cell for cell in column]


def _is_wrapped(cell: Any) -> bool:
    return isinstance(cell, list | tuple | dict) or (isinstance(cell, np.ndarray) and cell.ndim > 0)


def _as_plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _as_array(values: Any) -> Any:
    """Return an array in which numbers stay numbers, even beside text."""
    array = checks.on_host(values, "values")
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        return np.array(values, dtype=object)
    return array


def _cells(column: Any, target: str, rows: Positions) -> list[float | str]:
    """Return a label for each row: a float, which is NaN for none, or text."""
    if column.shape != rows.shape:
        raise ValueError(
            f"values has shape {column.shape} under {target!r}; "
            f"give a label for each of the {len(rows):,} rows"
        )
    is_text = np.array([isinstance(cell, str) for cell in column], dtype=bool)
    numbers = np.full(len(rows), np.nan)
    if not is_text.all():
        numbers[~is_text] = checks.real_array(column[~is_text], "values")
    checks.refuse_infinite_labels(numbers, rows)
    cells: list[float | str] = np.where(is_text, column, numbers.astype(object)).tolist()
    return cells
