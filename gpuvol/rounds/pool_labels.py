"""The labels that the user has: those in the pool's own column, and those in label files."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gpuvol.rounds.journal import Journal
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells.bounds import without_bounds
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form
from gpuvol.tables.cells.numbers import reads_as_number
from gpuvol.tables.label_files.outgoing import label_form
from gpuvol.tables.label_files.returned import LabelFile
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import as_text, is_text


class Labels(NamedTuple):
    """Some labels of one target."""

    rows: Positions
    values: Floats
    source: str = ""  # for messages


class TargetColumn(NamedTuple):
    """What the pool's own column holds for a target."""

    labels: Labels = Labels(NO_ROWS, np.empty(0))
    form: Form = NUMBER  # with the unit in which label files are read too
    placeholders: frozenset[str] = frozenset()  # words such as TODO, which count as blanks
    bounds: Mapping[int, str] = {}  # labels such as >10, by row
    is_full: bool = False  # Every row has a number, and so none is taken for a label.

    @property
    def measured_rows(self) -> Positions:
        """The rows that have a label or a bound."""
        return np.union1d(self.labels.rows, np.array(list(self.bounds), dtype=np.int64))


def read_target_column(
    table: PoolTable, target: str, journal: Journal, *, use_labels: bool
) -> TargetColumn:
    """Read the labels of a partly filled target column. A wholly filled one is not used."""
    name = table.find(target)
    if not name:
        return TargetColumn()
    form = NUMBER
    parts = []
    unread: list[str] = []
    bounds: dict[int, str] = {}
    has_text = False
    for whole_piece in table.pieces():
        piece, bounds_in_piece = without_bounds(whole_piece, name)
        bounds |= {piece.start + row: text for row, text in bounds_in_piece.items()}
        if form == NUMBER:  # The first piece that has a unit sets it for the rest.
            form = label_form(piece, name)
        if not use_labels:
            return TargetColumn(form=form)
        columns = Columns(piece)
        values = columns.values(name, form)
        parts.append(values)
        has_text |= is_text(piece[name])
        unread_cells = as_text(piece[name].take(columns.strays(name, values)))
        unread += pc.utf8_trim_whitespace(unread_cells).to_pylist()

    values = np.concatenate(parts)
    rows = np.flatnonzero(np.isfinite(values))
    if len(rows) == len(values) and not bounds:
        return TargetColumn(form=form, is_full=True)
    if has_text:
        _note_mixed_signs(table, name, form, journal)
    if rows.size:
        in_unit = f", in {form.unit}" if form.unit else ""
        journal.routine(
            f"{name}: {counted(len(rows), 'row')} already labelled in the pool, and counted as "
            f"such{in_unit} (see {flag('--ignore-pool-labels')})"
        )
    placeholders = frozenset(text for text in set(unread) if not any(map(str.isdigit, text)))
    if unread:
        # A cell with a digit may be a label that somebody has paid for, so those are named first.
        examples = some_of(sorted(set(unread), key=lambda text: (text in placeholders, text)))
        count = counted(len(unread), "cell")
        journal.note(f"{name}: {count} with no number, taken as blank: {examples}")
    return TargetColumn(Labels(rows, values[rows], table.source), form, placeholders, bounds)


def _note_mixed_signs(table: PoolTable, name: str, form: Form, journal: Journal) -> None:
    """Look in every piece, wholly labelled ones too, for mixed currencies, prefixes and %."""
    for whole_piece in table.pieces():
        piece, _ = without_bounds(whole_piece, name)
        columns = Columns(piece)
        remarks = columns.query_signs(name, columns.values(name, form))
        journal.note(*(f"{name}: {remark}" for remark in remarks))


def read_file_labels(
    file: LabelFile, target: str, column: TargetColumn, journal: Journal
) -> tuple[Floats, dict[int, str]]:
    """Read one target's label for each row of a label file, with NaN for a blank.

    A bound such as >10 gives its limit. Also return the texts of those, by their row in the pool.
    """
    source = file.table.source
    has_this_target = file.table.find(file.targets[target])
    has_any_target = any(file.table.find(name) for name in file.targets.values())
    if has_any_target and not has_this_target:
        return np.full(len(file.rows), np.nan), {}

    table, bounds = without_bounds(file.table, file.table.require(file.targets[target]))
    values, notes = replace(file, table=table).labels(target, column.form, column.placeholders)
    journal.note(*notes)
    is_filled = ~np.isnan(values)
    message = f"{source}: {np.count_nonzero(is_filled):,} labels"
    if len(file.targets) > 1:
        message += f" for {target}"
    if not is_filled.all():
        message += f", {np.count_nonzero(~is_filled):,} still blank"
    journal.status(message)
    return values, {int(file.rows[index]): text for index, text in bounds.items()}


def looks_filled(file: LabelFile, target: str) -> Mask:
    """Mark the file's rows that have something like a number, or a bound, under a target."""
    column = file.table.find(file.targets[target])
    if not column:
        return np.zeros(len(file.rows), dtype=bool)
    cells = pc.fill_null(as_text(file.table[column]), "")
    starts_with_digit = pc.match_substring_regex(cells, r"^\s*\d")
    is_filled = np.array(pc.or_(reads_as_number(cells), starts_with_digit))
    _, bounds = without_bounds(file.table, column)
    is_filled[list(bounds)] = True
    return is_filled


def merge_labels(
    batches: Sequence[Labels], in_pool: Labels, journal: Journal, *, repeats: bool
) -> Labels:
    """Return one label for each row, sorted: from the batches, or else from the pool.

    With `repeats` a row's labels are averaged, and the pool's counts unless a batch has the same
    value. Without, the batches must agree.
    """
    measurements = _measurements_by_row(batches, repeats=repeats)
    overruled = []
    for row, value in zip(in_pool.rows.tolist(), in_pool.values.tolist(), strict=True):
        is_new_repeat = repeats and value not in measurements[row]
        if not measurements[row] or is_new_repeat:
            measurements[row].append(value)
        elif not np.isclose(value, measurements[row], rtol=1e-9, atol=0).any():
            overruled.append(row)
    if overruled:
        journal.note(
            f"{counted(len(overruled), 'label')} in the pool, first in row {overruled[0]}, gave "
            f"way to another in a label file (see {flag('--repeats')})"
        )
    n_repeated = sum(len(values) > 1 for values in measurements.values())
    if repeats and n_repeated:
        journal.routine(f"{counted(n_repeated, 'row')} measured more than once, and given the mean")
    rows = sorted(measurements)
    means = [fmean(measurements[row]) for row in rows]
    return Labels(np.array(rows, dtype=np.int64), np.array(means))


def _measurements_by_row(batches: Sequence[Labels], *, repeats: bool) -> dict[int, list[float]]:
    """List each row's labels. Two that differ are an error, unless they are `repeats`."""
    measurements: dict[int, list[float]] = defaultdict(list)
    for batch in batches:
        for row, value in zip(batch.rows.tolist(), batch.values.tolist(), strict=True):
            earlier = measurements[row]
            if earlier and earlier[0] != value and not repeats:
                raise ValueError(
                    f"row {row} is labelled both {earlier[0]} and, in {batch.source}, "
                    f"{value}; keep one, or average them with {flag('--repeats')}"
                )
            earlier.append(value)
    return measurements
