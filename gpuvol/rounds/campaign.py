"""A labelling campaign, and its two steps: choose a round of rows, and fit.

This is the one implementation of a round. `Study` and the commands are thin shells around it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuvol.models.features import Features
from gpuvol.models.model import ModelOptions
from gpuvol.models.targets import Context, Subgroups
from gpuvol.rounds import limits
from gpuvol.rounds.fit import PoolFit, check_labels, fit_pool
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.labelling import Labelling
from gpuvol.rounds.options import CampaignOptions
from gpuvol.rounds.pool import EncodedPool, encode_pool, open_pool, require_features
from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.rollback import unchanged_on_error
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted, some_of
from gpuvol.selection.choose import choose
from gpuvol.selection.constraints import Constraints
from gpuvol.tables.label_files.outgoing import COST, GROUP
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Table

_MOST_SUBGROUPS = 1000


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


class Campaign:
    """A pool, its costs, groups and strata, and its labels so far.

    Attributes are replaced and never mutated, so that `atomic` can roll a failed step back.
    """

    def __init__(self, pool: Any, options: CampaignOptions, journal: Journal) -> None:
        """Open a file, a frame or a matrix, and read the columns that the options name."""
        self.options = options
        self.journal = journal
        self.path = Path(pool) if isinstance(pool, str | os.PathLike) else None
        self.table = open_pool(pool, options, journal)
        self._features = options.features_of(self.table)
        self._encoded: EncodedPool | None = None
        self.labelling = Labelling(self.table, options, journal)
        self.ledger = self.labelling.ledger
        self.costs = (
            limits.read_costs(*self._column(options.cost), journal) if options.cost else None
        )
        self.groups = self._read_levels(options.group) if options.group else None
        self.strata = self._read_levels(options.strata) if options.strata else None

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """Leave the campaign as it was if the body raises an error."""
        with unchanged_on_error(self, self.labelling, self.journal), self.ledger.atomic():
            yield

    def _column(self, source: str | Table) -> tuple[PoolTable, str]:
        """Return the table that holds a cost, group or strata column, and its name there."""
        if isinstance(source, str):
            return self.table, self.table.require(source)
        if source.n_rows != self.table.n_rows:
            raise ValueError(
                f"{source.names[0]} has {source.n_rows:,} entries; give the name of one column, "
                f"or a value for each of the {self.table.n_rows:,} rows"
            )
        return source, source.names[0]

    def _read_levels(self, source: str | Table) -> limits.Levels:
        table, name = self._column(source)
        keep_case = table is not self.table or name in self._features.keep_case
        return limits.read_levels(table, name, self.journal, keep_case=keep_case)

    # Encoding the pool.

    def _role_columns(self) -> dict[str, str]:
        """Return the cost and group columns by role, unless they were asked for as features."""
        roles = dict(self.labelling.roles_in_files)
        for role, source in (COST, self.options.cost), (GROUP, self.options.group):
            if isinstance(source, str):
                roles[role] = source

        encoding = self._features
        asked_for = [*(encoding.columns or ()), *encoding.categorical, *encoding.numeric]
        in_pool = {role: self.table.find(name) for role, name in roles.items()}
        return {role: name for role, name in in_pool.items() if name and name not in asked_for}

    def encode(self, labelled: Positions) -> EncodedPool:
        """Encode all but the targets, ids, costs and groups, unless that has been done already.

        A column that is filled in hardly any but the `labelled` rows is left out too.
        """
        roles = self._role_columns()
        for role, name in roles.items():
            what, option = ("costs", "--numeric") if role == COST else ("groups", "--categorical")
            self.journal.routine(f"{name}: left out (the {what}); {flag(option)} keeps it")
        not_features = [*self.labelling.targets, *roles.values()]
        if self.options.id:
            not_features.append(self.options.id)
        options = replace(self._features, targets=not_features, labelled=labelled)
        if self._encoded is None or not self._encoded.still_suits(options):
            self._encoded = encode_pool(
                self.table,
                options,
                self.journal,
                self.options.backend,
                on_dask=self.options.on_dask,
            )
            if self.path:
                require_features(self._encoded.design, self.table.source)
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
        self.labelling.settled_targets()
        ledger = self.ledger
        earlier = np.union1d(ledger.complete, ledger.pending)
        self._note_pending_rows(options.at_least)
        constraints = self._constraints(options)
        excluded = np.union1d(ledger.excluded, self._skipped_rows(constraints, earlier))
        encoded = self.encode(np.union1d(earlier, ledger.with_any_label_in_pool))
        earlier_lines, _ = encoded.lines_of(earlier, self.journal)
        excluded_lines, _ = encoded.lines_of(excluded, self.journal)

        unavailable = np.concatenate([earlier, excluded, encoded.dropped_rows])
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
        ledger.ask(rows)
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
        if not (self.options.skip_blank or self.options.missing == "drop"):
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

    def write_label_file(self, rows: Positions | None, path: Path | None) -> list[str]:
        """Write rows, or with None all labels, to a file or standard output. Return any notes."""
        return self.labelling.write_file(rows, path, self._role_columns())

    # Fitting.

    def fit(self, options: ModelOptions, log: Any, by: str | Table | None) -> PoolFit:
        """Fit each target, with its means `by` a column. `log` is a flag, or names some targets."""
        labels = {name: self.ledger.labels_of(name) for name in self.labelling.settled_targets()}
        check_labels(labels, options, log)
        for name, known in labels.items():
            if not (known.rows.size or self.ledger.asked.size):
                raise ValueError(
                    f"there are no labels: the pool's column {name!r} counts only if it is partly "
                    "filled; choose some rows, and give their label file once it is filled in"
                )
            n_repeated = self.ledger.n_repeated(name)
            if n_repeated:
                rows = counted(n_repeated, "row")
                self.journal.routine(f"{rows} measured more than once, and given the mean")
        encoded = self.encode(np.unique(np.concatenate([known.rows for known in labels.values()])))
        context = self._context(encoded)
        if by is not None:
            context = context._replace(subgroups=self._subgroups(by, encoded))
        return fit_pool(encoded, labels, options, log, context, self.journal)

    def _subgroups(self, by: str | Table, encoded: EncodedPool) -> Subgroups:
        table, name = self._column(by)
        levels = self._read_levels(by)
        if len(levels.names) > _MOST_SUBGROUPS:
            raise ValueError(
                f"{name!r} has {len(levels.names):,} values, and means are given for at most "
                f"{_MOST_SUBGROUPS:,}; put its values in classes first"
            )
        codes = levels.codes if encoded.kept_rows is None else levels.codes[encoded.kept_rows]
        n_gone = len(np.setdiff1d(levels.codes, codes))
        if n_gone:
            self.journal.note(
                f"{name}: no mean for {counted(n_gone, 'value')} of only dropped rows"
            )
        title = name if isinstance(by, str) else "subgroup"
        return Subgroups(title, codes, levels.values_in(table, name))

    def _context(self, encoded: EncodedPool) -> Context:
        """Return the groups and the costs of the design's lines. Label files may name them."""
        roles = self._role_columns()
        groups = self.groups
        if groups is None and GROUP in roles:
            groups = self._read_levels(roles[GROUP])
        costs = self.costs
        if costs is None and COST in roles:
            with suppress(ValueError):  # The costs serve only a warning, and must not stop a fit.
                costs = limits.read_costs(self.table, roles[COST], Journal())
        lines = slice(None) if encoded.kept_rows is None else encoded.kept_rows
        context = Context(
            groups=groups.group_codes[lines] if groups else None,
            costs=costs.values[lines] if costs else None,
        )
        if COST in roles:
            option = flag(f"--numeric {roles[COST]!r}")
            return context._replace(advice_on_costs=f"make it one with {option}")
        return context


def _may_take_seconds(features: Features) -> bool:
    """Return whether a draw, at about n·d² operations, is long enough for a progress bar."""
    n_rows, n_columns = features.pool.n_rows, features.pool.n_columns
    return n_rows * (n_columns + 40) ** 2 > 5e9
