"""A labelling campaign, and its two steps: choose a round of rows, and fit.

This is the one implementation of a round. `Study` and the commands are thin shells around it.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuvol.models.assessment import Assessment, assess
from gpuvol.models.features import Features
from gpuvol.models.fitted import FittedModel
from gpuvol.models.model import ModelOptions
from gpuvol.models.targets import Context, fit_target, logged_targets, require_positive
from gpuvol.rounds import labels, limits
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.labels import Labels
from gpuvol.rounds.ledger import Batch, Ledger
from gpuvol.rounds.pool import EncodedPool, encode_pool
from gpuvol.rounds.report import findings_of
from gpuvol.rounds.row_lists import read_row_list
from gpuvol.rounds.targets import distinct_targets, targets_in
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.rollback import unchanged_on_error
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted, some_of
from gpuvol.selection.choose import choose
from gpuvol.selection.constraints import Constraints
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.label_files import outgoing
from gpuvol.tables.label_files.outgoing import COST, GROUP
from gpuvol.tables.label_files.returned import LabelFile, match
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.reading.options import ReadOptions
from gpuvol.tables.table import Table
from gpuvol.tables.writing import table_files

_DEFAULT_TARGET = "label"


@dataclass(frozen=True)
class CampaignOptions:
    """What stays the same from round to round."""

    targets: Sequence[str] = ()  # as the user spelled them
    reading: ReadOptions = field(default_factory=ReadOptions)
    encoding: EncodingOptions = field(default_factory=EncodingOptions)
    # Each of these three is the name of one of the pool's columns, or a table of one column.
    cost: str | Table | None = None
    group: str | Table | None = None
    strata: str | Table | None = None
    skip_blank: bool = False  # whether rows with a blank cost or group are passed over
    use_pool_labels: bool = True
    repeats: bool = False  # whether several labels for one row are averaged
    backend: str = "auto"
    on_dask: bool = False


@dataclass(frozen=True)
class RoundOptions:
    """How one round's rows are chosen."""

    size: int | None
    budget: float | str | timedelta | None = None
    at_least: int = 1
    lam: float | None = None
    refine: bool = False
    ordered: bool = False


class Round(NamedTuple):
    """The rows chosen in one round, and the state of the pool when they were chosen."""

    rows: Positions
    lam: float  # that they were sampled with
    rank: int | None  # of the pool, if it was asked for and the draw has shown it
    earlier_rows: Positions  # that counted as labelled
    lines: Positions  # of the earlier rows and then the new ones
    excluded_lines: Positions
    encoded: EncodedPool
    constraints: Constraints  # for all rows of the pool


class Fit(NamedTuple):
    """The fitted model, and for each of its targets the labels and the checks behind it."""

    model: FittedModel
    labels: list[Labels]
    assessments: list[Assessment]
    cautions: list[str]  # the warnings that call for a look at the labels or the pool


