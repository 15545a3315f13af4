"""Build the design that `build_design` would give, for a table that is read in parts.

One pass gathers each part's `ColumnFacts`, which are merged to choose the encoders. Dates that are
written as text take a pass before that, to settle their order. The matrix is never held whole: X is
an `EncodedRows` or a Dask array, which encodes a part when it is read.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from gpuvol.backends.readers import Reader
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.extras import require_extra
from gpuvol.runtime.flags import cures, flag
from gpuvol.runtime.threads import managed_threads
from gpuvol.runtime.wording import counted
from gpuvol.tables.cells import dates, vectors
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import Form
from gpuvol.tables.design import Design, encode
from gpuvol.tables.encoding.decisions import (
    ColumnFacts,
    count_blanks,
    decide_column,
    describe,
    read_column,
)
from gpuvol.tables.encoding.encoders import Encoder
from gpuvol.tables.encoding.options import EncodingOptions
from gpuvol.tables.reading.large import LargeTable, Part
from gpuvol.tables.table import Spelling, as_text, is_numeric

_MOST_REMARKS = 10  # on one column; a thousand parts might each have their own


def large_design(table: LargeTable, options: EncodingOptions, *, on_dask: bool) -> Design:
    """Choose an encoding in one pass, and return a design whose X is encoded as it is read."""
    options = options.for_table(table)
    if options.missing == "drop":
        raise ValueError(f"{flag('--missing drop')} needs a pool that is one table in memory")
    names = options.candidate_columns(table)
    for name in names:
        if name not in options.categorical:
            _require_compatible_types(table, name)

    forms = _choose_forms(table, names, options)
    orders = _settle_date_orders(table, forms, on_dask=on_dask)
    read_facts = partial(_read_facts, forms, orders, options, table.spelling)
    facts_by_part = _map_parts(read_facts, table.parts, on_dask=on_dask)
    decisions = {}
    for name in names:
        facts = _merge_facts([part_facts[name] for part_facts in facts_by_part])
        decisions[name] = decide_column(facts, options)

    encoders = tuple(decision.encoder for decision in decisions.values() if decision.encoder)
    X = _dask_matrix(table, encoders) if on_dask else EncodedRows(table, encoders)
    notes = describe(table.source, decisions, options.missing)
    return Design(X=X, notes=notes, _encoders=encoders, _n_blanks=count_blanks(decisions))


# Choosing the encoders


def _require_compatible_types(table: LargeTable, name: str) -> None:
    """Raise if a column has, say, numbers in one file and text in another."""
    file_by_content = {
        _describe_type(arrow_type): file
        for arrow_type, file in table.types.get(name, {}).items()
        if not pa.types.is_null(arrow_type)
    }
    if len(file_by_content) > 1:
        clash = " but ".join(f"{content} in {file}" for content, file in file_by_content.items())
        advice = cures("give it one type", f"use {flag('--drop')} or {flag('--categorical')}")
        raise ValueError(f"column {name!r} has {clash}; {advice}")


def _describe_type(arrow_type: pa.DataType) -> str:
    if vectors.is_numeric_list(arrow_type):
        return "vectors"
    if is_numeric(arrow_type):
        return "numbers"
    if pa.types.is_temporal(arrow_type):
        return "times"
    return "text"


def _choose_forms(table: LargeTable, names: list[str], options: EncodingOptions) -> dict[str, Form]:
    """Return each column's form, judged by the first part in which it is not all blank."""
    forms = {}
    undecided = names
    for part in table.pieces():
        columns = Columns(part)
        for name in undecided:
            forms[name] = options.form_for(columns, name)
        undecided = [name for name in undecided if columns.is_all_blank(name)]
        if not undecided:
            break
    return forms


def _settle_date_orders(
    table: LargeTable, forms: dict[str, Form], *, on_dask: bool
) -> dict[str, str]:
    """Return "dmy" or "mdy" for each column in which any part shows it. Raise if parts clash."""
    names = [name for name, form in forms.items() if form.kind == "date" and _has_text(table, name)]
    if table.spelling.dates or not names or len(table.parts) == 1:
        return {}
    examples_by_part = _map_parts(partial(_find_date_examples, names), table.parts, on_dask=on_dask)
    orders = {}
    for name in names:
        examples: dict[str, str] = {}
        for part_examples in examples_by_part:
            examples = part_examples[name] | examples
        if len(examples) > 1:
            raise ValueError(
                f"column {name!r} has the day first in {examples['dmy']}, but the month first in "
                f"{examples['mdy']}; write all its dates in one way, such as 2024-02-01"
            )
        if examples:
            orders[name] = next(iter(examples))
    return orders


def _has_text(table: LargeTable, name: str) -> bool:
    return any(_describe_type(arrow_type) == "text" for arrow_type in table.types.get(name, {}))


