"""Open a pool's file as a table, and encode that table as features."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpuvol.models.features import Features
from gpuvol.models.fitted import FittedModel
from gpuvol.rounds.journal import Journal
from gpuvol.runtime.arrays import NO_ROWS, Mask, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted
from gpuvol.selection.constraints import Constraints
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.numbers import DecimalMarks
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.decisions import is_another_outcome
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.large_design import large_design
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.large import LargeTable, open_if_large
from gpuvol.tables.reading.matrices import MatrixTable, PoolTable
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Table, as_text


def open_table(
    path: Path, options: ReadOptions, journal: Journal, *, on_dask: bool = False
) -> Table | LargeTable:
    """Read a file, or if it is large or meant for Dask, open it to be read in parts."""
    table = open_if_large(path, options.spelling, force=on_dask) or read_table(path, options)
    journal.status(f"{table.source}: {table.n_rows:,} rows, {len(table.names):,} columns")
    journal.note(*table.notes)
    if options.spelling.decimal and isinstance(table, Table) and not DecimalMarks(table).flag_binds:
        # The table's own numbers have overruled the decimal mark that was given.
        option = flag("--decimal")
        journal.note(f"its numbers plainly have the other mark, so {option} is for label files")
    return table


def encode_table(
    table: Table | LargeTable, options: EncodingOptions, journal: Journal, *, on_dask: bool = False
) -> Design:
    """Return the table's design. Raise if it has only the intercept."""
    if isinstance(table, LargeTable):
        design = large_design(table, options, on_dask=on_dask)
    else:
        design = build_design(table, options)
    journal.note(*design.notes)
    if len(design.names) == 1:
        raise ValueError(
            f"{table.source} has no usable feature columns; name some with {flag('--columns')}, "
            f"or the separator with {flag('--sep')}"
        )
    return design


@dataclass(frozen=True)
class EncodedPool:
    """A pool's design and features, and the way between its rows and their lines."""

    design: Design
    features: Features
    kept_rows: Positions | None  # the row of each line, or None if no row was dropped
    options: EncodingOptions

    def still_suits(self, table: PoolTable, options: EncodingOptions) -> bool:
        """Return whether encoding again, with other targets or labels, would change nothing."""
        columns_then = self.options.candidate_columns(table)
        if options.candidate_columns(table) != columns_then:
            return False
        outcomes_then = self._other_outcomes(table, self.options.labelled)
        return self._other_outcomes(table, options.labelled) == outcomes_then

    def _other_outcomes(self, table: PoolTable, labelled: Positions) -> set[str]:
        """Return the columns that seem to be measured along with the labels of these rows."""
        if not (self.design._n_blanks and labelled.size):
            return set()
        rows = table.take(labelled)
        outcomes = set()
        for name, n_blanks in self.design._n_blanks.items():
            n_filled = int(np.sum(~is_blank(as_text(rows[name]), table.spelling.blanks)))
            if is_another_outcome(table.n_rows, table.n_rows - n_blanks, len(labelled), n_filled):
                outcomes.add(name)
        return outcomes

    def dropped_rows(self, n_rows: int) -> Positions:
        return NO_ROWS if self.kept_rows is None else np.delete(np.arange(n_rows), self.kept_rows)

    def on_lines(self, constraints: Constraints) -> Constraints:
        return constraints if self.kept_rows is None else constraints.take(self.kept_rows)

    def lines_of(self, rows: Positions, journal: Journal) -> tuple[Positions, Mask]:
        """Return the lines of those rows that were not dropped, and which rows those are."""
        if self.kept_rows is None:
            return rows, np.ones(len(rows), dtype=bool)
        is_kept = np.isin(rows, self.kept_rows)
        if not is_kept.all():
            journal.note(f"dropped {counted(np.count_nonzero(~is_kept), 'listed row')} with blanks")
        return self.kept_rows.searchsorted(rows[is_kept]), is_kept

    def rows_at(self, lines: Positions) -> Positions:
        return lines if self.kept_rows is None else self.kept_rows[lines]


def encode_pool(
    table: PoolTable, options: EncodingOptions, journal: Journal, backend: str, on_dask: bool
) -> EncodedPool:
    """Encode a table column by column, or standardize a matrix where it lies."""
    if isinstance(table, MatrixTable):
        with managed_threads():
            features = Features.from_matrix(table.pool, table.names)
        journal.routine(*features.design.notes)
        if len(features.design.names) == 1:
            raise ValueError("every column of the matrix is constant; give one whose rows differ")
        return EncodedPool(features.design, features, None, options)
    design = encode_table(table, options, journal, on_dask=on_dask)
    kept_rows = None if design.X.shape[0] == table.n_rows else design.rows
    return EncodedPool(design, Features.from_design(design, backend), kept_rows, options)


def open_table_for(
    model: FittedModel, path: Path, options: ReadOptions, journal: Journal
) -> PoolTable:
    """Open a file that should have a model's columns, and its pool's spellings of a blank."""
    spelling = replace(options.spelling, blanks=(*options.spelling.blanks, *model.blanks))
    columns = model.expected_columns
    options = replace(options, spelling=spelling, known_names=tuple(columns), expected=columns)
    table = open_table(path, options, journal)
    model.check_columns(table)
    return table
