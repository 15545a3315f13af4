"""The one step from a table to a design matrix, for the commands and the Python API alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuvol import stored
from gpuvol.inputs import checks
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.threads import own_threads, parallel_for, parallel_map
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables import encoders
from gpuvol.tables.columns import Categories, Columns, Kind
from gpuvol.tables.encoders import Encoder, Moments, OneHot, Standardized
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import Header, Table

MISSING = ("fill", "drop", "error")

Parsed = Floats | Categories


@dataclass(frozen=True)
class Choices:
    """Which columns to use, and how."""

    targets: Sequence[str] = ()
    columns: Sequence[str] | None = None
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str = "fill"
    stray_cure: str = "mend the cell, or pass the column in drop= or categorical="

    def features(self, table: Header) -> list[str]:
        checks.one_of(self.missing, MISSING, "missing")
        wanted = table.names if self.columns is None else map(table.require, self.columns)
        excluded = {*map(table.find, self.targets), table.label, *map(table.require, self.drop)}
        return [name for name in dict.fromkeys(wanted) if name not in excluded]


@dataclass(frozen=True)
class Design:
    """A table as numbers: an intercept, then standardized numbers and dates, and one-hot text.

    Attributes
    ----------
    X : (n, d) array
        The design matrix.
    notes : tuple of str
        What was encoded, filled or left out.
    """

    X: Any = field(repr=False)
    notes: tuple[str, ...]
    _encoders: tuple[Encoder, ...] = field(repr=False)
    _rows: Positions | None = field(default=None, repr=False)

    @property
    def names(self) -> list[str]:
        """Of the columns of X."""
        return ["(intercept)", *(name for encoder in self._encoders for name in encoder.names)]

    @property
    def rows(self) -> Positions:
        """Each row's position in the table. They differ only where rows were dropped."""
        return np.arange(self.X.shape[0]) if self._rows is None else self._rows

    def penalties(self, lam: float) -> Floats:
        """The `lam` to sample and fit with, so that the intercept goes unpenalized."""
        return np.append(0.0, checks.penalties(lam, len(self.names) - 1))

    def transform(self, table: Any) -> Floats:
        """Encode another table in the same way. Blanks are always filled."""
        return apply_design(self, as_table(table)).X

    def original_units(self, coef: Any) -> Floats:
        """Coefficients of X, restated for the table's own numbers. Dates count days from 1970."""
        means, scales = _means_and_scales(self)
        restated = (checks.finite_array(coef, "coef").T / scales).T
        restated[0] -= means @ restated
        return restated

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"X": self.X, "notes": self.notes, "rows": self._rows}
        columns = list(map(encoders.to_record, self._encoders))
        return (
            stored.blank,
            ("Design",),
            state | {"columns": columns, "format_version": stored.VERSION},
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if stored.version_of(state) > 1:
            kept = tuple(map(encoders.from_record, state["columns"]))
            state = vars(Design(state["X"], state["notes"], kept, state["rows"]))
        vars(self).update(state)


def _means_and_scales(design: Design) -> tuple[Floats, Floats]:
    pairs = [(0.0, 1.0)]
    for own in design._encoders:
        pairs += [(own.mean, own.scale) if isinstance(own, Standardized) else (0, 1)] * len(
            own.names
        )
    means, scales = np.transpose(pairs)
    return means, scales


def standard_units(design: Design, coef: Floats) -> Floats:
    """The inverse of `original_units`."""
    means, scales = _means_and_scales(design)
    return np.append(coef[0] + means @ coef, (coef * scales)[1:])


def apply_design(design: Design, table: Table) -> Design:
    """Another table in the same encoding, with notes on what that encoding has no place for."""
    columns, parsed, notes = Columns(table), list[Parsed](), []
    for encoder in design._encoders:
        name = table.require(encoder.column)
        if isinstance(encoder, OneHot):
            parsed.append(found := columns.categories(name))
            if unseen := encoder.unseen(found):
                notes.append(
                    f"{name}: {counted(sum(unseen.values()), 'cell')} with an unseen category "
                    f"({some_of(list(unseen))}), predicted as {encoder.baseline!r}"
                )
        else:
            parsed.append(values := columns.strict_values(name, encoder.kind, "mend the cell"))
            if n_blanks := np.count_nonzero(np.isnan(values)):
                notes.append(f"{name}: {counted(n_blanks, 'blank cell')}, {encoder.blank_note}")
    return Design(encode(design._encoders, parsed, table.n_rows), tuple(notes), design._encoders)


def precision_of_columns(design: Design) -> Floats:
    """Centring leaves a column's rounding as it was, beside smaller values."""
    precision = [0.0]
    for own in design._encoders:
        if isinstance(own, Standardized):
            precision.append(own.precision * float(np.hypot(1, own.mean / own.scale)))
        else:
            precision += [0.0] * len(own.names)
    return np.array(precision)


def build_design(table: Table, choices: Choices) -> Design:
    columns, names = Columns(table), choices.features(table)
    categorical = set(map(table.require, choices.categorical))
    chosen = set(names if choices.columns is not None else categorical)

    def read(name: str) -> tuple[Parsed, Encoder | str]:
        kind = "category" if name in categorical else columns.kind(name)
        if kind == "category":
            found = columns.categories(name)
            reason = encoders.why_not_categories(found, chosen=name in chosen)
            return found, reason or OneHot.of(name, found)
        values = columns.strict_values(name, kind, choices.stray_cure)
        moments, precision = Moments.of(values), columns.precision(name)
        return values, standardizer(name, kind, moments, len(values), name in chosen, precision)

    with own_threads():
        results = list(parallel_map(read, names, work=100 * table.n_rows * len(names)))
        verdicts = {name: verdict for name, (_, verdict) in zip(names, results, strict=True)}
        used = [(parsed, verdict) for parsed, verdict in results if not isinstance(verdict, str)]
        blanks = {encoder.column: _blank(parsed) for parsed, encoder in used}
        counts = {name: int(blank.sum()) for name, blank in blanks.items()}
        kept = tuple(encoder for _, encoder in used)
        notes = describe(table, verdicts, counts, choices.missing)
        design = Design(encode(kept, [parsed for parsed, _ in used], table.n_rows), notes, kept)
    if choices.missing != "drop" or not any(counts.values()):
        return design
    rows = np.flatnonzero(~np.any(list(blanks.values()), axis=0))
    if not rows.size:
        raise ValueError(f"every row of {table.source} has a blank; fill them instead of dropping")
    # Built again, so that the means and levels are those of the rows that stay.
    names = [encoder.column for encoder in kept]
    again = replace(
        choices, columns=names, categorical=[e.column for e in kept if isinstance(e, OneHot)]
    )
    return replace(build_design(table.take(rows), again), notes=notes, _rows=rows)


def standardizer(
    name: str, kind: Kind, moments: Moments, n_rows: int, chosen: bool, precision: float
) -> Encoder | str:
    """The column's encoder, or why it is left out."""
    reason = encoders.why_not_numbers(name, moments, n_rows, chosen=chosen)
    return reason or Standardized(name, kind, moments.mean, moments.spread, precision)


def describe(
    table: Header, verdicts: dict[str, Encoder | str], n_blanks: dict[str, int], missing: str
) -> tuple[str, ...]:
    notes = []
    for name, verdict in verdicts.items():
        if isinstance(verdict, str):
            notes.append(f"{name}: left out ({verdict})")
            continue
        if verdict.note:
            notes.append(f"{name}: {verdict.note}")
        if not n_blanks[name]:
            continue
        blanks = counted(n_blanks[name], "blank cell")
        if missing == "error":
            raise ValueError(
                f"column {name!r} of {table.source} has {blanks}; "
                "fill them in, or set missing to 'fill' or 'drop'"
            )
        fate = verdict.blank_note if missing == "fill" else "whose rows are dropped"
        notes.append(f"{name}: {blanks}, {fate}")
    return tuple(notes)


def encode(kept: Sequence[Encoder], parsed: Sequence[Any], n_rows: int) -> Floats:
    stops = np.cumsum([1, *(len(encoder.names) for encoder in kept)])
    purpose = f"a design matrix of {n_rows:,} rows and {stops[-1]:,} columns"
    memory.require(9 * n_rows * int(stops[-1]), purpose, "leave out columns with many categories")
    X = np.empty((n_rows, stops[-1]), order="F")
    X[:, 0] = 1
    parallel_for(
        lambda k: kept[k].write(parsed[k], X[:, stops[k] : stops[k + 1]]),
        range(len(kept)),
        work=10 * X.size,
    )
    return X


def _blank(parsed: Parsed) -> Any:
    return parsed.codes < 0 if isinstance(parsed, Categories) else np.isnan(parsed)
