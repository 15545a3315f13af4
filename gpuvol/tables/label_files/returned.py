"""Read a label file that has come back: the rows that it lists, and the labels that it gives them.

It has probably been through a spreadsheet, and perhaps one with another decimal mark.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.flags import flag
from gpuvol.tables.cells import numbers, quantities, ratings
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.bounds import without_bounds
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.label_files import version1
from gpuvol.tables.label_files.ids import Ids
from gpuvol.tables.label_files.measurements import Measurement, measurement_of
from gpuvol.tables.label_files.outgoing import MARKERS, ROW, outgoing_name
from gpuvol.tables.label_files.same_pool import Comparison, compare_with_pool
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Cells, Table, as_text, is_text


@dataclass(frozen=True)
class LabelFile:
    """A table of labels that has been matched to its pool."""

    table: Table
    rows: Positions  # the position in the pool of each of its rows
    targets: Mapping[str, str]  # the name that each target should have in it
    key: str = ROW  # the column that says which row a line is about
    decimal: str | None = None  # the mark that a spreadsheet is seen to have used
    notes: tuple[str, ...] = ()

    def column_of(self, target: str) -> str | None:
        """Return the column with a target's labels. That of a target T will not do for t."""
        wanted = self.targets[target]
        name = self.table.find(wanted)
        if name is None and wanted in self.table.structs:
            return ratings.field_with_labels(self.table, wanted)
        return None if name != wanted and name in self.targets.values() else name

    def marker(self, name: str) -> list[str | None]:
        """Return the text in each line under one of our own columns, or None where it is blank."""
        if not self.table.find(name):
            return [None] * len(self.rows)
        cells = as_text(self.table[self.table.require(name)])
        texts: list[str | None] = pc.if_else(is_blank(cells), None, cells).to_pylist()
        return texts

    def looks_filled(self, name: str) -> Mask:
        """Mark the lines that have something like a number, or a bound, in a column."""
        table = ratings.unwrap(self.table, name).table
        cells = pc.fill_null(as_text(table[name]), "")
        # A cell that is still wrapped has several numbers, of which one is the label.
        starts_with_digit = pc.match_substring_regex(cells, r"^\s*([\[{].*)?\d")
        is_filled = np.array(pc.or_(numbers.reads_as_number(cells), starts_with_digit))
        _, bounds = without_bounds(table, name)
        is_filled[list(bounds)] = True
        return is_filled

    def measurements(
        self, name: str, form: Form, placeholders: Collection[str], origin: str
    ) -> tuple[list[Measurement | None], list[str]]:
        """Read a column of labels, and return those with notes on what was assumed.

        A blank gives None, as does one of the pool's `placeholders`, such as TODO.
        """
        unwrapped = ratings.unwrap(self.table, name)
        if unwrapped.error:
            raise ValueError(unwrapped.error)
        table, bounds = without_bounds(unwrapped.table, name)
        mark, notes = self._decimal_mark(table, name, form)
        blanks = (*table.spelling.blanks, *placeholders)
        label_column = _LabelColumn(
            names=(name,),
            source=table.source,
            columns=(table[name],),
            spelling=replace(table.spelling, decimal=mark, blanks=blanks, is_binding=True),
            lines=table.lines,
            key=self.key,
            key_cells=table[table.require(self.key)],
        )
        columns = Columns(label_column)
        values = columns.strict_values(name, form, "enter a number, or leave it blank")
        remarks = [*unwrapped.remarks, *columns.remarks[name]]
        notes += [f"{table.source}, {name}: {remark}" for remark in remarks]
        lines = enumerate(values.tolist())
        return [measurement_of(value, bounds.get(line), origin) for line, value in lines], notes

    def _decimal_mark(self, table: Table, name: str, form: Form) -> tuple[str, list[str]]:
        """Return the decimal mark of a column of labels, and a note if its cells leave it open."""
        cells = table[name]
        if not is_text(cells):
            return ".", []
        if form.kind == "quantity":
            cells = quantities.split(cells).numbers
        mark, ambiguous_cell = numbers.decimal_clue(cells)
        if not ambiguous_cell:
            return mark or ".", []
        known_mark = table.spelling.decimal or self.decimal
        mark = known_mark or _mark_from_context(table, name, cells, ambiguous_cell)
        value = numbers.parse(pa.array([ambiguous_cell]), mark)[0]
        reading = f"read {ambiguous_cell!r} as {value:.15g}"
        return mark, [f"{table.source}: {reading} (see {flag('--decimal')})"]


def _mark_from_context(table: Table, name: str, cells: Cells, ambiguous_cell: str) -> str:
    """Settle the decimal mark by the rest of the file, or raise.

    The points in the cells that we wrote prove nothing: a spreadsheet may have left them as text.
    """
    if numbers.DecimalMarks(table).marks_shown == {","}:
        return ","
    if table.spelling.point_is_usual and not _points_may_mark_thousands(cells, ambiguous_cell):
        return "."
    raise numbers.ambiguous_mark_error(ambiguous_cell, name, table.source)


