"""Named columns of cells, before anything is decided about what they mean.

Every reader returns a `Table`, and every later step starts from one. Its columns are Arrow arrays.
Those from text files and sheets hold text, and those from other formats keep their types.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.tables.version1 import Version1Reading

Cells: TypeAlias = Any  # an Arrow array, whole or in chunks

_MOST_NAMES_LISTED = 30  # in the message about a missing column
_SAMPLE_RUNS = 20  # a sample of a column has this many runs of cells,
_SAMPLE_RUN_LENGTH = 100  # each of this length
_CELLS_PER_SLICED_ROW = 2000  # rows that are rarer than one in this many are taken one by one


@dataclass(frozen=True)
class Spelling:
    """How a table writes numbers, dates and blanks. None leaves it to be worked out."""

    decimal: str | None = None  # "." or ","
    dates: str | None = None  # "dmy" or "mdy"
    blanks: tuple[str, ...] = ()  # texts that mean a blank, beside the usual ones
    # This is False for a label file. `decimal` then only settles what the cells leave open, and
    # the text is decoded leniently.
    is_binding: bool = True
    point_is_usual: bool = True  # If so, 1.234 with no other clue has a decimal point.

    @property
    def blank_numbers(self) -> list[float]:
        """Return the `blanks` that are numbers, such as -999."""
        return [float(text) for text in self.blanks if re.fullmatch(r"[-+]?\d+\.?\d*", text)]


@dataclass(frozen=True)
class Header:
    """All of a table but its cells. Tables in memory and tables read in parts share it."""

    names: tuple[str, ...]
    source: str  # what messages call the table
    notes: tuple[str, ...] = ()  # what the reader skipped or assumed
    label: str | None = None  # a column that the format itself marks as the target
    row_names: str | None = None  # This column names the rows, as in R, and is no feature.
    earlier: Version1Reading | None = None  # set only if version 1 misread this table
    structs: tuple[str, ...] = ()  # These were split into columns, named as in "struct.field".

    def find(self, name: object) -> str | None:
        """Return the table's own name for a column, ignoring case and spacing, or None."""
        text = str(name)
        if text in self._positions:
            return text
        key = name_key(text)
        if key in self._names_by_key:
            return self._names_by_key[key]
        # Version 1 may have called the column c1, c2 or the like.
        if self.earlier and text in self.earlier.names and is_default_name(text):
            return self.names[self.earlier.names.index(text)]
        return None

    def require(self, name: object) -> str:
        """Return what `find` does, but raise if there is no such column."""
        column = self.find(name)
        if column is not None:
            return column
        closest = self.near(str(name))
        if closest:
            advice = f"did you mean {closest!r}?"
        else:
            advice = f"its columns are {', '.join(self.names[:_MOST_NAMES_LISTED])}"
            if len(self.names) > _MOST_NAMES_LISTED:
                advice += ", ..."
        raise ValueError(f"{self.source} has no column {name!r}; {advice}")

    def near(self, name: str) -> str | None:
        """Return the column that a mistyped name probably stands for, or None."""
        matches = difflib.get_close_matches(name, self.names, n=1, cutoff=0.8)
        return matches[0] if matches else None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @cached_property
    def _names_by_key(self) -> dict[str, str]:
        """Map each `name_key` to the first column that has it."""
        return {name_key(name): name for name in reversed(self.names)}


@dataclass(frozen=True, kw_only=True)
class Table(Header):
    """A table in memory. `table[name]` gives the cells of a column."""

    columns: tuple[Cells, ...]
    spelling: Spelling = field(default_factory=Spelling)
    # The whole table, after `take`. A few rows show too little of how their columns are written.
    taken_from: "Table | None" = None
    lines: Positions | None = None  # where a spreadsheet shows each row, counting from 1
    start: int = 0  # the first row's position, if this is a part of a large table

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, name: str) -> Cells:
        return self.columns[self._positions[name]]

    def pieces(self) -> Iterator["Table"]:
        """Yield the table as its only part, so that callers can treat it like a `LargeTable`."""
        yield self

    def take(self, rows: Positions) -> Self:
        """Return a table of these rows, in this order."""
        columns = tuple(_take_cells(column, rows) for column in self.columns)
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, columns=columns, taken_from=self.taken_from or self, lines=lines)

    def with_columns(self, names: Sequence[str]) -> Self:
        columns = tuple(self[name] for name in names)
        return replace(self, names=tuple(names), columns=columns, earlier=None)

    def with_cells(self, name: str, cells: Cells) -> Self:
        """Return the table with other cells in one column."""
        columns = list(self.columns)
        columns[self._positions[name]] = cells
        return replace(self, columns=tuple(columns), taken_from=None)

    def describe_row(self, row: int) -> str:
        """Return the words that tell the user where to find a row."""
        data_row = f"data row {self.start + row} (counting from 0)"
        if self.lines is None:
            return data_row
        return f"line {self.lines[row]}, {data_row}"


