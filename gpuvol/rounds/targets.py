"""Work out the targets: from the names that the user gave, or from an earlier label file."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.tables.cells import ratings
from gpuvol.tables.cells.bounds import SIGN, without_bounds
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.label_files import outgoing
from gpuvol.tables.label_files.ids import Ids
from gpuvol.tables.label_files.returned import listed_rows
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Cells, Header, Table, as_text, name_key

_INDEX_NAMES = ("c1", "Unnamed: 0")  # what an index that pandas wrote is called when it is read


def distinct_targets(pool: PoolTable, names: Sequence[str]) -> dict[str, str]:
    """Map each target, as the pool spells it, to the user's spelling. Repeats are dropped."""
    columns = {name: _column_of_target(pool, name) for name in names}
    by_key = {columns[name] or name_key(name): name for name in names}
    return {columns[name] or name: name for name in by_key.values()}


def _column_of_target(pool: PoolTable, name: str) -> str | None:
    column = pool.find(name)
    if column is None and name in pool.structs:
        return ratings.field_with_labels(next(pool.pieces()), name)
    return column


def targets_in(file: Table, pool: PoolTable, ids: Ids | None) -> list[str]:
    """Return the columns of a label file that hold labels, or are there to be filled with them."""
    rows, _, _ = listed_rows(file, ids)
    targets = _filled_in(file, rows, pool)
    for name in _added_columns(file, pool):
        # Somebody may have added a column of comments after ours.
        with_limits, bounds = without_bounds(ratings.unwrap(file, name).table, name)
        has_signs = any(re.match(SIGN, bound) for bound in bounds.values())
        has_numbers = Columns(with_limits).form(name).kind in ("number", "quantity")
        if not targets or has_signs or has_numbers:
            targets.append(name)
    return targets


def _added_columns(file: Table, pool: Header) -> list[str]:
    """Return the columns of a label file that are neither the pool's nor our own."""
    # A label file from version 1 has the names that it read, which `pool.earlier` keeps.
    pool_names = [*pool.names, *(pool.earlier.names if pool.earlier else ())]
    sent = [outgoing.ROW, *outgoing.MARKERS]
    sent += [outgoing.outgoing_name(pool, name) for name in pool_names]
    known = {file.find(name) for name in sent}
    if file.names[0] in _INDEX_NAMES:
        known.add(file.names[0])
    return [name for name in file.names if name not in known]


def _filled_in(file: Table, rows: Positions, pool: PoolTable) -> list[str]:
    """Return the pool's columns in which most of the file's numbers are where the pool has none."""
    if not rows.size or rows.min() < 0 or rows.max() >= pool.n_rows:
        return []  # Matching the file to the pool will say what is wrong.
    sent = pool.take(rows)
    names = []
    for name in pool.names:
        name_in_file = file.find(outgoing.outgoing_name(pool, name))
        if name_in_file:
            is_filled = _has_digit(file[name_in_file])
            is_new = is_filled & ~_has_digit(sent[name])
            if 2 * is_new.sum() > is_filled.sum() and not _is_boolean(sent[name]):
                names.append(name)
    return names


def _has_digit(cells: Cells) -> Mask:
    return np.asarray(pc.match_substring_regex(pc.fill_null(as_text(cells), ""), r"\d"))


def _is_boolean(cells: Cells) -> bool:
    """Return whether the cells say true or false, which a spreadsheet may turn into 1 or 0."""
    return bool(pc.any(pc.match_substring_regex(as_text(cells), "(?i)^(true|false)$")).as_py())
