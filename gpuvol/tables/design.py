"""The one step from a table to a design matrix, for the commands and the Python API alike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gpuvol import stored
from gpuvol.inputs import checks
from gpuvol.inputs.given import recognize
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.runtime.threads import own_threads, parallel_for, parallel_map
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.encoding import encoders
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.encoding.encoders import Encoder, Vector
from gpuvol.tables.encoding.new_rows import read_like_the_pool
from gpuvol.tables.encoding.verdicts import Column, Verdict, describe, verdict_on
from gpuvol.tables.frames import as_table
from gpuvol.tables.table import Table


@dataclass(frozen=True)
class Design:
    """A table as numbers: an intercept, then standardized numbers, and one-hot text.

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
        return apply_design(self, as_table(recognize(table))).X

    def original_units(self, coef: Any) -> Floats:
        """Coefficients of X, restated for the table's own numbers. Dates count days from 1970."""
        means, scales = _means_and_scales(self)
        restated = (checks.finite_array(coef, "coef").T / scales).T
        restated[0] -= means @ restated
        return restated

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"X": self.X, "notes": self.notes, "rows": self._rows}
        columns = list(map(encoders.to_record, self._encoders))
        state |= {"columns": columns, "format_version": stored.VERSION}
        return stored.blank, ("Design",), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if stored.version_of(state) == 1:
            columns = [{"encoding": own.encoding, **vars(own)} for own in state["_encoders"]]
            state = state | {"columns": columns, "rows": state["_rows"]}
        kept = tuple(map(encoders.from_record, state["columns"]))
        vars(self).update(vars(Design(state["X"], state["notes"], kept, state["rows"])))


def _means_and_scales(design: Design) -> Floats:
    return np.hstack([[[0.0], [1.0]], *(own.means_and_scales for own in design._encoders)])


def standard_units(design: Design, coef: Floats) -> Floats:
    """The inverse of `original_units`."""
    means, scales = _means_and_scales(design)
    return np.append(coef[0] + means @ coef, (coef * scales)[1:])


def apply_design(design: Design, table: Table) -> Design:
    """Another table in the same encoding, with notes on what that encoding has no place for."""
    parsed, notes = read_like_the_pool(design._encoders, table)
    return Design(encode(design._encoders, parsed, table.n_rows), tuple(notes), design._encoders)


def precision_of_columns(design: Design) -> Floats:
    """Centring leaves a column's rounding as it was, beside smaller values."""
    means, scales = _means_and_scales(design)
    given = [0.0, *(own.precision for own in design._encoders for _ in own.names)]
    return given * np.hypot(1, means / scales)


def build_design(table: Table, choices: Choices) -> Design:
    choices = choices.for_table(table)
    columns, names = Columns(table), choices.features(table)

    def read(name: str) -> tuple[Any, Verdict]:
        parsed, column = Column.read(columns, name, choices.form(columns, name), choices)
        return parsed, verdict_on(column, choices)

    with own_threads():
        results = list(parallel_map(read, names, work=100 * table.n_rows * len(names)))
        verdicts = {name: verdict for name, (_, verdict) in zip(names, results, strict=True)}
        used = [(parsed, verdict.encoder) for parsed, verdict in results if verdict.encoder]
        kept = tuple(encoder for _, encoder in used)
        notes = describe(table.source, verdicts, choices.missing)
        design = Design(encode(kept, [parsed for parsed, _ in used], table.n_rows), notes, kept)
    if choices.missing != "drop" or not any(verdict.n_blanks for verdict in verdicts.values()):
        return design
    rows = np.flatnonzero(~np.any([own.blanks_in(parsed) for parsed, own in used], axis=0))
    if not rows.size:
        raise ValueError(f"every row of {table.source} has a blank; fill them instead of dropping")
    # Built again, so that the means and levels are those of the rows that stay.
    again = replace(
        choices, columns=[encoder.column for encoder in kept], missing="fill", labelled=NO_ROWS
    )
    return replace(build_design(table.take(rows), again), notes=notes, _rows=rows)


def encode(kept: Sequence[Encoder], parsed: Sequence[Any], n_rows: int) -> Floats:
    stops = np.cumsum([1, *(len(encoder.names) for encoder in kept)])
    purpose = f"a design matrix of {n_rows:,} rows and {stops[-1]:,} columns"
    memory.require(9 * n_rows * int(stops[-1]), purpose, "leave out columns with many categories")
    # Vectors come a row at a time, and all else a column at a time.
    by_rows = [place for place, encoder in enumerate(kept) if isinstance(encoder, Vector)]
    mostly_vectors = 2 * np.diff(stops)[by_rows].sum() > stops[-1]
    X = np.empty((n_rows, stops[-1]), order="C" if mostly_vectors else "F")

    def write(place: int) -> None:
        kept[place].write(parsed[place], X[:, stops[place] : stops[place + 1]])

    for place in by_rows:  # each uses every thread
        write(place)
    parallel_for(write, sorted(set(range(len(kept))) - set(by_rows)), work=10 * X.size)
    X[:, 0] = 1
    return X
