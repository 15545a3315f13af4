"""The labels in a pool's own column."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gpuvol.rounds.journal import Journal
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells import quantities, ratings
from gpuvol.tables.cells.bounds import without_bounds
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form
from gpuvol.tables.label_files.measurements import Measurement, measurement_of
from gpuvol.tables.label_files.outgoing import label_form
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Cells, Table, as_text, is_text, sample_of

_ORIGIN = "the pool"


class PoolLabels(NamedTuple):
    """What the pool's own column holds for a target. It may be large, so it stays in arrays."""

    rows: Positions = NO_ROWS  # that have a number or a bound, sorted
    values: Floats = np.empty(0)  # A bound gives its limit, or NaN if it has none.
    bounds: Mapping[int, str] = {}  # the texts of labels such as >10, by row
    form: Form = NUMBER  # with the unit in which all other labels are read too
    placeholders: frozenset[str] = frozenset()  # words such as TODO, which count as blanks
    full_column: str | None = None  # Every row has a number, and so none is taken for a label.

    @property
    def is_full(self) -> bool:
        return self.full_column is not None

    def at(self, row: int) -> Measurement | None:
        place = self.rows.searchsorted(row)
        if place == len(self.rows) or self.rows[place] != row:
            return None
        return measurement_of(float(self.values[place]), self.bounds.get(row), _ORIGIN)

    def of_full_column(self, chosen: Table) -> list[Measurement | None]:
        """Return some rows' numbers in a full column. They go out in a file, as for a rehearsal."""
        if self.full_column is None:
            return [None] * chosen.n_rows
        unwrapped = ratings.unwrap(chosen, self.full_column).table
        values = Columns(unwrapped).values(self.full_column, self.form)
        return [measurement_of(value, None, _ORIGIN) for value in values.tolist()]


def read_pool_labels(
    table: PoolTable, target: str, journal: Journal, *, ignore: bool
) -> PoolLabels:
    """Read the labels of a partly filled target column. A wholly filled one is not used."""
    name = table.find(target)
    if not name:
        return PoolLabels()
    form = NUMBER
    parts = []
    unread: list[str] = []
    bounds: dict[int, str] = {}
    has_text = False
    symbols: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    for whole_piece in table.pieces():
        unwrapped = ratings.unwrap(whole_piece, name)
        piece, bounds_in_piece = without_bounds(unwrapped.table, name)
        bounds |= {piece.start + row: text for row, text in bounds_in_piece.items()}
        if form == NUMBER:  # The first piece that has a unit sets it for the rest.
            form = label_form(piece, name)
        if ignore:
            return PoolLabels(form=replace(form, symbols=_symbols_in_sample(piece[name])))
        if unwrapped.error:
            raise ValueError(unwrapped.error)
        remarks = remarks or unwrapped.remarks
        columns = Columns(piece)
        values = columns.values(name, form)
        parts.append(values)
        symbols = symbols or columns.symbols(name)
        has_text |= is_text(piece[name])
        unread_cells = as_text(piece[name].take(columns.strays(name, values)))
        unread += pc.utf8_trim_whitespace(unread_cells).to_pylist()

    form = replace(form, symbols=symbols)
    values = np.concatenate(parts)
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) == len(values) and not bounds:
        return PoolLabels(form=form, full_column=name)
    journal.note(*(f"{name}: {remark}" for remark in remarks))
    if has_text:
        _note_mixed_signs(table, name, form, journal)
    if rows.size:
        in_unit = f", in {form.unit}" if form.unit else ""
        journal.routine(
            f"{name}: {counted(len(rows), 'row')} already labelled in the pool, and counted as "
            f"such{in_unit} (see {flag('--ignore-pool-labels')})"
        )
    words = sorted({text for text in bounds.values() if text[0].isalpha()})
    if words:  # Some people write ND for "not done".
        journal.routine(
            f"{name}: {some_of(words)} taken as measured, and beyond a limit; "
            f"for a word that means not measured, see {flag('--na')}"
        )
    placeholders = frozenset(text for text in set(unread) if not any(map(str.isdigit, text)))
    if unread:
        # A cell with a digit may be a label that somebody has paid for, so those are named first.
        examples = some_of(sorted(set(unread), key=lambda text: (text in placeholders, text)))
        count = counted(len(unread), "cell")
        journal.note(f"{name}: {count} with no number, taken as blank: {examples}")
    rows = np.union1d(rows, np.array(list(bounds), dtype=np.int64))
    return PoolLabels(rows, values[rows], bounds, form, placeholders)


def _symbols_in_sample(cells: Cells) -> tuple[str, ...]:
    return quantities.symbols_in(sample_of(pc.unique(cells))) if is_text(cells) else ()


def _note_mixed_signs(table: PoolTable, name: str, form: Form, journal: Journal) -> None:
    """Look in every piece, wholly labelled ones too, for mixed currencies, prefixes and %."""
    for whole_piece in table.pieces():
        piece, _ = without_bounds(ratings.unwrap(whole_piece, name).table, name)
        columns = Columns(piece)
        remarks = columns.query_signs(name, form, columns.values(name, form))
        journal.note(*(f"{name}: {remark}" for remark in remarks))
