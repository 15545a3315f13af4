"""Match label files of format version 1 to pools that the first release misread.

Such a file names columns and numbers rows as that release saw them, which the pool's
`Version1Reading` describes. A label file has no version number, so both readings are tried, and
its cells decide between them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.label_files.outgoing import outgoing_name
from gpuvol.tables.label_files.same_pool import Comparison, compare_with_pool
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Table, as_text
from gpuvol.tables.version1 import Version1Reading


class Version1Match(NamedTuple):
    """A label file as the old reading matches it."""

    table: Table  # without the lines that are no rows of the pool today
    rows: Positions  # in today's numbering
    targets: dict[str, str]
    comparison: Comparison
    notes: tuple[str, ...]


def match_if_better(
    table: Table,
    listed_rows: Positions,
    pool: PoolTable,
    targets: Mapping[str, str],
    current: Comparison,
) -> Version1Match | None:
    """Return the match by the old reading, or None if today's is the right one.

    `current` is the comparison of the label file `table` with the pool as it is read today.
    `listed_rows` is the file's column `row`. `targets` maps the pool's name for each target to the
    name that the user typed.
    """
    reading = pool.earlier
    if reading is None:
        return None
    old_only_names = set(reading.names) - set(pool.names)
    if current.share_differing == 0 and old_only_names.isdisjoint(table.names):
        return None
    old = _match(table, listed_rows, pool, reading, targets)
    # The old reading wins a tie, and wins if today's had no cells to compare, which gives NaN.
    if old is None or current.share_differing < old.comparison.share_differing:
        return None
    return old


def _match(
    table: Table,
    listed_rows: Positions,
    pool: PoolTable,
    reading: Version1Reading,
    targets: Mapping[str, str],
) -> Version1Match | None:
    """Match a label file by the old reading, or return None unless its cells bear that out."""
    if not np.all((listed_rows >= 0) & (listed_rows < reading.n_rows)):
        return None
    rows = reading.current_rows(listed_rows)
    is_still_a_row = rows >= 0
    rows = rows[is_still_a_row]
    table = table.take(np.flatnonzero(is_still_a_row))
    sent = _with_names(pool.take(rows), reading.names)

    old_name_of = dict(zip(pool.names, reading.names, strict=False))
    label_columns = {}
    for target, typed_name in targets.items():
        # Where names have moved, the labels are under the name that was typed, unless that column
        # still has the cells that were sent.
        if table.find(typed_name) and not _is_as_sent(table, sent, typed_name):
            label_columns[target] = typed_name
        else:
            label_columns[target] = old_name_of.get(target, target)

    target_columns = [sent.find(name) for name in label_columns.values()]
    comparison = compare_with_pool(table, sent, rows, target_columns)
    if not rows.size or comparison.error or np.isnan(comparison.share_differing):
        return None
    return Version1Match(
        table=table,
        rows=rows,
        targets={target: outgoing_name(sent, name) for target, name in label_columns.items()},
        comparison=comparison,
        notes=_notes(table.source, n_skipped=len(listed_rows) - len(rows)),
    )


def _with_names(table: Table, names: tuple[str, ...]) -> Table:
    """Rename a table's columns, and those of the table that it was taken from."""
    whole = table.taken_from
    if whole is not None:
        whole = replace(whole, names=names, earlier=None)
    return replace(table, names=names, earlier=None, taken_from=whole)


def _is_as_sent(table: Table, sent: Table, name: str) -> bool:
    """Return whether a column of the label file still has the pool's cells."""
    sent_name = sent.find(name)
    if not sent_name:
        return False
    cells = as_text(table[table.require(name)])
    one_column = Table((sent_name,), sent.source, columns=(cells,))
    return compare_with_pool(one_column, sent, np.arange(sent.n_rows), []).share_differing == 0


def _notes(source: str, n_skipped: int) -> tuple[str, ...]:
    notes = [f"{source} numbers or names the pool as an earlier gpuvol did; matched by its cells"]
    if n_skipped:
        notes.append(f"{source}: skipped {counted(n_skipped, 'line')} that held no data row")
    return tuple(notes)
