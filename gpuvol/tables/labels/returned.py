"""A label file that has come back: the rows that it lists, and the labels that it gives them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells import numbers, quantities
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.files.large import LargeTable
from gpuvol.tables.labels import label_files
from gpuvol.tables.labels.same_pool import Comparison, compare
from gpuvol.tables.table import Cells, Table, as_text, is_text


@dataclass(frozen=True)
class Returned:
    table: Table
    rows: Positions  # in the pool
    targets: dict[str, str]  # what the file calls each
    comparison: Comparison
    notes: tuple[str, ...] = ()

    def labels(
        self, target: str, form: Form, placeholders: Collection[str]
    ) -> tuple[Floats, list[str]]:
        """NaN for a blank, or for one of the pool's placeholders. Also gives notes."""
        name, spelling = self.table.require(self.targets[target]), self.table.spelling
        mark, notes = self._decimal_mark(name, form)
        table = replace(
            self.table, spelling=replace(spelling, blanks=(*spelling.blanks, *placeholders))
        )
        values, remarks = label_files.label_values(table, name, mark, form)
        return values, [*notes, *remarks]

    def _decimal_mark(self, name: str, form: Form) -> tuple[str, list[str]]:
        """The points in our own cells prove nothing: a spreadsheet may have left them as text."""
        cells, spelling = self.table[name], self.table.spelling
        if form.kind == "quantity" and is_text(cells):
            cells = quantities.split(cells)[0]
        mark, doubtful = numbers.clue_in(cells) if is_text(cells) else (".", None)
        if not doubtful:
            return mark or ".", []
        if known := spelling.decimal or self.comparison.decimal:
            mark = known
        elif numbers.DecimalMarks(self.table).shown == {","}:
            mark = ","
        elif spelling.point_is_usual and not _looks_continental(cells, doubtful):
            mark = "."
        else:
            raise numbers.unsettled(doubtful, name, self.table.source)
        value = numbers.parse(pa.array([doubtful]), mark)[0]
        return mark, [f"{self.table.source}: read {doubtful!r} as {value:.15g} (see --decimal)"]


def _looks_continental(cells: Cells, doubtful: str) -> bool:
    """4.057 €, or 4.057 beside 987 and no smaller whole number."""
    values = numbers.parse(cells, ".")
    marked = np.asarray(pc.fill_null(pc.match_substring_regex(cells, "[.,]"), True))
    whole = np.abs(values[~marked & np.isfinite(values) & (values != 0)])
    if pc.any(pc.match_substring_regex(cells, r"\d\s*\p{Zs}*€")).as_py():
        return True
    return bool("." in doubtful and whole.size and whole.min() > np.nanmax(np.abs(values[marked])))


def match(table: Table, pool: Table | LargeTable, targets: Mapping[str, str]) -> Returned:
    """Fails if the file belongs to another pool. The cells decide how its rows are numbered.

    `targets` gives for each the name that the user typed.
    """
    listed = label_files.listed_rows(table)
    found = _as_numbered_now(table, listed, pool, targets)
    if pool.earlier and (found.comparison.differing != 0 or _has_earlier_names(table, pool)):
        earlier = _as_numbered_earlier(table, listed, pool, targets)
        if earlier and not found.comparison.differing < earlier.comparison.differing:
            found = earlier
    if found.comparison.error:
        raise ValueError(found.comparison.error)
    return replace(found, notes=(*found.notes, *filter(None, [found.comparison.note])))


def _has_earlier_names(table: Table, pool: Table | LargeTable) -> bool:
    return bool(pool.earlier and (set(pool.earlier.names) - set(pool.names)) & set(table.names))


def _as_numbered_now(
    table: Table, rows: Positions, pool: Table | LargeTable, targets: Collection[str]
) -> Returned:
    if (outside := rows[(rows < 0) | (rows >= pool.n_rows)]).size:
        error = (
            f"{table.source} lists row {outside[0]}, but {pool.source} has only "
            f"{pool.n_rows:,} rows; it belongs to a different pool"
        )
        comparison = Comparison(1, error=error)
    else:
        comparison = compare(table, pool.take(rows), rows, list(map(pool.find, targets)))
    names = {target: label_files.outgoing_name(pool, target) for target in targets}
    return Returned(table, rows, names, comparison)


def _as_numbered_earlier(
    table: Table, listed: Positions, pool: Table | LargeTable, targets: Mapping[str, str]
) -> Returned | None:
    """As format version 1 wrote it, or None unless the cells bear that out."""
    assert pool.earlier
    if not np.all((listed >= 0) & (listed < pool.earlier.n_rows)):
        return None
    rows, names = pool.earlier.rows_now(listed), pool.earlier.names
    table, rows = table.take(np.flatnonzero(rows >= 0)), rows[rows >= 0]
    own = pool.take(rows)
    whole = own.taken_from and replace(own.taken_from, names=names, earlier=None)
    own = replace(own, names=names, earlier=None, taken_from=whole)
    # Where names have moved, the labels are under the name that was typed, unless that column
    # still has the cells that were sent.
    then = {name: names[pool.names.index(name)] if name in pool.names else name for name in targets}
    for target, as_typed in targets.items():
        if table.find(as_typed) and not _is_as_sent(table, own, as_typed):
            then[target] = as_typed
    comparison = compare(table, own, rows, list(map(own.find, then.values())))
    if not rows.size or comparison.error or np.isnan(comparison.differing):
        return None
    notes = [
        f"{table.source} numbers or names the pool as an earlier gpuvol did; matched by its cells"
    ]
    if n_skipped := len(listed) - len(rows):
        notes.append(f"{table.source}: skipped {counted(n_skipped, 'line')} that held no data row")
    then = {target: label_files.outgoing_name(own, name) for target, name in then.items()}
    return Returned(table, rows, then, comparison, tuple(notes))


def _is_as_sent(table: Table, own: Table, name: str) -> bool:
    if not (ours := own.find(name)):
        return False
    alone = Table((ours,), own.source, columns=(as_text(table[table.require(name)]),))
    return compare(alone, own, np.arange(own.n_rows), []).differing == 0
