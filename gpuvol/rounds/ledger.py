"""Which rows have which labels, which are still out to be labelled, and which are excluded."""

from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuvol.rounds import labels
from gpuvol.rounds.journal import Journal
from gpuvol.rounds.labels import Labels, TargetColumn
from gpuvol.runtime.arrays import NO_ROWS, Floats, Mask, Positions
from gpuvol.tables.reading.matrices import PoolTable


class Batch(NamedTuple):
    """Rows that went out together, and what has come back. The dictionaries are by target."""

    source: str  # for messages
    rows: Positions
    has_label: Mapping[str, Mask] = {}
    values: Mapping[str, Floats] = {}  # It is empty if only the rows were wanted.
    bounds: Mapping[str, Mapping[int, str]] = {}  # the texts of labels such as >10, by row
    path: Path | None = None

    def with_labels(self, target: str, values: Floats, bounds: Mapping[int, str]) -> "Batch":
        """Return the batch with these labels of a target. NaN is a blank, unless it is a bound."""
        has_label = ~np.isnan(values) | np.isin(self.rows, list(bounds))
        return self._replace(
            has_label={**self.has_label, target: has_label},
            values={**self.values, target: values},
            bounds={**self.bounds, target: bounds},
        )

    def without_labels(self, rows: Positions, target: str) -> "Batch":
        """Return the batch with these rows blank under one target."""
        if target not in self.values:
            return self
        values = np.where(np.isin(self.rows, rows), np.nan, self.values[target])
        bounds = {row: text for row, text in self.bounds[target].items() if row not in rows}
        return self.with_labels(target, values, bounds)

    def labelled_rows(self, target: str) -> Positions:
        return self.rows[self.has_label[target]] if target in self.has_label else NO_ROWS

    def labels(self, target: str) -> Labels:
        if target not in self.values:
            return Labels(NO_ROWS, np.empty(0), self.source)
        has_value = ~np.isnan(self.values[target])
        return Labels(self.rows[has_value], self.values[target][has_value], self.source)


class Ledger:
    """The targets, and all that is known of their labels.

    Attributes are replaced and never mutated, so that a failed change can be rolled back.
    """

    def __init__(
        self, table: PoolTable, journal: Journal, *, use_pool_labels: bool, repeats: bool
    ) -> None:
        self._table = table
        self._journal = journal
        self._use_pool_labels = use_pool_labels
        self._repeats = repeats
        self._barred = NO_ROWS  # all that `exclude` was given, even rows that have their labels
        self.columns: Mapping[str, TargetColumn] = {}  # what the pool holds, for each target
        self.batches: Sequence[Batch] = ()

    def add_target(self, target: str) -> None:
        if target not in self.columns:
            column = labels.read_target_column(
                self._table, target, self._journal, use_labels=self._use_pool_labels
            )
            self.columns = {**self.columns, target: column}

    def add(self, batch: Batch) -> None:
        """Take in a batch. A file that is read again overrules what it said of the same rows."""
        batches = []
        for earlier in self.batches:
            if batch.path and earlier.path == batch.path:
                for target in earlier.values:
                    earlier = earlier.without_labels(batch.rows, target)
            batches.append(earlier)
        self.batches = (*batches, batch)

    def forget(self, rows: Positions, target: str) -> None:
        """Take back the labels that the batches gave these rows."""
        self.batches = [batch.without_labels(rows, target) for batch in self.batches]

    def exclude(self, rows: Positions) -> None:
        self._barred = np.union1d(self._barred, rows)

    def labels_of(self, target: str) -> Labels:
        """Return one label for each row that has any. Raise if two batches disagree."""
        return labels.merge_labels(
            [batch.labels(target) for batch in self.batches],
            self.columns[target].labels,
            self._journal,
            repeats=self._repeats,
        )

    def given_labels(self, target: str, rows: Positions) -> Floats:
        """Return the labels that the batches give these rows, with NaN where there is none."""
        batches = [batch.labels(target) for batch in self.batches]
        merged = labels.merge_labels(
            batches, TargetColumn().labels, Journal(), repeats=self._repeats
        )
        by_row = dict(zip(merged.rows.tolist(), merged.values.tolist(), strict=True))
        return np.array([by_row.get(row, np.nan) for row in rows.tolist()])

    def bounds_of(self, target: str) -> dict[int, str]:
        """Return the labels that are bounds, by row. A batch's label overrules the pool's bound."""
        in_batches = _union([batch.labelled_rows(target) for batch in self.batches])
        in_pool = self.columns[target].bounds
        overruled = set(in_batches.tolist())
        bounds = {row: text for row, text in in_pool.items() if row not in overruled}
        for batch in self.batches:
            bounds |= batch.bounds.get(target, {})
        return bounds

    # Sets of rows, each sorted.

    @property
    def listed(self) -> Positions:
        """The rows of all batches, whether or not they have labels yet."""
        return _union([batch.rows for batch in self.batches])

    @property
    def with_any_label_in_pool(self) -> Positions:
        return _union([column.measured_rows for column in self.columns.values()])

    @property
    def complete_in_pool(self) -> Positions:
        """The rows for which the pool itself has every target. Full columns are ignored."""
        partly_filled = [column for column in self.columns.values() if not column.is_full]
        return _intersection([column.measured_rows for column in partly_filled])

    @property
    def complete(self) -> Positions:
        """The rows that have a label or a bound for every target, or are `complete_in_pool`."""
        by_target = []
        for target, column in self.columns.items():
            in_batches = [batch.labelled_rows(target) for batch in self.batches]
            by_target.append(_union([column.measured_rows, *in_batches]))
        return np.union1d(_intersection(by_target), self.complete_in_pool)

    @property
    def excluded(self) -> Positions:
        """The rows that cannot be labelled. One that has all its labels is never among them."""
        return np.setdiff1d(self._barred, self.complete)

    @property
    def pending(self) -> Positions:
        """The rows that have gone out, and still lack a label."""
        return np.setdiff1d(self.listed, np.union1d(self.complete, self._barred))


def _union(sets: Sequence[Positions]) -> Positions:
    return np.unique(np.concatenate([NO_ROWS, *sets]))


def _intersection(sets: Sequence[Positions]) -> Positions:
    return reduce(np.intersect1d, sets) if sets else NO_ROWS
