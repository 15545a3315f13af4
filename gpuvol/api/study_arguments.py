"""Check the arguments of `Study`, and turn them into what a campaign takes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.api.design import name_list
from gpuvol.inputs import checks
from gpuvol.inputs.indexes import refuse_other_order
from gpuvol.inputs.recognize import Input, recognize
from gpuvol.rounds.campaign import CampaignOptions
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.pool import open_table
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.frames import as_table, pandas_table
from gpuvol.tables.reading.matrices import MatrixTable, PoolTable
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Spelling, Table, name_key

_DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def target_names(target: Any) -> list[str]:
    is_one_name = target is None or isinstance(target, str | int)
    if not is_one_name and not all(isinstance(name, str) for name in target):
        raise TypeError("target must be a column's name, or several; give labels to add_labels")
    return name_list(target)


def read_options(
    encoding: str | None,
    sep: str | None,
    header: int | None,
    sheet: str | None,
    decimal: str | None,
    dates: str | None,
    na: str | Sequence[str],
) -> ReadOptions:
    """Return the options for reading a file, as the commands' flags would give them."""
    if sep is not None and not (isinstance(sep, str) and len(sep.encode()) == 1):
        raise ValueError(f"sep must be one character, not {sep!r}")
    if header is not None:
        checks.count(header, "header")
    if decimal is not None:
        decimal = _DECIMAL_MARKS[checks.one_of(decimal, _DECIMAL_MARKS, "decimal")]
    if dates is not None:
        checks.one_of(dates, ("dmy", "mdy"), "dates")
    blanks = tuple(str(text) for text in name_list(na))
    return ReadOptions(encoding, sep, header, sheet, Spelling(decimal, dates, blanks))


def name_or_column(values: Any, argument: str, pool_index: Any) -> str | Table | None:
    """Return a column's name as it is, and an array as a table of one column."""
    import pandas as pd

    if values is None or isinstance(values, str):
        return values
    refuse_other_order(values, pool_index, argument)
    values = checks.off_gpu(values)
    if not isinstance(values, pd.Series | list | tuple):
        values = checks.on_host(values, argument)
    if np.ndim(values) != 1:
        raise ValueError(
            f"{argument} has shape {np.shape(values)}; "
            "give the name of one column, or a value for each row"
        )
    return pandas_table(pd.DataFrame({argument: values}), "the study's arguments")


def open_pool(pool: Any, options: CampaignOptions, journal: Journal) -> PoolTable:
    """Open a file, a frame or a matrix as a table, and check the options against it."""
    reading = options.reading
    encoding = options.encoding
    table: PoolTable
    if isinstance(pool, str | os.PathLike):
        named_columns = (*options.targets, *(encoding.columns or ()), *encoding.drop)
        table = open_table(Path(pool), replace(reading, known_names=named_columns), journal)
    elif (reading.separator, reading.header, reading.sheet) != (None, None, None):
        raise ValueError(
            "sep, header and sheet are for reading a file, and the pool is none; leave them out"
        )
    else:
        table = _table_in_memory(recognize(pool, options.backend), options)

    encoding.for_table(table)  # This raises if an option names a column that the table lacks.
    for column in options.cost, options.group, options.strata:
        if isinstance(column, Table) and column.n_rows != table.n_rows:
            raise ValueError(
                f"{column.names[0]} has {column.n_rows:,} entries; give the name of one column, "
                f"or a value for each of the {table.n_rows:,} rows"
            )
    return table


def _table_in_memory(X: Input, options: CampaignOptions) -> PoolTable:
    """Leave a matrix where it is, unless an option needs its columns to be read one by one."""
    has_text = X.kind == "dask frame" and any(dtype.kind not in "fiub" for dtype in X.data.dtypes)
    if not (X.is_table or has_text):
        matrix = MatrixTable.of(X)
        encoding = options.encoding
        limits = (options.cost, options.group, options.strata)
        names_a_column = (
            encoding.columns is not None
            or any([encoding.drop, encoding.categorical, encoding.numeric])
            or any(isinstance(limit, str) for limit in limits)
            or any(matrix.find(target) for target in options.targets)
        )
        handles_blanks = encoding.missing != "fill" or options.reading.spelling.blanks
        if not (names_a_column or handles_blanks):
            return matrix
    return replace(as_table(X), spelling=options.reading.spelling)


def checked_budget(budget: Any) -> float | str | timedelta:
    if isinstance(budget, np.timedelta64):
        return timedelta(seconds=float(budget / np.timedelta64(1, "s")))
    if isinstance(budget, str | timedelta):
        return budget
    return checks.one_number(budget, "budget")


def labels_by_target(values: Any, rows: Positions, targets: list[str]) -> dict[str, Floats]:
    """Return the `values` of `add_labels` as a column of floats for each target that they give."""
    columns: dict[str, Any] = {}
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        target_by_key = {name_key(target): target for target in targets}
        for name in values if isinstance(values, Mapping) else values.columns:
            if name_key(str(name)) not in target_by_key:
                raise ValueError(
                    f"values has {name!r}, and the study's targets are {targets}; "
                    "give only those, or make the study with that target"
                )
            columns[target_by_key[name_key(str(name))]] = values[name]
    else:
        array = checks.real_array(values, "values")
        matrix = array[:, None] if array.ndim == 1 else array
        if matrix.shape != (len(rows), len(targets)):
            raise ValueError(
                f"values has shape {array.shape}; give a label for each of the {len(rows):,} rows, "
                f"and a column for each of the targets {targets}"
            )
        columns = dict(zip(targets, matrix.T, strict=True))

    labels = {}
    for target, column in columns.items():
        labels[target] = checks.real_array(column, "values").astype(np.float64)
        if labels[target].shape != rows.shape:
            raise ValueError(
                f"values has shape {labels[target].shape} under {target!r}; "
                f"give a label for each of the {len(rows):,} rows"
            )
        checks.refuse_infinite_labels(labels[target], rows)
    return labels
