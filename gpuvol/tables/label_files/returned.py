"""Read a label file that has come back: the rows that it lists, and the labels that it gives them.

It has probably been through a spreadsheet, and perhaps one with another decimal mark.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.tables.cells import numbers, quantities
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.label_files import version1
from gpuvol.tables.label_files.outgoing import ROW, outgoing_name
from gpuvol.tables.label_files.same_pool import Comparison, compare_with_pool
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Cells, Table, as_text, is_text


@dataclass(frozen=True)
class LabelFile:
    """A label file that has been matched to its pool."""

    table: Table
    rows: Positions  # the position in the pool of each of its rows
    targets: dict[str, str]  # the file's name for each target
    comparison: Comparison
    notes: tuple[str, ...] = ()

    def labels(
        self, target: str, form: Form, placeholders: Collection[str]
    ) -> tuple[Floats, list[str]]:
        """Return a label for each row, and notes on what was assumed.

        A blank gives NaN, as does one of the pool's `placeholders`, such as TODO.
        """
        table = self.table
        name = table.require(self.targets[target])
        mark, notes = self._decimal_mark(name, form)
        blanks = (*table.spelling.blanks, *placeholders)
        label_column = _LabelColumn(
            names=(name,),
            source=table.source,
            columns=(table[name],),
            spelling=replace(table.spelling, decimal=mark, blanks=blanks, is_binding=True),
            lines=table.lines,
            listed_rows=read_listed_rows(table),
        )
        columns = Columns(label_column)
        values = columns.strict_values(name, form, "enter a number, or leave it blank")
        notes += [f"{table.source}, {name}: {remark}" for remark in columns.remarks[name]]
        return values, notes

    def _decimal_mark(self, name: str, form: Form) -> tuple[str, list[str]]:
        """Return the decimal mark of a column of labels, and a note if its cells leave it open."""
        cells = self.table[name]
        if not is_text(cells):
            return ".", []
        if form.kind == "quantity":
            cells = quantities.split(cells).numbers
        mark, ambiguous_cell = numbers.decimal_clue(cells)
        if not ambiguous_cell:
            return mark or ".", []
        mark = self._mark_from_context(name, cells, ambiguous_cell)
        value = numbers.parse(pa.array([ambiguous_cell]), mark)[0]
        reading = f"read {ambiguous_cell!r} as {value:.15g}"
        return mark, [f"{self.table.source}: {reading} (see {flag('--decimal')})"]

    def _mark_from_context(self, name: str, cells: Cells, ambiguous_cell: str) -> str:
        """Settle the mark by --decimal or by the rest of the file, or raise.

        The points in the cells that we wrote prove nothing: a spreadsheet may have left them as
        text.
        """
        spelling = self.table.spelling
        known_mark = spelling.decimal or self.comparison.decimal
        if known_mark:
            return known_mark
        if numbers.DecimalMarks(self.table).marks_shown == {","}:
            return ","
        if spelling.point_is_usual and not _points_may_mark_thousands(cells, ambiguous_cell):
            return "."
        raise numbers.ambiguous_mark_error(ambiguous_cell, name, self.table.source)


def match(
    table: Table, pool: PoolTable, targets: Mapping[str, str], unused: Collection[str]
) -> LabelFile:
    """Match a label file to its pool by their cells. Raise if it belongs to another pool.

    `targets` maps the pool's name for each target to the name that the user typed. The pool's
    `unused` columns, such as prices, are no features, and may have changed since the file was sent.
    """
    rows = read_listed_rows(table)
    label_file = LabelFile(
        table=table,
        rows=rows,
        targets={target: outgoing_name(pool, target) for target in targets},
        comparison=_compare_listed_rows(table, rows, pool, [*targets, *unused]),
    )
    old = version1.match_if_better(table, rows, pool, targets, label_file.comparison)
    if old is not None:
        label_file = LabelFile(
            table=old.table,
            rows=old.rows,
            targets=old.targets,
            comparison=old.comparison,
            notes=old.notes,
        )

    comparison = label_file.comparison
    if comparison.error:
        raise ValueError(comparison.error)
    if comparison.note:
        return replace(label_file, notes=(*label_file.notes, comparison.note))
    return label_file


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


def read_listed_rows(table: Table) -> Positions:
    """Return the numbers in a label file's column `row`."""
    name = table.find(ROW)
    if name is None:
        raise ValueError(
            f"{table.source} has no column {ROW!r}; label the file that `gpuvol select` wrote, "
            "and keep that column"
        )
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
    """A column of labels, whose errors point to a cell by its line and its number under `row`."""

    listed_rows: Positions

    def describe_row(self, row: int) -> str:
        return f"{_describe_line(self, row)} ({ROW} {self.listed_rows[row]})"


def _describe_line(table: Table, row: int) -> str:
    return f"record {row + 1}" if table.lines is None else f"line {table.lines[row]}"
