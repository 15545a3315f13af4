"""The ways into and out of the ledger: targets, label files, labels from Python and exclusions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gpuvol.rounds.journal import Journal
from gpuvol.rounds.ledger import Ledger
from gpuvol.rounds.options import CampaignOptions
from gpuvol.rounds.pool_labels import read_pool_labels
from gpuvol.rounds.row_lists import read_row_list
from gpuvol.rounds.targets import distinct_targets, targets_in
from gpuvol.runtime.arrays import Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.label_files import measurements, outgoing
from gpuvol.tables.label_files.ids import Ids
from gpuvol.tables.label_files.measurements import Measurement
from gpuvol.tables.label_files.returned import LabelFile, match
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Table, text_columns
from gpuvol.tables.writing import table_files

_DEFAULT_TARGET = "label"


class Labelling:
    """A pool's targets and their labels.

    If no target was named, they are those of the label files, or else "label" once one is needed.
    Attributes are replaced and never mutated, so that a failed step can be rolled back.
    """

    def __init__(self, pool: PoolTable, options: CampaignOptions, journal: Journal) -> None:
        self._pool = pool
        self._options = options
        self._journal = journal
        self.ledger = Ledger(repeats=options.repeats)
        self.ids = Ids.read(pool, options.id) if options.id else None
        self.targets: Mapping[str, str] = {}  # from the pool's spelling to the user's
        # A label file records which of the pool's columns had the roles COST and GROUP.
        self.roles_in_files: Mapping[str, str] = {}
        self._add_targets(distinct_targets(pool, options.targets))
        self._note_doubtful_targets()

    # Targets

    def _add_targets(self, targets: Mapping[str, str]) -> None:
        ignore = self._options.ignore_pool_labels
        for target in targets:
            if self.ids and target == self.ids.column:
                raise ValueError(f"{target!r} is both the id and a target; name another as either")
            if target not in self.targets:
                in_pool = read_pool_labels(self._pool, target, self._journal, ignore=ignore)
                self.ledger.add_target(target, in_pool)
        self.targets = {**self.targets, **targets}

    def _note_doubtful_targets(self) -> None:
        """Note the named targets that may be mistyped, or taken for another column."""
        for name in sorted(set(self._options.targets) - set(self.targets.values())):
            self._journal.note(f"{name}: taken for the same target as another, spelled otherwise")
        for target, name in self.targets.items():
            added = f"{name}: not in the pool, so added as an empty column"
            if name != target and self.ledger.in_pool[target].is_full:
                self._journal.note(
                    f"{name}: taken for the pool's full column {target!r}, which is then no "
                    "feature; if it is another, give the target a name of its own"
                )
            elif self._pool.find(target):
                continue
            elif self._pool.near(name):
                self._journal.note(f"{added} (did you mean {self._pool.near(name)!r}?)")
            else:
                self._journal.routine(added)

    def settled_targets(self, files: Sequence[Table] = ()) -> list[str]:
        """Return the targets. If none was named, first add those of some label files."""
        if not self._options.targets and (files or not self.targets):
            names = [*self.targets, *([self._pool.label] if self._pool.label else [])]
            for file in files:
                names += targets_in(file, self._pool, self.ids)
            for target in distinct_targets(self._pool, names or [_DEFAULT_TARGET]):
                is_new = not self._pool.find(target)
                role = "added, and every other column is a feature" if is_new else "not a feature"
                self._journal.routine(f"no {flag('--target')}: {target!r} is {role}")
                self._add_targets({target: target})
        return list(self.targets)

    # Labels that come in

    def read_files(self, paths: Sequence[Path], *, values: bool = True) -> None:
        """Take in label files. One that is read again overrules what it said of the same rows.

        Without `values` a cell is only seen to be filled, so that a bad one holds up no round.
        """
        tables = [self._read_table(path) for path in paths]
        targets = self.settled_targets(tables)
        files = [self._match(table) for table in tables]
        for file, path in zip(files, paths, strict=True):
            self.ledger.ask(file.rows)
            self.ledger.bar(file.rows[[bool(text) for text in file.marker(outgoing.EXCLUDED)]])
            self.roles_in_files = {**self.roles_in_files, **outgoing.not_features(file.table)}
            if values:
                self._check_file(file)
            else:
                self._note_dropped_targets(file.table)
            for target in targets:
                self._take_column(file, target, path, values=values)
        if values:
            for file in files:
                self._check_rows(targets, file.rows, "keep one")

    def _read_table(self, path: Path) -> Table:
        keys = [outgoing.ROW, *([self.ids.column] if self.ids else [])]
        return read_table(path, self._options.reading.as_hints(keys, self._options.targets))

    def _match(self, table: Table) -> LabelFile:
        """Find a label file's rows in the pool. Columns that are no features may differ."""
        dropped = self._options.features_of(self._pool).drop
        unused = [*outgoing.not_features(table).values(), *dropped]
        if isinstance(self._options.cost, str):
            unused.append(self._options.cost)
        file = match(table, self._pool, self.ids, self.targets, unused)
        self._journal.note(*file.notes)
        return file

    def _check_file(self, file: LabelFile) -> None:
        """Refuse a file that has no target at all, or an id twice."""
        if not any(map(file.column_of, self.targets)):
            file.table.require(next(iter(file.targets.values())))
        if self.ids and file.key != outgoing.ROW and not self._options.repeats:
            cure = f"keep one line for each, or average them with {flag('--repeats')}"
            self.ids.require_distinct(file.rows, file.table.source, cure)

    def _note_dropped_targets(self, table: Table) -> None:
        """Note the targets of an earlier round that the next label file will not have."""
        for name in targets_in(table, self._pool, self.ids):
            if name not in map(table.find, [*self.targets, *self.targets.values()]):
                cure = f"to go on with it, see {flag('--target')}"
                self._journal.note(f"{table.source} also has {name!r}; {cure}")

    def _take_column(self, file: LabelFile, target: str, path: Path, *, values: bool) -> None:
        source = file.table.source
        name = file.column_of(target)
        if name is None:
            near = file.table.near(file.targets[target])
            hint = f" (is it {near!r}?)" if near and near not in file.targets.values() else ""
            self._journal.note(f"{source} has no column {target!r}, so no labels for that{hint}")
            return
        if values:
            by_line = self._measurements_in(file, name, target, path.name)
        else:
            unread = Measurement(None, "", path.name)
            by_line = [[unread] if is_filled else [] for is_filled in file.looks_filled(name)]

        by_row: dict[int, list[Measurement]] = defaultdict(list)
        for row, on_line in zip(file.rows.tolist(), by_line, strict=True):
            by_row[row] += on_line
        key = path.resolve()
        cleared = [
            row for row in by_row if self.ledger.said_by(target, row, key) and not by_row[row]
        ]
        if cleared:
            self._journal.note(f"{source} no longer has {target!r} for row {some_of(cleared)}")
        for row, of_row in by_row.items():
            self.ledger.record(target, row, key, of_row)

    def _measurements_in(
        self, file: LabelFile, name: str, target: str, origin: str
    ) -> list[list[Measurement]]:
        """Read each line's measurements: those in its record, unless its label has been edited."""
        source = file.table.source
        labels = self._read_labels(file, name, target, origin)
        by_line = []
        for label, record in zip(labels, file.marker(outgoing.RECORD), strict=True):
            try:
                recorded = measurements.from_record(record, target)
            except ValueError:
                raise ValueError(
                    f"{source} has {record!r} under {outgoing.RECORD!r}, which gpuvol did not "
                    "write; clear that cell"
                ) from None
            stored = measurements.label_of(recorded)
            if stored and (label.agrees_with(stored) if label else self._reads_as_blank(stored)):
                by_line.append(recorded)
            else:
                by_line.append([label] if label else [])

        n_filled = sum(map(bool, by_line))
        of_target = f" for {target}" if len(self.targets) > 1 else ""
        blanks = f", {len(by_line) - n_filled:,} still blank" if n_filled < len(by_line) else ""
        self._journal.status(f"{source}: {n_filled:,} labels{of_target}{blanks}")
        return by_line

    def _reads_as_blank(self, label: Measurement) -> bool:
        return label.value in self._options.reading.spelling.blank_numbers

    def _read_labels(
        self, file: LabelFile, name: str, target: str, origin: str
    ) -> list[Measurement | None]:
        in_pool = self.ledger.in_pool[target]
        labels, notes = file.measurements(name, in_pool.form, in_pool.placeholders, origin)
        self._journal.note(*notes)
        return labels

    def add(
        self, rows: Positions, cells: Mapping[str, Sequence[float | str]], *, force: bool
    ) -> None:
        """Take in labels from Python, by target. Text is read as a file's would be."""
        self.ledger.ask(rows)
        for target, column in cells.items():
            labels = zip(rows.tolist(), self._read_cells(target, rows, column), strict=True)
            filled = [(row, label) for row, label in labels if label]
            if force:
                for row, _ in filled:
                    self.ledger.forget(target, row)
            for row, label in filled:
                # The number tells it from an equal measurement that was stored earlier.
                origin = f"add_labels (no. {len(self.ledger.given(target, row)) + 1})"
                earlier = self.ledger.said_by(target, row, None)
                self.ledger.record(target, row, None, [*earlier, label._replace(origin=origin)])
        self._check_rows(list(cells), rows, f"replace it with {flag('--force')}")

    def _read_cells(
        self, target: str, rows: Positions, cells: Sequence[float | str]
    ) -> list[Measurement | None]:
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        from_texts: list[Measurement | None] = [None] * len(cells)
        if any(texts):
            columns = text_columns(zip(map(str, rows), texts, strict=True))
            spelling = self._options.reading.spelling
            table = Table((outgoing.ROW, "labels"), "values", columns=columns, spelling=spelling)
            from_texts = self._read_labels(LabelFile(table, rows, {}), "labels", target, "")
        return [
            from_text if isinstance(cell, str) else measurements.measurement_of(cell, None, "")
            for cell, from_text in zip(cells, from_texts, strict=True)
        ]

    def _check_rows(self, targets: Sequence[str], rows: Positions, cure: str) -> None:
        """Raise if a row has two labels that differ, and note those that have been overruled."""
        for target in targets:
            overruled = []
            for row in dict.fromkeys(rows.tolist()):
                self.ledger.require_agreement(target, row, cure)
                overruled += [(row, each) for each in self.ledger.overruled(target, row)]
            if overruled:
                row, first = overruled[0]
                self._journal.note(
                    f"{target}: {counted(len(overruled), 'label')} gave way to another, first "
                    f"{first.text} in row {row} of {first.origin} (see {flag('--repeats')})"
                )

    # Exclusions

    def rows_listed_in(self, text_or_path: str) -> Positions:
        """Read a list of rows, or a file of them. A label file stands for its rows with a blank."""
        rows = read_row_list(text_or_path, self._pool.n_rows, self._journal)
        if rows is not None:
            return rows
        table = self._read_table(Path(text_or_path))
        targets = self.targets or self.settled_targets([table])
        file = self._match(table)
        are_filled = [file.looks_filled(name) for name in map(file.column_of, targets) if name]
        return file.rows[~np.all(are_filled, axis=0)] if are_filled else file.rows

    def exclude(self, rows: Positions) -> None:
        """Bar rows from every later round, and wait for no more of their labels."""
        self.ledger.bar(rows)
        excluded = self.ledger.excluded
        examples = f" ({some_of(excluded.tolist())})" if excluded.size else ""
        self._journal.routine(f"excluded {counted(len(excluded), 'row')}{examples}")

    # Labels that go out

    def write_file(
        self, rows: Positions | None, path: Path | None, roles: Mapping[str, str]
    ) -> list[str]:
        """Write some rows, or with None the whole ledger, and return any notes.

        With no path it goes to standard output. `roles` has the cost and group columns.
        """
        targets = self.settled_targets()
        ledger = self.ledger
        is_whole = rows is None
        if rows is None:
            rows = np.unique(np.concatenate([ledger.asked, ledger.complete, ledger.excluded]))
        if not rows.size:
            raise ValueError("there are no rows to write; call select first, or give some as rows=")
        chosen = self._pool.take(rows)
        labels = {
            target: [ledger.label(target, row) for row in rows.tolist()] for target in targets
        }

        markers: dict[str, Sequence[str | None]] = {
            role: [name] * len(rows) for role, name in roles.items()
        }
        if is_whole and ledger.excluded.size:
            is_excluded = np.isin(rows, ledger.excluded)
            markers[outgoing.EXCLUDED] = ["yes" if marked else None for marked in is_excluded]
        known = [label for column in labels.values() for label in column if label]
        if known and (is_whole or self._options.repeats or any(map(self._reads_as_blank, known))):
            markers[outgoing.RECORD] = [self._record_of(row) for row in rows.tolist()]

        typed = table_files.has_types(path)
        cells = {}
        for target, column in labels.items():
            if not is_whole:
                unused = ledger.in_pool[target].of_full_column(chosen)
                column = [label or other for label, other in zip(column, unused, strict=True)]
            cells[target] = measurements.as_cells(column, typed=typed)
        id_column = self.ids.column if self.ids else None
        table = outgoing.to_label(chosen, rows, cells, markers, id_column, typed=typed)
        columns_to_fill = [outgoing.outgoing_name(chosen, target) for target in targets]
        return table_files.write(path, [table], columns_to_fill)

    def _record_of(self, row: int) -> str | None:
        by_target = {target: self.ledger.measurements_of(target, row) for target in self.targets}
        return measurements.to_record(by_target)