# Column names


def name_key(name: str) -> str:
    """Return a key under which names agree if they differ only in case, spaces or underscores.

    It also drops the apostrophe that we write before a name that looks like a formula, and the
    zeros that a spreadsheet drops from a wavelength such as 850.0.
    """
    normalized = unicodedata.normalize("NFKC", name)
    key = re.sub(r"[\s_]+", "", normalized).casefold().lstrip("'")
    is_long_decimal = key.endswith("0") and re.fullmatch(r"\d{3,}\.\d+", key)
    return key.rstrip("0").rstrip(".") if is_long_decimal else key


def default_names(count: int) -> tuple[str, ...]:
    """Return c1, c2 and so on, for columns that have no names."""
    return tuple(f"c{number}" for number in range(1, count + 1))


def is_default_name(name: str) -> bool:
    return bool(re.fullmatch(r"c[1-9]\d*", name))


def unique_names(names: Sequence[object]) -> tuple[str, ...]:
    """Return distinct names. A blank one gets its default name, and a second x becomes x.2."""
    taken: dict[str, None] = {}  # a set that keeps its order
    for name, default in zip(names, default_names(len(names)), strict=True):
        stem = " ".join(str(name).split()) or default
        candidate = stem
        copy_number = 1
        while candidate in taken:
            copy_number += 1
            candidate = f"{stem}.{copy_number}"
        taken[candidate] = None
    return tuple(taken)


# Columns of cells


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def is_numeric(arrow_type: pa.DataType) -> bool:
    """Return whether a type casts to floats, as booleans and the type of all nulls also do."""
    return bool(
        pa.types.is_integer(arrow_type)
        or pa.types.is_floating(arrow_type)
        or pa.types.is_decimal(arrow_type)
        or pa.types.is_boolean(arrow_type)
        or pa.types.is_null(arrow_type)
    )


def as_text(cells: Cells) -> Cells:
    """Return cells of any type as text. Nulls stay null."""
    if is_text(cells):
        return cells
    if pa.types.is_duration(cells.type):  # Arrow would give a bare count of its unit
        return _as_python_text(cells)
    try:
        return pc.cast(cells, pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return _as_python_text(cells)


def _as_python_text(cells: Cells) -> Cells:
    texts = [None if value is None else str(value) for value in cells.to_pylist()]
    return pa.array(texts, pa.string())


def text_columns(records: Iterable[Sequence[str]]) -> tuple[Cells, ...]:
    """Transpose records of one length into columns of text."""
    return tuple(pa.array(cells, pa.string()) for cells in zip(*records, strict=True))


def chunks_of(cells: Cells) -> list[Cells]:
    """Return the contiguous arrays that make up a column."""
    return cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]


def concatenate(columns: Iterable[Cells]) -> Cells:
    """Join columns of one type, end to end, into one contiguous array."""
    return pa.concat_arrays([chunk for cells in columns for chunk in chunks_of(cells)])


def sample_of(cells: Cells) -> Cells:
    """Return up to 2,000 cells, in runs from all along the column."""
    if len(cells) <= _SAMPLE_RUNS * _SAMPLE_RUN_LENGTH:
        return cells
    starts = range(0, len(cells), len(cells) // _SAMPLE_RUNS + 1)
    return concatenate(cells.slice(start, _SAMPLE_RUN_LENGTH) for start in starts)


def parse_distinct(cells: Cells, parse: Callable[[Cells], Any]) -> Floats:
    """Return a value for each cell, with NaN for null. `parse` sees each distinct text once."""
    distinct = pc.unique(cells).drop_null()
    values = np.append(np.asarray(parse(distinct), dtype=np.float64), np.nan)
    codes = pc.fill_null(pc.index_in(cells, distinct), -1)  # -1 picks the NaN at the end
    return values[np.asarray(codes)]


def _take_cells(cells: Cells, rows: Positions) -> Cells:
    """Take a few rows by slicing, because Arrow's own `take` first joins all the chunks."""
    are_few = 0 < _CELLS_PER_SLICED_ROW * len(rows) < len(cells)
    if isinstance(cells, pa.ChunkedArray) and are_few:
        return concatenate(cells.slice(row, 1) for row in rows)
    return cells.take(rows)
