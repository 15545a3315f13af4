"""What the user says of the pool's rows: which have labels, and which cannot get one."""

import re
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np
import pyarrow.compute as pc

from gpuvol.cli.output import say
from gpuvol.cli.pool import PoolFile
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.numbers import reads_as_number
from gpuvol.tables.files.formats import read_table
from gpuvol.tables.labels import label_files, returned
from gpuvol.tables.table import Table, as_text

_NUMBERS_AND_RANGES = re.compile(r"[\s,]*(\d+(-\d+)?([\s,]+|$))*")


def read_returned(pool: PoolFile, path: Path) -> Table:
    return read_table(path, pool.reading.as_hints(label_files.ROW))


def matched(pool: PoolFile, table: Table, target: str) -> returned.Returned:
    found = returned.match(table, pool.table, target, pool.arguments.target)
    pool.note(*found.notes)
    return found


def labels_in_pool(pool: PoolFile, target: str) -> tuple[Positions, Floats]:
    """Those of a partly filled target column. A wholly filled one is not taken for labels."""
    if pool.arguments.ignore_pool_labels or not (name := pool.table.find(target)):
        return NO_ROWS, np.empty(0)
    rows, labels, n_unread, start = [], [], 0, 0
    for piece in pool.table.pieces():
        values = (columns := Columns(piece)).values(name)
        n_unread += len(columns.strays(name, values))
        if not np.isfinite(values).all():
            pool.note(*(f"{name}: {remark}" for remark in columns.query_signs(name, values)))
        filled = np.flatnonzero(np.isfinite(values))
        rows.append(start + filled)
        labels.append(values[filled])
        start += piece.n_rows
    if (n_filled := sum(map(len, rows))) in (0, start):
        return NO_ROWS, np.empty(0)
    pool.note(
        f"{name}: {counted(n_filled, 'row')} already labelled in the pool, and counted as such "
        "(see --ignore-pool-labels)"
    )
    if n_unread:
        pool.note(f"{name}: {counted(n_unread, 'cell')} with no number, taken as blank")
    return np.concatenate(rows), np.concatenate(labels)


def all_labels(pool: PoolFile, paths: list[Path], target: str) -> tuple[Positions, Floats]:
    """From the label files, and from the pool where those say nothing."""
    measured: dict[int, list[float]] = defaultdict(list)
    for path in dict.fromkeys(paths):
        for row, value in _labels_in_file(pool, path, target):
            if measured[row] and measured[row][0] != value and not pool.arguments.repeats:
                raise ValueError(
                    f"row {row} is labelled both {measured[row][0]} and, in {path}, {value}; "
                    "keep one, or average them with --repeats"
                )
            measured[row].append(value)
    overruled = []
    for row, value in zip(*(own.tolist() for own in labels_in_pool(pool, target)), strict=True):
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


def _labels_in_file(pool: PoolFile, path: Path, target: str) -> list[tuple[int, float]]:
    found = matched(pool, read_returned(pool, path), target)
    rows, (values, notes) = found.rows, found.labels()
    pool.note(*notes)
    filled = ~np.isnan(values)
    blank = "" if filled.all() else f", {np.count_nonzero(~filled):,} still blank"
    say(f"{path}: {np.count_nonzero(filled):,} labels{blank}")
    return list(zip(rows[filled].tolist(), values[filled].tolist(), strict=True))


def excluded_rows(pool: PoolFile, words: list[str], target: str) -> Positions:
    """A label file stands for those of its rows that are still blank."""
    found = [NO_ROWS]
    for word in words:
        is_file = not _NUMBERS_AND_RANGES.fullmatch(word)
        text = Path(word).read_bytes().decode("utf-8-sig", "replace") if is_file else word
        if not re.search(r"[^0-9, \t\r\n-]|(?<!\d)-|-(?!\d)", text):
            found += [_span(pool, own) for own in re.findall(r"\d+(?:-\d+)?", text)]
            continue
        file = matched(pool, read_returned(pool, Path(word)), target)
        rows = file.rows
        if name := file.table.find(file.target):
            rows = rows[~np.asarray(reads_as_number(pc.fill_null(as_text(file.table[name]), "")))]
        found.append(rows)
    return np.unique(np.concatenate(found))


def _span(pool: PoolFile, text: str) -> Positions:
    first, _, last = text.partition("-")
    if not int(first) <= int(last or first) < pool.table.n_rows:
        raise ValueError(
            f"--exclude has {text}, but the rows run from 0 to {pool.table.n_rows - 1}; "
            "give them as in the column 'row'"
        )
    return np.arange(int(first), int(last or first) + 1)