class Campaign:
    """A pool, its targets, and the rounds, labels and exclusions so far.

    Attributes are replaced and never mutated, so that `atomic` can roll a failed step back.
    """

    def __init__(self, table: PoolTable, options: CampaignOptions, journal: Journal) -> None:
        self.table = table
        self.options = options
        self.journal = journal
        self.targets = distinct_targets(table, options.targets)  # pool's spelling to user's
        self.ledger = Ledger(
            table, journal, use_pool_labels=options.use_pool_labels, repeats=options.repeats
        )
        # A label file records which of the pool's columns had the roles COST and GROUP.
        self._roles_in_files: Mapping[str, str] = {}
        self._encoded: EncodedPool | None = None
        self.costs: limits.Costs | None = None
        self.groups: limits.Levels | None = None
        self.strata: limits.Levels | None = None

    def atomic(self) -> AbstractContextManager[None]:
        """Return a context in which an error leaves the campaign as it was."""
        return unchanged_on_error(self, self.ledger, self.journal)

    # Taking in targets, limits, labels and exclusions.

    def settle_targets(self, earlier: Sequence[Table] = ()) -> None:
        """Read the targets' columns. If none was named, take those of the earlier label files."""
        if not self.options.targets:
            self._infer_targets(earlier)
        for target in self.targets:
            self.ledger.add_target(target)

    def note_missing_targets(self) -> None:
        """Note the named targets that the pool lacks, which may be mistyped."""
        for name in distinct_targets(self.table, self.options.targets):
            note = f"{name}: not in the pool, so added as an empty column"
            if self.table.find(name):
                continue
            if self.table.near(name):
                self.journal.note(f"{note} (did you mean {self.table.near(name)!r}?)")
            else:
                self.journal.routine(note)

    def _infer_targets(self, earlier: Sequence[Table]) -> None:
        names = [self.table.label] if self.table.label else []
        for file in earlier:
            names += targets_in(file, self.table)
        targets = distinct_targets(self.table, [*self.targets, *names] or [_DEFAULT_TARGET])
        for target in targets:
            is_in_pool = self.table.find(target)
            role = "not a feature" if is_in_pool else "added, and every other column is a feature"
            self.journal.routine(f"no {flag('--target')}: {target!r} is {role}")
        self.targets = {target: target for target in targets}

    def note_dropped_targets(self, file: Table) -> None:
        """Note the targets of an earlier round that the next label file will not have."""
        for name in targets_in(file, self.table):
            if name not in map(file.find, [*self.targets, *self.targets.values()]):
                self.journal.note(
                    f"{file.source} also has {name!r}; to go on with it, see {flag('--target')}"
                )

    def read_limits(self) -> None:
        """Read the costs, groups and strata."""
        if self.options.cost:
            self.costs = limits.read_costs(*self._column(self.options.cost), self.journal)
        if self.options.group:
            self.groups = self._read_levels(self.options.group)
        if self.options.strata:
            self.strata = self._read_levels(self.options.strata)

    def _column(self, source: str | Table) -> tuple[PoolTable, str]:
        """Return the table that holds a cost, group or strata column, and its name there."""
        if isinstance(source, Table):
            return source, source.names[0]
        return self.table, self.table.require(source)

    def _read_levels(self, source: str | Table) -> limits.Levels:
        table, name = self._column(source)
        case_sensitive = [self.table.find(name) for name in self.options.encoding.keep_case]
        keep_case = table is not self.table or name in case_sensitive
        return limits.read_levels(table, name, self.journal, keep_case=keep_case)

    def read_label_table(self, path: Path) -> Table:
        hints = self.options.reading.as_hints(outgoing.ROW, *self.options.targets)
        return read_table(path, hints)

    def add_labels(self, table: Table, path: Path) -> None:
        """Take in a label file's rows and labels."""
        file = self._match(table)
        batch = Batch(table.source, file.rows, path=path.resolve())
        for target, column in self.ledger.columns.items():
            values, bounds = labels.read_file_labels(file, target, column, self.journal)
            batch = batch.with_labels(target, values, bounds)
        self.ledger.add(batch)
        self._roles_in_files = {**self._roles_in_files, **outgoing.not_features(table)}

    def add_rows(self, table: Table) -> None:
        """Take in a label file's rows alone, so that a bad label cannot hold up the next round."""
        file = self._match(table)
        has_label = {target: labels.looks_filled(file, target) for target in self.targets}
        self.ledger.add(Batch(table.source, file.rows, has_label))
        self._roles_in_files = {**self._roles_in_files, **outgoing.not_features(table)}

    def _match(self, table: Table) -> LabelFile:
        """Check that a label file is this pool's. Columns that are no features may differ."""
        unused = [*outgoing.not_features(table).values(), *self.options.encoding.drop]
        if isinstance(self.options.cost, str):
            unused.append(self.options.cost)
        file = match(table, self.table, self.targets, unused)
        self.journal.note(*file.notes)
        return file

    def rows_listed_in(self, text_or_path: str) -> Positions:
        """Read a list of rows, or a file of them. A label file stands for its blank rows."""
        rows = read_row_list(text_or_path, self.table.n_rows, self.journal)
        if rows is not None:
            return rows
        table = self.read_label_table(Path(text_or_path))
        if not self.targets:
            self.settle_targets([table])
        file = self._match(table)
        is_filled = np.zeros(len(file.rows), dtype=bool)
        for target in self.targets:
            is_filled |= labels.looks_filled(file, target)
        return file.rows[~is_filled]

    def exclude(self, rows: Positions) -> None:
        """Bar rows from every later round."""
        self.ledger.exclude(rows)
        excluded = self.ledger.excluded
        examples = f" ({some_of(excluded.tolist())})" if excluded.size else ""
        self.journal.routine(f"excluded {counted(len(excluded), 'row')}{examples}")

    # Encoding the pool.

    def _role_columns(self) -> dict[str, str]:
        """Return the cost and group columns by role, unless they were asked for as features."""
        roles = dict(self._roles_in_files)
        for role, source in (COST, self.options.cost), (GROUP, self.options.group):
            if isinstance(source, str):
                roles[role] = source

        encoding = self.options.encoding
        asked_for = [*(encoding.columns or ()), *encoding.categorical, *encoding.numeric]
        features = {self.table.find(name) for name in asked_for}
        in_pool = {role: self.table.find(name) for role, name in roles.items()}
        return {role: name for role, name in in_pool.items() if name and name not in features}

    def encode(self, labelled: Positions) -> EncodedPool:
        """Encode all but the targets, costs and groups, unless that has been done already.

        A column that is filled in hardly any but the `labelled` rows is left out too.
        """
        roles = self._role_columns()
        for role, name in roles.items():
            what, option = ("costs", "--numeric") if role == COST else ("groups", "--categorical")
            self.journal.routine(f"{name}: left out (the {what}); {flag(option)} keeps it")
        not_features = [*self.targets, *roles.values()]
        options = replace(self.options.encoding, targets=not_features, labelled=labelled)
        if self._encoded is None or not self._encoded.still_suits(self.table, options):
            self._encoded = encode_pool(
                self.table, options, self.journal, self.options.backend, self.options.on_dask
            )
        return self._encoded

    # Choosing a round.

    def select(
        self,
        options: RoundOptions,
        rng: np.random.Generator,
        *,
        progress: bool = False,
        with_rank: bool = False,
    ) -> Round:
        """Choose rows that complement all that are labelled or pending."""
        ledger = self.ledger
        earlier = np.union1d(ledger.complete, ledger.pending)
        self._note_pending_rows(options.at_least)
        constraints = self._constraints(options)
        excluded = np.union1d(ledger.excluded, self._skipped_rows(constraints, earlier))
        encoded = self.encode(np.union1d(earlier, ledger.with_any_label_in_pool))
        earlier_lines, _ = encoded.lines_of(earlier, self.journal)
        excluded_lines, _ = encoded.lines_of(excluded, self.journal)

        unavailable = np.concatenate([earlier, excluded, encoded.dropped_rows(self.table.n_rows)])
        constraints.check(unavailable, or_else=f", or pass them over with {flag('--skip-blank')}")
        with managed_threads():
            choice = choose(
                encoded.features,
                self._feasible_size(options, constraints, np.unique(unavailable)),
                labelled=earlier_lines,
                excluded=excluded_lines,
                lam=options.lam,
                refine=options.refine,
                constraints=encoded.on_lines(constraints),
                ordered=options.ordered,
                rng=rng,
                with_rank=with_rank,
                progress=progress and _may_take_seconds(encoded.features),
            )
        self.journal.note(*choice.warnings)
        rows = encoded.rows_at(choice.rows)
        ledger.add(Batch("a round", rows))
        return Round(
            rows=rows,
            lam=choice.lam,
            rank=choice.rank,
            earlier_rows=earlier,
            lines=np.append(earlier_lines, choice.rows),
            excluded_lines=excluded_lines,
            encoded=encoded,
            constraints=constraints,
        )

    def _note_pending_rows(self, at_least: int) -> None:
        """Say that blank rows count as labelled, and name the strata that depend on that."""
        pending = self.ledger.pending
        if not pending.size:
            return
        note = f"counted {counted(len(pending), 'earlier row')} that are still blank as labelled"
        cure = f"if they will stay blank, see {flag('--exclude')}"
        short_strata = []
        if self.strata:
            codes, names = self.strata
            n_labelled = np.bincount(codes[self.ledger.complete], minlength=len(names))
            short_strata = [names[i] for i in np.unique(codes[pending]) if n_labelled[i] < at_least]
        if short_strata:
            self.journal.note(f"{note}, and the strata {some_of(short_strata)} need them; {cure}")
        else:
            self.journal.routine(f"{note}; {cure}")

    def _constraints(self, options: RoundOptions) -> Constraints:
        """Return the constraints for all rows of the pool."""
        constraints = Constraints(
            groups=self.groups.group_codes if self.groups else None,
            strata=self.strata.codes if self.strata else None,
            at_least=options.at_least,
        )
        if self.costs is None or options.budget is None:
            return constraints
        budget = self.costs.in_own_unit(options.budget)
        if self.costs.unit:
            self.journal.routine(f"the costs and the budget are in {self.costs.unit}")
        return replace(constraints, costs=self.costs.values, budget=budget)

    def _skipped_rows(self, constraints: Constraints, earlier: Positions) -> Positions:
        """Return the rows to pass over for their blank cost or group, if the options say to."""
        if not (self.options.skip_blank or self.options.encoding.missing == "drop"):
            return NO_ROWS
        rows = np.setdiff1d(constraints.blank_rows(), earlier)
        if rows.size:
            self.journal.routine(f"passed over {counted(len(rows), 'row')} with no cost or group")
        return rows

    def _feasible_size(
        self, options: RoundOptions, constraints: Constraints, unavailable: Positions
    ) -> int | None:
        """Return the size to choose. In a partly labelled pool, one too large means the rest."""
        n_left = self.table.n_rows - len(unavailable)
        items = "rows"
        if constraints.groups is not None:
            n_left = len(np.unique(np.delete(constraints.groups, unavailable)))
            items = "groups"
        size = options.size
        if size is None:
            if not n_left:
                raise ValueError("no rows are left to choose; each is labelled or excluded")
            return None
        is_only_a_cap = options.budget is not None and n_left > 0
        if size <= n_left or is_only_a_cap:
            return size
        asked = f"{flag('--size')} is {size:,}"
        if not (self.ledger.complete_in_pool.size and n_left):
            raise ValueError(f"{asked}, but only {n_left:,} {items} are left to choose")
        self.journal.note(f"{asked}, so this takes all {n_left:,} {items} that have no label")
        return n_left

    def write_label_file(self, rows: Positions, path: Path | None) -> list[str]:
        """Write rows to be labelled, to standard output if there is no path. Return any notes."""
        chosen = self.table.take(rows)
        table = outgoing.to_label(
            chosen,
            rows,
            {target: self.ledger.given_labels(target, rows) for target in self.targets},
            {target: self.ledger.bounds_of(target) for target in self.targets},
            self._role_columns(),
            typed=table_files.has_types(path),
        )
        columns_to_fill = [outgoing.outgoing_name(chosen, target) for target in self.targets]
        return table_files.write(path, [table], columns_to_fill)

    # Fitting.

    def fit(self, options: ModelOptions, log: Any) -> Fit:
        """Fit and assess each target. `log` is a flag, or names the targets to take the log of."""
        names = list(self.targets)
        known = [self.ledger.labels_of(name) for name in names]
        are_logged = logged_targets(log, names)
        for name, target_labels, is_logged in zip(names, known, are_logged, strict=True):
            options.check(len(target_labels.rows))
            if is_logged:
                require_positive(target_labels.values, target_labels.rows, name, names)
        encoded = self.encode(np.unique(np.concatenate([each.rows for each in known])))
        features = encoded.features
        context = self._context(encoded)

        targets = []
        used_labels = []
        assessments = []
        cautions = []
        for name, target_labels, is_logged in zip(names, known, are_logged, strict=True):
            lines, is_kept = encoded.lines_of(target_labels.rows, self.journal)
            if not lines.size:
                raise ValueError(self._why_no_labels(name))
            used = Labels(target_labels.rows[is_kept], target_labels.values[is_kept])
            target_options = replace(options, log=is_logged)
            with managed_threads():
                fit = fit_target(name, features, lines, used.values, target_options, context)
                assessment = assess(fit.training, fit.result, features)
            fit = fit._replace(cautions=[*self._warnings_on_bounds(name), *fit.cautions])
            findings = findings_of(fit, assessment, used.rows, is_only_target=len(names) == 1)

            prefix = f"{name}: " if len(names) > 1 else ""
            self.journal.routine(*(prefix + note for note in fit.notes))
            # `findings_of` puts these warnings first, ahead of those on the model's weaknesses.
            n_cautions = len(assessment.mistyped) + len(fit.cautions)
            cautions += [prefix + warning for warning in findings["warnings"][:n_cautions]]
            targets.append(fit.target._replace(findings=findings))
            used_labels.append(used)
            assessments.append(assessment)

        model = FittedModel(
            targets=targets,
            design=encoded.design,
            blanks=self.options.reading.spelling.blanks,
            pool_columns=self.table.names,
            spreads=features.spreads,
        )
        return Fit(model, used_labels, assessments, cautions)

    def _context(self, encoded: EncodedPool) -> Context:
        """Return the groups and the costs of the design's lines. Label files may name them."""
        roles = self._role_columns()
        if self.groups is None and GROUP in roles:
            self.groups = self._read_levels(roles[GROUP])
        costs = self.costs
        if costs is None and COST in roles:
            with suppress(ValueError):  # The costs serve only a warning, and must not stop a fit.
                costs = limits.read_costs(self.table, roles[COST], Journal())
        lines = slice(None) if encoded.kept_rows is None else encoded.kept_rows
        context = Context(
            groups=self.groups.group_codes[lines] if self.groups else None,
            costs=costs.values[lines] if costs else None,
        )
        if COST in roles:
            option = flag(f"--numeric {roles[COST]!r}")
            return context._replace(advice_on_costs=f"make it one with {option}")
        return context

    def _warnings_on_bounds(self, target: str) -> list[str]:
        bounds = self.ledger.bounds_of(target)
        if not bounds:
            return []
        examples = some_of(list(dict.fromkeys(bounds.values())))
        return [
            f"{counted(len(bounds), 'row')} gave only a bound ({examples}), fitted as if at that "
            "limit or, with no number, left out. So the predictions are biased away from such "
            "values, and the true error is larger"
        ]

    def _why_no_labels(self, target: str) -> str:
        if self.ledger.batches:
            return f"no row has a label under {target!r}; fill in that column first"
        return (
            f"there are no labels: the pool's column {target!r} counts only if it is partly "
            "filled; choose some rows, and give their label file once it is filled in"
        )


def _may_take_seconds(features: Features) -> bool:
    """Return whether a draw, at about n·d² operations, is long enough for a progress bar."""
    n_rows, n_columns = features.pool.n_rows, features.pool.n_columns
    return n_rows * (n_columns + 40) ** 2 > 5e9