def _find_date_examples(names: list[str], part: Part) -> dict[str, dict[str, str]]:
    """Return, for each column and each order that this part shows, a file and a cell to quote."""
    table = part.load()
    examples = {}
    for name in names:
        cells = dates.cells_that_show_order(as_text(table[name]))
        examples[name] = {order: f"{table.source} ({cell!r})" for order, cell in cells.items()}
    return examples


def _read_facts(
    forms: dict[str, Form],
    orders: dict[str, str],
    options: EncodingOptions,
    spelling: Spelling,
    part: Part,
) -> dict[str, ColumnFacts]:
    """Return the facts about each column of one part, and keep none of the values."""
    table = part.read(spelling)
    # A column with a settled order is read as if the user had given that order.
    columns_by_order = {"": Columns(table)}
    for order in set(orders.values()):
        columns_by_order[order] = Columns(replace(table, spelling=replace(spelling, dates=order)))
    facts = {}
    for name, form in forms.items():
        columns = columns_by_order[orders.get(name, "")]
        _, facts[name] = read_column(columns, name, form, options)
    return facts


def _merge_facts(parts: Sequence[ColumnFacts]) -> ColumnFacts:
    """Return the facts about a whole column, with only the first of many remarks."""
    facts = reduce(ColumnFacts.merged, parts)
    if len(facts.remarks) <= _MOST_REMARKS:
        return facts
    others = counted(len(facts.remarks) - _MOST_REMARKS, "more remark")
    return facts._replace(remarks=[*facts.remarks[:_MOST_REMARKS], f"{others} on later parts"])


def _map_parts(
    work: Callable[[Part], Any], parts: Sequence[Part], *, on_dask: bool
) -> Sequence[Any]:
    """Return the result of `work` for each part, computed here or by Dask's workers."""
    if not on_dask:
        with managed_threads():
            return [work(part) for part in parts]
    tasks = [_dask_task(work, part) for part in parts]
    return require_extra("dask", "dask").compute(*tasks)


def _dask_task(work: Callable[[Part], Any], part: Part) -> Any:
    dask = require_extra("dask", "dask")
    return dask.delayed(partial(work, part), pure=False)()


# The matrix


class EncodedRows(Reader):
    """The design matrix of a large table, made a part at a time. The latest part is cached."""

    def __init__(self, table: LargeTable, encoders: Sequence[Encoder]) -> None:
        self.shape = (table.n_rows, _count_columns(encoders))
        self._table = table
        self._encoders = encoders
        self._latest: tuple[Part, Floats] | None = None

    def read(self, rows: slice) -> Floats:
        """Return a slice of rows, which may run over several parts."""
        start, stop, _ = rows.indices(self.shape[0])
        blocks = []
        for part in self._table.parts:
            if part.start < stop and start < part.stop:
                local_rows = slice(max(start - part.start, 0), stop - part.start)
                blocks.append(self._matrix_of(part)[local_rows])
        return np.vstack(blocks)

    def take(self, rows: Positions) -> Floats:
        """Return the rows at these positions, which must be sorted.

        Whole parts are encoded, as a few rows show too little of how their columns are written.
        """
        blocks = [np.empty((0, self.shape[1]))]
        for part in self._table.parts:
            local_rows = part.local_rows(rows)
            if local_rows.size:
                blocks.append(self._matrix_of(part)[local_rows])
        return np.ascontiguousarray(np.vstack(blocks))

    def _matrix_of(self, part: Part) -> Floats:
        if self._latest is None or self._latest[0] is not part:
            matrix = _encode_part(self._encoders, self._table.spelling, part)
            self._latest = (part, matrix)
        return self._latest[1]


def _dask_matrix(table: LargeTable, encoders: Sequence[Encoder]) -> Any:
    """Return the design matrix as a Dask array, with a chunk for each part."""
    dask_array = require_extra("dask.array", "dask")
    encode_part = partial(_encode_part, encoders, table.spelling)
    n_columns = _count_columns(encoders)
    chunks = [
        dask_array.from_delayed(_dask_task(encode_part, part), (part.n_rows, n_columns), float)
        for part in table.parts
    ]
    return dask_array.concatenate(chunks)


def _encode_part(encoders: Sequence[Encoder], spelling: Spelling, part: Part) -> Floats:
    """Read one part, and return its rows of the design matrix."""
    table = part.read(spelling)
    marks = {encoder.column: encoder.form.decimal for encoder in encoders if encoder.form.decimal}
    columns = Columns(table, marks)
    parsed_columns = [
        columns.read(encoder.column, encoder.form, "mend the cell") for encoder in encoders
    ]
    return encode(encoders, parsed_columns, table.n_rows)


def _count_columns(encoders: Sequence[Encoder]) -> int:
    return 1 + sum(len(encoder.names) for encoder in encoders)
