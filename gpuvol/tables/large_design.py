"""The design that `build_design` would give, for a table that is read in parts."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.backends.readers import Reader
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.threads import own_threads
from gpuvol.tables.cells import vectors
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.design import Design, encode
from gpuvol.tables.encoding.choices import Choices
from gpuvol.tables.encoding.encoders import Encoder
from gpuvol.tables.encoding.verdicts import Column, describe, verdict_on
from gpuvol.tables.files.large import LargeTable, Part
from gpuvol.tables.table import Spelling, Table, is_numeric


def large_design(table: LargeTable, choices: Choices, *, on_dask: bool) -> Design:
    """From one pass, and with X left unread."""
    choices = choices.for_table(table)
    if choices.missing == "drop":
        raise ValueError("--missing drop needs a pool that is one table in memory")
    names = choices.features(table)
    for name in set(names) - set(choices.categorical):
        _require_one_sort(table, name)
    survey = partial(_survey, _forms(table, names, choices), choices, table.spelling)
    by_column = zip(names, *_each(survey, table.parts, on_dask), strict=True)
    verdicts = {
        name: verdict_on(reduce(Column.merged, parts), choices) for name, *parts in by_column
    }
    kept = tuple(verdict.encoder for verdict in verdicts.values() if verdict.encoder)
    X = _dask_matrix(table, kept) if on_dask else EncodedRows(table, kept)
    return Design(X, describe(table.source, verdicts, choices.missing), kept)


def _sort_of(kind: pa.DataType) -> str:
    if vectors.is_list(kind):
        return "vectors"
    return "numbers" if is_numeric(kind) else "times" if pa.types.is_temporal(kind) else "text"


def _require_one_sort(table: LargeTable, name: str) -> None:
    types = table.types.get(name, {}).items()
    sorts = {_sort_of(kind): file for kind, file in types if not pa.types.is_null(kind)}
    if len(sorts) > 1:
        found = " but ".join(f"{sort} in {file}" for sort, file in sorts.items())
        raise ValueError(
            f"column {name!r} has {found}; give it one type, or use --drop or --categorical"
        )


def _forms(table: LargeTable, names: list[str], choices: Choices) -> dict[str, Form]:
    """Each column is judged by the first part in which it is not empty."""
    forms, left = {}, names
    for columns in map(Columns, table.pieces()):
        forms.update({name: choices.form(columns, name) for name in left})
        if not (left := [name for name in left if columns.is_void(name)]):
            break
    return forms


def _survey(
    forms: dict[str, Form], choices: Choices, spelling: Spelling, part: Part
) -> list[Column]:
    columns = Columns(part.read(spelling))
    return [Column.read(columns, name, form, choices)[1] for name, form in forms.items()]


def _each(work: Callable[[Part], Any], parts: Sequence[Part], on_dask: bool) -> Sequence[Any]:
    if not on_dask:
        with own_threads():
            return list(map(work, parts))
    dask = require_extra("dask", "dask")
    return dask.compute(*(dask.delayed(partial(work, part), pure=False)() for part in parts))


def _encoded(kept: Sequence[Encoder], table: Table) -> Floats:
    columns = Columns(table, {own.column: own.form.decimal for own in kept if own.form.decimal})
    parsed = [columns.read(own.column, own.form, "mend the cell") for own in kept]
    return encode(kept, parsed, table.n_rows)


def _encoded_part(kept: Sequence[Encoder], spelling: Spelling, part: Part) -> Floats:
    return _encoded(kept, part.read(spelling))


def _width(kept: Sequence[Encoder]) -> int:
    return 1 + sum(len(encoder.names) for encoder in kept)


class EncodedRows(Reader):
    """The design matrix of a large table, made a part at a time."""

    def __init__(self, table: LargeTable, kept: Sequence[Encoder]) -> None:
        self._table, self._kept, self.shape = table, kept, (table.n_rows, _width(kept))
        self._latest: tuple[Part, Floats] | None = None

    def _of(self, part: Part) -> Floats:
        if self._latest is None or self._latest[0] is not part:
            self._latest = part, _encoded_part(self._kept, self._table.spelling, part)
        return self._latest[1]

    def read(self, rows: slice) -> Floats:
        start, stop, _ = rows.indices(self.shape[0])
        parts = [p for p in self._table.parts if p.start < stop and start < p.start + p.n_rows]
        return np.vstack([self._of(p)[max(start - p.start, 0) : stop - p.start] for p in parts])

    def take(self, rows: Positions) -> Floats:
        """A few rows show too little of how their columns are written, so whole parts are read."""
        pieces = [np.empty((0, self.shape[1]))]
        for part in self._table.parts:
            own = rows[slice(*rows.searchsorted([part.start, part.start + part.n_rows]))]
            if own.size:
                pieces.append(self._of(part)[own - part.start])
        return np.ascontiguousarray(np.vstack(pieces))


def _dask_matrix(table: LargeTable, kept: Sequence[Encoder]) -> Any:
    dask, arrays = require_extra("dask", "dask"), require_extra("dask.array", "dask")
    work = partial(_encoded_part, kept, table.spelling)
    chunks = [
        arrays.from_delayed(
            dask.delayed(partial(work, part), pure=False)(), (part.n_rows, _width(kept)), float
        )
        for part in table.parts
    ]
    return arrays.concatenate(chunks)
