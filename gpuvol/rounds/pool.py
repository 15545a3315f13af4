"""Open a pool as a table, and encode that table as features."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuvol.inputs.recognize import recognize
from gpuvol.models.features import Features
from gpuvol.models.fitted import FittedModel, has_no_header
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.options import CampaignOptions
from gpuvol.runtime.arrays import NO_ROWS, Mask, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted
from gpuvol.selection.constraints import Constraints
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.cells.numbers import DecimalMarks
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.decisions import is_another_outcome, left_out
from gpuvol.tables.encoding.encoders import Standardized
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.frames import as_table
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


def open_pool(pool: Any, options: CampaignOptions, journal: Journal) -> PoolTable:
    """Open a file, a frame or a matrix as a table."""
    reading = options.reading
    if isinstance(pool, str | os.PathLike):
        return open_table(Path(pool), reading, journal, on_dask=options.on_dask)
    if (reading.separator, reading.header, reading.sheet) != (None, None, None):
        raise ValueError(
            "sep, header and sheet are for reading a file, and the pool is none; leave them out"
        )
    X = recognize(pool, options.backend)
    has_text = X.kind == "dask frame" and any(dtype.kind not in "fiub" for dtype in X.data.dtypes)
    if not (X.is_table or has_text):
        matrix = MatrixTable.of(X)
        if not _needs_columns(matrix, options):
            return matrix
    return replace(as_table(X), spelling=reading.spelling)


def _needs_columns(matrix: MatrixTable, options: CampaignOptions) -> bool:
    """Say whether an option needs a matrix's columns to be read one by one."""
    features = options.features_of(matrix)
    roles = (options.id, options.cost, options.group, options.strata)
    names_a_column = (
        features.columns is not None
        or any([features.drop, features.categorical, features.numeric])
        or any(isinstance(role, str) for role in roles)
        or any(matrix.find(target) for target in options.targets)
    )
    handles_blanks = features.missing != "fill" or options.reading.spelling.blanks
    return bool(names_a_column or handles_blanks)


def require_features(design: Design, source: str) -> None:
    """Refuse a file that gives only the intercept, as it has probably been misread."""
    if len(design.names) == 1:
        raise ValueError(
            f"{source} has no usable feature columns; name some with {flag('--columns')}, "
            f"or the separator with {flag('--sep')}"
        )


@dataclass(frozen=True)
class EncodedPool:
    """A pool's design and features, and the way between its rows and their lines."""

    table: PoolTable
    design: Design
    features: Features
    kept_rows: Positions | None  # the row of each line, or None if no row was dropped
    options: EncodingOptions

    def still_suits(self, options: EncodingOptions) -> bool:
        """Return whether encoding again, with other targets or labels, would change nothing."""
        columns_then = self.options.candidate_columns(self.table)
        if options.candidate_columns(self.table) != columns_then:
            return False
        outcomes_then = self._other_outcomes(self.options.labelled)
        return self._other_outcomes(options.labelled) == outcomes_then

    def _other_outcomes(self, labelled: Positions) -> set[str]:
        """Return the columns that seem to be measured along with the labels of these rows."""
        if not (self.design._n_blanks and labelled.size):
            return set()
        table = self.table
        rows = table.take(labelled)
        outcomes = set()
        for name, n_blanks in self.design._n_blanks.items():
            n_filled = int(np.sum(~is_blank(as_text(rows[name]), table.spelling.blanks)))
            if is_another_outcome(table.n_rows, table.n_rows - n_blanks, len(labelled), n_filled):
                outcomes.add(name)
        return outcomes

    @property
    def dropped_rows(self) -> Positions:
        if self.kept_rows is None:
            return NO_ROWS
        return np.delete(np.arange(self.table.n_rows), self.kept_rows)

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
    table: PoolTable,
    options: EncodingOptions,
    journal: Journal,
    backend: str,
    *,
    method: str = "auto",
    on_dask: bool = False,
) -> EncodedPool:
    """Encode a table column by column, or standardize a matrix where it lies."""
    kept_rows = None
    features = None if on_dask else _features_of_npy(table, options, backend)
    if features:
        design = features.design
        journal.note(*design.notes)
    elif isinstance(table, MatrixTable):
        with managed_threads():
            features = Features.from_matrix(table.pool, table.names)
        design = features.design
        is_named = not has_no_header(table.names)
        journal.note(*(left_out(design.notes) if is_named else ()))
        journal.routine(*design.notes)
    else:
        if isinstance(table, LargeTable):
            design = large_design(table, options, on_dask=on_dask)
        else:
            design = build_design(table, options)
        journal.note(*design.notes)
        features = Features.from_design(design, backend, method)
        kept_rows = None if design.X.shape[0] == table.n_rows else design.rows
    if len(design.names) == 1:
        journal.note("no feature varies from row to row, so a model can only be the labels' mean")
    return EncodedPool(table, design, features, kept_rows, options)


def _features_of_npy(table: PoolTable, options: EncodingOptions, backend: str) -> Features | None:
    """Standardize a large .npy file where it lies, which is several times as quick as a table.

    Return None if the options, a blank or a possible index call for its columns one by one.
    """
    if not (isinstance(table, LargeTable) and table.npy_path):
        return None
    takes_all = tuple(options.candidate_columns(table)) == table.names
    if not takes_all or options.categorical or table.spelling.blanks:
        return None
    matrix = recognize(np.load(table.npy_path, mmap_mode="r"), backend).pool
    with managed_threads():
        features = Features.from_matrix(matrix, table.names)
    encoders = features.design._encoders
    ranges = {(each.low, each.high) for each in encoders if isinstance(each, Standardized)}
    may_have_index = ranges & {(0, table.n_rows - 1), (1, table.n_rows)}
    return None if may_have_index or features.design._n_blanks else features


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
