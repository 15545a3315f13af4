"""Read the costs, groups and strata that limit a round, with the same care as features."""

import re
from collections import Counter
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.rounds.journal import Journal
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.selection.constraints import BLANK
from gpuvol.tables.cells import quantities, times
from gpuvol.tables.cells.categories import BLANK_LEVEL, Spellings, codes_of, count_levels
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.cells.forms import NUMBER, Form
from gpuvol.tables.label_files.outgoing import label_form
from gpuvol.tables.reading.matrices import PoolTable
from gpuvol.tables.table import Table, as_text, chunks_of, is_text

_HOURS = "hours"  # the unit of costs that are durations
_AMOUNT = re.compile(r"\s*(?P<number>\d+\.?\d*) ?(?P<unit>\D+?)\s*")  # such as 900 mg


class Costs(NamedTuple):
    """Each row's cost, with NaN for a blank."""

    values: Floats
    unit: str  # such as "g", "€" or "hours"; empty for plain numbers

    def in_own_unit(self, budget: float | str | timedelta) -> float:
        """Convert a budget such as "900 mg" or "2 days". A plain number has the costs' unit."""
        if isinstance(budget, float):
            return budget
        text = f"{budget.total_seconds():f} s" if isinstance(budget, timedelta) else budget
        converted = times.to_days(text) / times.to_days(f"1 {self.unit}")
        amount = _AMOUNT.fullmatch(text)
        if np.isnan(converted) and amount:
            factor = quantities.conversion_factor(amount["unit"], self.unit)
            converted = float(amount["number"]) * factor
        if not converted >= 0:
            cost_unit = f"in {self.unit}" if self.unit else "plain numbers"
            raise ValueError(
                f"the budget is {str(budget)!r}, but the costs are {cost_unit}; "
                "give it as a number from 0 up, in the costs' unit"
            )
        return converted


class Levels(NamedTuple):
    """A column read as categories."""

    codes: Positions  # for each row
    names: list[str]  # for each code

    @property
    def group_codes(self) -> Positions:
        """Each row's group. Rows that are blank have none."""
        is_blank_level = np.array(self.names) == BLANK_LEVEL
        return np.where(is_blank_level[self.codes], BLANK, self.codes)

    def values_in(self, table: PoolTable, column: str) -> list[Any]:
        """Return each level as the column has it: a number or a text, or None for the blanks."""
        values: list[Any] = list(self.names)
        codes, first_rows = np.unique(self.codes, return_index=True)
        for code, cell in zip(codes, table.take(first_rows)[column].to_pylist(), strict=True):
            if isinstance(cell, int | float) and np.isfinite(cell):
                values[code] = cell
            elif isinstance(cell, datetime):
                values[code] = str(cell).removesuffix(" 00:00:00")
        return [
            None if name == BLANK_LEVEL else value
            for name, value in zip(self.names, values, strict=True)
        ]


def read_costs(table: PoolTable, column: str, journal: Journal) -> Costs:
    """Read a column of numbers, quantities or durations, and note what was converted."""
    name = table.require(column)
    form = NUMBER
    parts = []
    currencies: set[str] = set()
    for piece in table.pieces():
        if form == NUMBER:  # All parts of a large table are read in one unit.
            form = _cost_form(piece, name)
        columns = Columns(piece)
        advice = "give each row a number, an amount such as 20 mg, or a duration such as 1h 30m"
        parts.append(np.asarray(columns.read(name, form, advice)))
        remarks = [form.remark, *columns.remarks[name]]
        journal.note(*(f"{name}: {remark}" for remark in remarks if remark))
        if is_text(piece[name]):
            currencies.update(quantities.currencies_in(piece[name]))

    values = np.concatenate(parts)
    if form.kind == "time":
        return Costs(24 * values, _HOURS)  # Durations are read in days.
    only_currency = currencies.pop() if len(currencies) == 1 else ""
    return Costs(values, form.unit or only_currency)


def _cost_form(table: Table, name: str) -> Form:
    form = Columns(table).form(name)
    return form if form.kind == "time" else label_form(table, name)


def read_levels(table: PoolTable, column: str, journal: Journal, *, keep_case: bool) -> Levels:
    """Read a column as categories, of which the blanks are one, and note what was merged."""
    name = table.require(column)
    chunks: list[Any] = []
    for piece in table.pieces():
        chunks += chunks_of(pc.cast(as_text(piece[name]), pa.large_string()))
    spellings = Spellings.of(pa.chunked_array(chunks), table.spelling.blanks)
    texts = Counter(spellings.distinct.to_pylist())
    remarks = count_levels(texts, spellings.blanks, keep_case=keep_case).remarks
    journal.note(*(f"{name}: {remark}" for remark in remarks))
    return Levels(*codes_of(spellings, keep_case=keep_case))
