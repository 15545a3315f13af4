"""The steps that the commands share: read the pool, and encode it."""

import secrets
from argparse import Namespace
from collections.abc import Iterable, Mapping

import numpy as np

from gpuvol.cli.output import say
from gpuvol.labelling.model_file import SavedModel
from gpuvol.runtime.arrays import NO_ROWS, Mask, Positions
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells.numbers import DecimalMarks
from gpuvol.tables.design import Design, build_design
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.files.formats import read_table
from gpuvol.tables.files.large import LargeTable, open_if_large
from gpuvol.tables.files.reading import Reading
from gpuvol.tables.labels.label_files import COST
from gpuvol.tables.large_design import large_design
from gpuvol.tables.table import Spelling, Table, name_key


class PoolFile:
    def __init__(
        self, arguments: Namespace, model: SavedModel | None = None, *, quiet: bool = False
    ) -> None:
        """A saved `model` knows what to expect. If `quiet`, notes are kept and not said."""
        self.arguments, self.quiet = arguments, quiet
        decimal = {"point": ".", "comma": ",", None: None}[arguments.decimal]
        expected, blanks = (model.expected, model.blanks) if model else ({}, ())
        names = (
            expected if model else (*arguments.targets, *(arguments.columns or ()), *arguments.drop)
        )
        self.reading = Reading(
            arguments.encoding,
            arguments.sep,
            arguments.header,
            arguments.sheet,
            Spelling(decimal, arguments.dates, (*arguments.na, *blanks)),
            tuple(names),
            expected,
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
        """Each is said once, however many targets or parts of the table give cause for it."""
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                if not self.quiet:
                    say(f"  {note}")

    def targets(self) -> dict[str, str]:
        """As the pool spells each, and as the user did."""
        distinct = {
            name_key(self.table.find(name) or name): name for name in self.arguments.targets
        }
        return {self.table.find(name) or name: name for name in distinct.values()}

    def not_features(self, roles: Mapping[str, str]) -> dict[str, str]:
        """Those of these cost and group columns that the user has not asked for as features."""
        given, find = self.arguments, self.table.find
        asked = map(find, self.split([*(given.columns or ()), *given.categorical, *given.numeric]))
        barred = {None, *asked}
        return {
            role: find(name) or name for role, name in roles.items() if find(name) not in barred
        }

    def design(
        self,
        targets: Iterable[str],
        labelled: Positions = NO_ROWS,
        roles: Mapping[str, str] | None = None,
    ) -> Design:
        given, table, roles = self.arguments, self.table, self.not_features(roles or {})
        for role, name in roles.items():
            what = "costs" if role == COST else "groups"
            self.note(f"{name}: left out (the {what}); --columns keeps it")
        choices = Choices(
            [*targets, *roles.values()],
            None if given.columns is None else self.split(given.columns),
            drop=self.split(given.drop),
            categorical=self.split(given.categorical),
            numeric=self.split(given.numeric),
            keep_case=self.split(given.keep_case),
            missing=given.missing,
            in_command=True,
            labelled=labelled,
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
