"""The steps that `select`, `fit` and `evaluate` share: read the pool, encode it, read labels."""

import secrets
from argparse import Namespace
from pathlib import Path

import numpy as np

from gpuvol.api.design import default_lam
from gpuvol.cli.output import say
from gpuvol.runtime.arrays import Mask, Positions
from gpuvol.tables import label_files
from gpuvol.tables.design import Choices, Design, build_design
from gpuvol.tables.files import Reading, read_table
from gpuvol.tables.large import LargeTable, large_design, open_if_large
from gpuvol.tables.same_pool import check_same_pool
from gpuvol.tables.table import Spelling, Table

_STRAY_CURE = "mend the cell, call it a blank with --na TEXT, or use --drop or --categorical"


class PoolFile:
    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        decimal = {"point": ".", "comma": ",", None: None}[arguments.decimal]
        named = (arguments.target, *(arguments.columns or ()), *arguments.drop)
        self._reading = Reading(
            arguments.encoding,
            arguments.sep,
            arguments.header,
            arguments.sheet,
            Spelling(decimal, arguments.dates, tuple(arguments.na)),
            tuple(filter(None, named)),
        )
        path, spelling = arguments.pool, self._reading.spelling
        large = open_if_large(path, spelling, force=bool(getattr(arguments, "scheduler", None)))
        self.table: Table | LargeTable = large or read_table(path, self._reading)
        self.notes: list[str] = []
        say(f"{path}: {self.table.n_rows:,} rows, {len(self.table.names):,} columns")
        self.note(*self.table.notes)

    def note(self, *notes: str) -> None:
        self.notes += notes
        for note in notes:
            say(f"  {note}")

    def design(self, target: str) -> Design:
        given, table = self._arguments, self.table
        columns = None if given.columns is None else self._split(given.columns)
        drop, categorical = self._split(given.drop), self._split(given.categorical)
        choices = Choices([target], columns, drop, categorical, given.missing, _STRAY_CURE)
        if isinstance(table, LargeTable):
            design = large_design(table, choices, on_dask=bool(getattr(given, "scheduler", None)))
        else:
            design = build_design(table, choices)
        self.note(*design.notes)
        if len(design.names) == 1:
            raise ValueError(
                f"{table.source} has no usable feature columns; name some with --columns, "
                "or the separator with --sep"
            )
        return design

    def _split(self, names: list[str]) -> list[str]:
        """Names may come separated by commas, unless a column's own name has one."""
        return [part for n in names for part in ([n] if self.table.find(n) else n.split(","))]

    def read_returned(self, path: Path) -> Table:
        return read_table(path, self._reading.as_hints(label_files.ROW))

    def rows_of(self, returned: Table, target: str) -> Positions:
        """The rows that a label file lists, once it is known to belong to this pool."""
        rows = label_files.listed_rows(returned, self.table, self.table.n_rows)
        own = self.table.take(rows)
        self.note(*check_same_pool(returned, own, rows, self.table.find(target)))
        return rows

    def lines_of(self, design: Design, rows: Positions) -> tuple[Positions, Mask]:
        """Where rows of the pool are in the design matrix, and which of them are there at all."""
        if design.X.shape[0] == self.table.n_rows:
            return rows, np.ones(len(rows), dtype=bool)
        present = np.isin(rows, design.rows)
        if not present.all():
            self.note(f"{np.count_nonzero(~present)} listed rows have blanks and are dropped")
        return design.rows.searchsorted(rows[present]), present

    def lam(self, design: Design, n_labels: int) -> float:
        if self._arguments.lam is not None:
            return float(self._arguments.lam)
        if lam := default_lam(design, n_labels, self._arguments.backend):
            self.note(
                f"{n_labels} labels for {len(design.names)} coefficients, so --lam is {lam:g}"
            )
        return lam


def seed_of(arguments: Namespace) -> int:
    return secrets.randbelow(10**9) if arguments.seed is None else int(arguments.seed)
