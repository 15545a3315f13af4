"""The one record of the labels. Files, `add_labels` and the pool's own column all end here.

Each row and target is in one state:

    not asked         no round, file or call has named the row
    pending           one has, but there is no measurement yet
    measured          its label is a number
    beyond a limit    its label is a bound

Apart from that a row may be *barred*, so that it is never chosen and nobody waits for it.

`measurements_of` has the rules by which a row's measurements count.
"""

from collections import ChainMap, Counter
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from gpuvol.rounds.pool_labels import PoolLabels
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.flags import flag
from gpuvol.runtime.rollback import unchanged_on_error
from gpuvol.tables.label_files.measurements import Measurement, label_of

Source: TypeAlias = Path | None  # a label file, or None for `add_labels`
_Entry: TypeAlias = Mapping[tuple[str, Source], Sequence[Measurement]]  # by target and source

_SAME_AS_IN_POOL = 1e-9  # A file may have a pool's label with fewer digits.


class Labels(NamedTuple):
    """One target's labels, sorted by row."""

    rows: Positions
    values: Floats  # A bound gives its limit, or NaN if it has none.
    bounds: Sequence[str] = ()  # the texts of those that are bounds


class Ledger:
    """What each source has said of each row. A change costs time only for the rows in it."""

    def __init__(self, *, repeats: bool) -> None:
        self._repeats = repeats
        self._entries: MutableMapping[int, _Entry] = {}  # of every row that has been named
        self._barred = NO_ROWS
        self.in_pool: Mapping[str, PoolLabels] = {}  # by target

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """Hold the changes apart, and make them only if the body raises no error."""
        entries = self._entries
        changes: dict[int, _Entry] = {}
        with unchanged_on_error(self):
            self._entries = ChainMap(changes, entries)
            yield
        entries.update(changes)
        self._entries = entries

    # Changes

    def add_target(self, target: str, in_pool: PoolLabels) -> None:
        self.in_pool = {**self.in_pool, target: in_pool}

    def ask(self, rows: Positions) -> None:
        for row in rows.tolist():
            self._entries.setdefault(row, {})

    def bar(self, rows: Positions) -> None:
        self._barred = np.union1d(self._barred, rows)

    def record(
        self, target: str, row: int, source: Source, measurements: Sequence[Measurement]
    ) -> None:
        """Replace whatever this source has said of a row and target."""
        self._entries[row] = {**self._entries.get(row, {}), (target, source): measurements}

    def forget(self, target: str, row: int) -> None:
        """Take back what every source has said of a row and target."""
        entry = self._entries.get(row, {})
        self._entries[row] = {key: said for key, said in entry.items() if key[0] != target}

    # One row

    def said_by(self, target: str, row: int, source: Source) -> Sequence[Measurement]:
        return self._entries.get(row, {}).get((target, source), ())

    def given(self, target: str, row: int) -> list[Measurement]:
        """Return the measurements from files and calls. One that was also stored counts once."""
        by_source = [said for key, said in self._entries.get(row, {}).items() if key[0] == target]
        distinct = Counter(each for said in by_source for each in said if not each.is_copy)
        for said in by_source:
            distinct |= Counter(each._replace(is_copy=False) for each in said if each.is_copy)
        return list(distinct.elements())

    def measurements_of(self, target: str, row: int) -> list[Measurement]:
        """Return the measurements that count for a row's label.

        With `repeats` all do, and the pool's too unless a file has the same. Without, only one
        does: a given one before the pool's, and then a number before a bound.
        """
        given = self.given(target, row)
        in_pool = self.in_pool[target].at(row)
        if not given:
            return [in_pool] if in_pool else []
        if not self._repeats:
            return [max(given, key=lambda measurement: measurement.information)]
        return [*given, in_pool] if in_pool and not _is_among(in_pool, given) else given

    def label(self, target: str, row: int) -> Measurement | None:
        return label_of(self.measurements_of(target, row))

    def require_agreement(self, target: str, row: int, cure: str) -> None:
        """Raise if two of a row's measurements differ, and neither overrules the other."""
        if self._repeats:
            return
        for first in self.measurements_of(target, row):
            for other in self.given(target, row):
                if other.information == first.information and not other.agrees_with(first):
                    raise ValueError(
                        f"row {row} is labelled both {first.text} and, in {other.origin}, "
                        f"{other.text} under {target!r}; {cure}, "
                        f"or average them with {flag('--repeats')}"
                    )

    def overruled(self, target: str, row: int) -> list[Measurement]:
        """Return a row's measurements that have given way to another."""
        counted = self.measurements_of(target, row)
        in_pool = self.in_pool[target].at(row)
        everything = [*self.given(target, row), *([in_pool] if in_pool else [])]
        return [each for each in everything if not _is_among(each, counted)]

    # All rows

    def labels_of(self, target: str) -> Labels:
        in_pool = self.in_pool[target]
        rows = self.measured(target)
        values = np.empty(len(rows))
        values[rows.searchsorted(in_pool.rows)] = in_pool.values
        bounds = []
        # Only the rows that have more than a plain number in the pool need the rules.
        for row in sorted({*self._entries, *in_pool.bounds}):
            label = self.label(target, row)
            if label:
                values[rows.searchsorted(row)] = label.number
                bounds += [label.bound] if label.bound else []
        return Labels(rows, values, bounds)

    def n_repeated(self, target: str) -> int:
        """Count the rows whose label is made from several measurements."""
        return sum(len(self.measurements_of(target, row)) > 1 for row in self._entries)

    # Sets of rows, each sorted.

    @property
    def asked(self) -> Positions:
        return np.array(sorted(self._entries), dtype=np.int64)

    def with_given_label(self, target: str) -> Positions:
        rows = [
            row
            for row, entry in self._entries.items()
            if any(said for key, said in entry.items() if key[0] == target)
        ]
        return np.array(sorted(rows), dtype=np.int64)

    def measured(self, target: str) -> Positions:
        """Return the rows that have a number or a bound for a target."""
        return np.union1d(self.in_pool[target].rows, self.with_given_label(target))

    @property
    def with_any_label_in_pool(self) -> Positions:
        return reduce(np.union1d, [labels.rows for labels in self.in_pool.values()], NO_ROWS)

    @property
    def complete_in_pool(self) -> Positions:
        """The rows for which the pool itself has every target. Full columns are ignored."""
        return _intersection([each.rows for each in self.in_pool.values() if not each.is_full])

    @property
    def complete(self) -> Positions:
        """The rows that are measured for every target, or are `complete_in_pool`."""
        by_target = [self.measured(target) for target in self.in_pool]
        return np.union1d(_intersection(by_target), self.complete_in_pool)

    @property
    def excluded(self) -> Positions:
        """The barred rows that still lack a label."""
        return np.setdiff1d(self._barred, self.complete)

    @property
    def pending(self) -> Positions:
        """The rows that have gone out, and still lack a label."""
        return np.setdiff1d(self.asked, np.union1d(self.complete, self._barred))


def _is_among(measurement: Measurement, others: Sequence[Measurement]) -> bool:
    return any(measurement.agrees_with(other, _SAME_AS_IN_POOL) for other in others)


def _intersection(sets: Sequence[Positions]) -> Positions:
    return reduce(np.intersect1d, sets) if sets else NO_ROWS
