"""The labels that the user has, in the pool and in label files."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gpuvol.cli.output import say
from gpuvol.cli.pool import PoolFile
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form
from gpuvol.tables.files.formats import read_table
from gpuvol.tables.labels import label_files
from gpuvol.tables.labels.returned import Returned, match
from gpuvol.tables.table import Table, as_text


class InPool(NamedTuple):
    """A target's column in the pool."""

    rows: Positions = NO_ROWS
    labels: Floats = np.empty(0)
    form: Form = NUMBER
    placeholders: frozenset[str] = frozenset()  # words such as TODO


def read_returned(pool: PoolFile, path: Path) -> Table:
    return read_table(path, pool.reading.as_hints(label_files.ROW, *pool.arguments.targets))


def matched(pool: PoolFile, table: Table, targets: Mapping[str, str]) -> Returned:
    found = match(table, pool.table, targets)
    pool.note(*found.notes)
    return found


def roles_in(tables: Iterable[Table]) -> dict[str, str]:
    return {role: name for own in tables for role, name in label_files.not_features(own).items()}


def labels_in_pool(pool: PoolFile, target: str) -> InPool:
    """Those of a partly filled target column. A wholly filled one is not taken for labels."""
    if not (name := pool.table.find(target)):
        return InPool()
    parts, unread, form, counts = [], list[str](), NUMBER, not pool.arguments.ignore_pool_labels
    for piece in pool.table.pieces():
        form = label_files.label_form(piece, name) if form == NUMBER else form
        if not counts:
            return InPool(form=form)
        parts.append(values := (columns := Columns(piece)).values(name, form))
        strays = as_text(piece[name].take(columns.strays(name, values)))
        unread += pc.utf8_trim_whitespace(strays).to_pylist()
        if not np.isfinite(values).all():
            pool.note(*(f"{name}: {remark}" for remark in columns.query_signs(name, values)))
    rows = np.flatnonzero(np.isfinite(values := np.concatenate(parts)))
    if len(rows) == len(values):
        return InPool(form=form)
    if rows.size:
        pool.note(
            f"{name}: {counted(len(rows), 'row')} already labelled in the pool, and counted as "
            f"such{f', in {form.unit}' * bool(form.unit)} (see --ignore-pool-labels)"
        )
    # A cell with a digit may be a label that somebody has paid for, so those are named first.
    words = frozenset(text for text in set(unread) if not any(map(str.isdigit, text)))
    if unread:
        named = some_of(sorted(set(unread), key=lambda text: (text in words, text)))
        pool.note(f"{name}: {counted(len(unread), 'cell')} with no number, taken as blank: {named}")
    return InPool(rows, values[rows], form, words)


def all_labels(pool: PoolFile, files: Sequence[Returned], target: str) -> tuple[Positions, Floats]:
    """From the label files, and from the pool where those say nothing."""
    measured: dict[int, list[float]] = defaultdict(list)
    in_pool = labels_in_pool(pool, target)
    for file in files:
        for row, value in _labels_in_file(pool, file, target, in_pool):
            if measured[row] and measured[row][0] != value and not pool.arguments.repeats:
                raise ValueError(
                    f"row {row} is labelled both {measured[row][0]} and, in {file.table.source}, "
                    f"{value}; keep one, or average them with --repeats"
                )
            measured[row].append(value)
    overruled = []
    for row, value in zip(in_pool.rows.tolist(), in_pool.labels.tolist(), strict=True):
        if not measured[row] or (pool.arguments.repeats and value not in measured[row]):
            measured[row].append(value)
        elif not np.isclose(value, measured[row], rtol=1e-9, atol=0).any():
            overruled.append(row)
    if overruled:
        pool.note(
            f"{counted(len(overruled), 'label')} in the pool, first in row {overruled[0]}, gave "
            "way to another in a label file (see --repeats)"
        )
    if pool.arguments.repeats and (count := sum(len(own) > 1 for own in measured.values())):
        pool.note(f"{counted(count, 'row')} measured more than once, and given the mean")
    rows = sorted(measured)
    return np.array(rows, dtype=np.int64), np.array([fmean(measured[row]) for row in rows])


def _labels_in_file(
    pool: PoolFile, file: Returned, target: str, in_pool: InPool
) -> list[tuple[int, float]]:
    if not file.table.find(file.targets[target]) and any(
        map(file.table.find, file.targets.values())
    ):
        return []  # it is for another of the targets
    values, notes = file.labels(target, in_pool.form, in_pool.placeholders)
    pool.note(*notes)
    filled, which = ~np.isnan(values), f" for {target}" * (len(file.targets) > 1)
    blank = "" if filled.all() else f", {np.count_nonzero(~filled):,} still blank"
    say(f"{file.table.source}: {np.count_nonzero(filled):,} labels{which}{blank}")
    return list(zip(file.rows[filled].tolist(), values[filled].tolist(), strict=True))