def match(
    table: Table,
    pool: PoolTable,
    ids: Ids | None,
    targets: Mapping[str, str],
    unused: Collection[str],
) -> LabelFile:
    """Match a label file to its pool, by its ids or its cells. Raise if it belongs to another pool.

    `targets` maps the pool's name for each target to the name that the user typed. The pool's
    `unused` columns, such as prices, are no features, and may have changed since the file was sent.
    """
    rows, key, notes = listed_rows(table, ids)
    names = {target: outgoing_name(pool, target) for target in targets}
    markers = {table.find(name) for name in MARKERS}
    cells = table.with_columns([name for name in table.names if name not in markers])
    if ids and key != ROW:
        comparison = _compare_rows_of_ids(cells, rows, pool, [*targets, *unused, ids.column])
    else:
        comparison = _compare_listed_rows(cells, rows, pool, [*targets, *unused])
        old = version1.match_if_better(table, rows, pool, targets, comparison)
        if old is not None:
            table, rows, names, comparison, notes = old
    if comparison.error:
        raise ValueError(comparison.error)
    if comparison.note:
        notes = (*notes, comparison.note)
    return LabelFile(table, rows, names, key, comparison.decimal, notes)


def listed_rows(table: Table, ids: Ids | None) -> tuple[Positions, str, tuple[str, ...]]:
    """Return the rows that a label file is about, the column that says so, and any notes."""
    key = ids.column_in(table) if ids else None
    if ids and key:
        rows, notes = ids.rows_of(table[key], table.source)
        return rows, key, notes
    if table.find(ROW):
        return _read_row_numbers(table), ROW, ()
    if ids:
        table.require(ids.column)
    raise ValueError(
        f"{table.source} has no column {ROW!r}; label the file that `gpuvol select` wrote, "
        f"and keep that column, or name a column of ids with {flag('--id')}"
    )


def _compare_rows_of_ids(
    table: Table, rows: Positions, pool: PoolTable, ignored: Collection[str]
) -> Comparison:
    """Compare whatever cells a file has beside its ids. It need have none.

    In a file from another system, a column may only share its name with one of the pool's. So only
    a file that we wrote is refused.
    """
    ignored_columns = [pool.find(name) for name in ignored]
    shared = [name for name in table.names if pool.find(name) not in (None, *ignored_columns)]
    if not shared:
        return Comparison(share_differing=0)
    comparison = compare_with_pool(
        table.with_columns(shared), pool.take(rows), rows, ignored_columns
    )
    if comparison.error and not table.find(ROW):
        note = f"{table.source} was matched by its ids, though its other cells are not the pool's"
        return Comparison(share_differing=1, note=note)
    return comparison if comparison.share_differing >= 0 else Comparison(share_differing=0)


def _compare_listed_rows(
    table: Table, rows: Positions, pool: PoolTable, ignored: Collection[str]
) -> Comparison:
    """Compare a label file with the pool's `rows`, if the pool has them all."""
    outside = rows[(rows < 0) | (rows >= pool.n_rows)]
    if outside.size:
        return Comparison.mismatch(
            f"{table.source} lists row {outside[0]}, but {pool.source} has only "
            f"{pool.n_rows:,} rows; it belongs to a different pool"
        )
    ignored_columns = [pool.find(name) for name in dict.fromkeys(ignored)]
    return compare_with_pool(table, pool.take(rows), rows, ignored_columns)


def _read_row_numbers(table: Table) -> Positions:
    name = table.require(ROW)
    # A spreadsheet may group the digits of a whole number with any mark.
    cells = pc.replace_substring_regex(as_text(table[name]), r"^(\d{1,3})[.,](\d{3})$", r"\1\2")
    values = Columns(Table((name,), table.source, columns=(cells,))).values(name)
    is_whole = (values == np.floor(values)) & (np.abs(values) < 2**62)
    if not is_whole.all():
        line = _describe_line(table, np.flatnonzero(~is_whole)[0])
        raise ValueError(
            f"{line} of {table.source} has no whole number under {ROW!r}; "
            "restore the numbers that `gpuvol select` wrote"
        )
    return values.astype(np.int64)


def _points_may_mark_thousands(cells: Cells, ambiguous_cell: str) -> bool:
    """Return whether the cells are like 4.057 €, or 4.057 beside 987 and no small whole number."""
    if pc.any(pc.match_substring_regex(cells, r"\d\s*\p{Zs}*€")).as_py():
        return True
    values = numbers.parse(cells, ".")
    has_mark = np.asarray(pc.fill_null(pc.match_substring_regex(cells, "[.,]"), True))
    whole_numbers = np.abs(values[~has_mark & np.isfinite(values) & (values != 0)])
    if "." not in ambiguous_cell or not whole_numbers.size:
        return False
    return bool(whole_numbers.min() > np.nanmax(np.abs(values[has_mark])))


@dataclass(frozen=True, kw_only=True)
class _LabelColumn(Table):
    """A column of labels, whose errors point to a cell by its line and its row's number or id."""

    key: str
    key_cells: Cells

    def describe_row(self, row: int) -> str:
        return f"{_describe_line(self, row)} ({self.key} {self.key_cells[row]})"


def _describe_line(table: Table, row: int) -> str:
    return f"record {row + 1}" if table.lines is None else f"line {table.lines[row]}"
