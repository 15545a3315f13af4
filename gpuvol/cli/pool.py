"""The steps that the commands share: read the pool, and encode it."""

import secrets
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from gpuvol.cli.output import say
from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.numbers import DecimalMarks
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.files.formats import read_table
from gpuvol.tables.files.large import LargeTable, open_if_large
from gpuvol.tables.files.reading import Reading
from gpuvol.tables.large_design import large_design
from gpuvol.tables.table import Spelling, Table


class PoolFile:
    def __init__(
        self, arguments: Namespace, names: Sequence[str] | None = None, blanks: Sequence[str] = ()
    ) -> None:
        """A saved model gives the `names` to expect, and its own spellings of a blank."""
        self.arguments = arguments
        decimal = {"point": ".", "comma": ",", None: None}[arguments.decimal]
        if names is None:
            names = (arguments.target, *(arguments.columns or ()), *arguments.drop)
        self.reading = Reading(
            arguments.encoding,
            arguments.sep,
            arguments.header,
            arguments.sheet,
            Spelling(decimal, arguments.dates, (*arguments.na, *blanks)),
            tuple(filter(None, names)),
        )
        self._on_dask, path = bool(getattr(arguments, "scheduler", None)), arguments.pool
        large = open_if_large(path, self.reading.spelling, force=self._on_dask)
        self.table: Table | LargeTable = large or read_table(path, self.reading)
        self.notes: list[str] = []
        say(f"{self.table.source}: {self.table.n_rows:,} rows, {len(self.table.names):,} columns")
        self.note(*self.table.notes)
        if decimal and isinstance(self.table, Table) and not DecimalMarks(self.table).flag_binds:
            self.note("its numbers plainly have the other mark, so --decimal is for label files")

    def note(self, *notes: str) -> None:
        self.notes += notes
        for note in notes:
            say(f"  {note}")

    def design(self, target: str) -> Design:
        given, table = self.arguments, self.table
        choices = Choices(
            [target],
            None if given.columns is None else self.split(given.columns),
            drop=self.split(given.drop),
            categorical=self.split(given.categorical),
            numeric=self.split(given.numeric),
            keep_case=self.split(given.keep_case),
            missing=given.missing,
            in_command=True,
        )
        if isinstance(table, LargeTable):
            design = large_design(table, choices, on_dask=self._on_dask)
        else:
            design = build_design(table, choices)
        self.note(*design.notes)
        if len(design.names) == 1:
            raise ValueError(
                f"{table.source} has no usable feature columns; name some with --columns, "
                "or the separator with --sep"
            )
        return design

    def split(self, names: list[str]) -> list[str]:
        """Names may come separated by commas, unless a column's own name has one."""
        return [part for n in names for part in ([n] if self.table.find(n) else n.split(","))]

    def lines_of(self, design: Design, rows: Positions) -> tuple[Positions, Mask]:
        """Where rows of the pool are in the design matrix, and which of them are there at all."""
        if design.X.shape[0] == self.table.n_rows:
            return rows, np.ones(len(rows), dtype=bool)
        present = np.isin(rows, design.rows)
        if not present.all():
            self.note(f"dropped {counted(np.count_nonzero(~present), 'listed row')} with blanks")
        return design.rows.searchsorted(rows[present]), present

    def rows_at(self, design: Design, lines: Positions) -> Positions:
        return lines if design.X.shape[0] == self.table.n_rows else design.rows[lines]


def seed_of(arguments: Namespace) -> int:
    return secrets.randbelow(10**9) if arguments.seed is None else int(arguments.seed)
