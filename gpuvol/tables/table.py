"""Named columns of cells, before anything is decided about what they mean."""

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

Cells: TypeAlias = Any  # an Arrow array


@dataclass(frozen=True)
class Spelling:
    """How numbers, dates and blanks are written. None leaves it to be worked out."""

    decimal: str | None = None
    dates: str | None = None  # "dmy" or "mdy"
    blanks: tuple[str, ...] = ()
    binding: bool = True  # if not, `decimal` only settles what a column's cells leave open
    point_is_usual: bool = True  # whether 1.234, with no other clue, is a little over one

    @property
    def blank_numbers(self) -> list[float]:
        """Codes such as -999."""
        return [float(text) for text in self.blanks if re.fullmatch(r"[-+]?\d+\.?\d*", text)]


@dataclass(frozen=True)
class Earlier:
    """How label files of format version 1 name and number a pool that was misread then."""

    names: tuple[str, ...]
    n_rows: int
    runs: tuple[tuple[int, int, int], ...]  # of rows: the first then, the first now, and how many

    def rows_now(self, rows: Positions) -> Positions:
        """-1 for what was counted as a row and is none."""
        now = np.full(len(rows), -1)
        for then, first, count in self.runs:
            within = (then <= rows) & (rows < then + count)
            now[within] = rows[within] - then + first
        return now


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    source: str  # for messages
    notes: tuple[str, ...] = ()  # what the reader skipped or assumed
    label: str | None = None  # a column that the format itself marks as the target
    row_names: str | None = None  # one that it marks as no feature
    earlier: Earlier | None = None

    def find(self, name: object) -> str | None:
        """The column of this name, in any letter case and spacing."""
        wanted = str(name)
        if wanted in self._places:
            return wanted
        if (found := self._by_key.get(name_key(wanted))) is not None:
            return found
        if self.earlier and wanted in self.earlier.names and is_default_name(wanted):
            return self.names[self.earlier.names.index(wanted)]
        return None

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {name_key(name): name for name in reversed(self.names)}

    def require(self, name: object) -> str:
        if (found := self.find(name)) is not None:
            return found
        listed = ", ".join(self.names[:30]) + (", ..." if len(self.names) > 30 else "")
        close = self.near(str(name))
        cure = f"did you mean {close!r}?" if close else f"its columns are {listed}"
        raise ValueError(f"{self.source} has no column {name!r}; {cure}")

    def near(self, name: str) -> str | None:
        return next(iter(difflib.get_close_matches(name, self.names, n=1, cutoff=0.8)), None)


@dataclass(frozen=True, kw_only=True)
class Table(Header):
    columns: tuple[Cells, ...]
    spelling: Spelling = field(default_factory=Spelling)
    taken_from: "Table | None" = None  # a few rows show too little of how their columns are written
    lines: Positions | None = None  # where a spreadsheet shows each row, counting from 1
    start: int = 0  # the first row's position, if this is a part of a large table

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, name: str) -> Cells:
        return self.columns[self._places[name]]

    def pieces(self) -> Iterator["Table"]:
        """The parts that it is read in, as for a large table."""
        yield self

    def take(self, rows: Positions) -> Self:
        columns = tuple(take(column, rows) for column in self.columns)
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, columns=columns, taken_from=self.taken_from or self, lines=lines)

    def place_of(self, row: int) -> str:
        line = "" if self.lines is None else f"line {self.lines[row]}, "
        return f"{line}data row {self.start + row} (counting from 0)"


def take(cells: Cells, rows: Positions) -> Cells:
    """Arrow's own take first joins all of a column's chunks."""
    if not isinstance(cells, pa.ChunkedArray) or not 0 < 2000 * len(rows) < len(cells):
        return cells.take(rows)
    return pa.concat_arrays([chunk for row in rows for chunk in cells.slice(row, 1).chunks])


def sample_of(cells: Cells) -> Cells:
    """Up to 2,000 cells, in runs from all along the column."""
    if len(cells) <= 2000:
        return cells
    runs = [cells.slice(start, 100) for start in range(0, len(cells), len(cells) // 20 + 1)]
    return pa.concat_arrays([chunk for run in runs for chunk in getattr(run, "chunks", [run])])


def name_key(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold().lstrip("'")


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"c{place}" for place in range(1, count + 1))


def is_default_name(name: str) -> bool:
    return bool(re.fullmatch(r"c[1-9]\d*", name))


def unique_names(names: Sequence[object]) -> tuple[str, ...]:
    """A blank name becomes c1, c2 and so on by its place, and a repeated one gets a number."""
    result: dict[str, None] = {}
    for name, default in zip(names, default_names(len(names)), strict=True):
        stem = own = " ".join(str(name).split()) or default
        copy = 1
        while own in result:
            copy += 1
            own = f"{stem}.{copy}"
        result[own] = None
    return tuple(result)


def text_columns(records: Iterable[Sequence[str]]) -> tuple[Cells, ...]:
    return tuple(pa.array(cells, pa.string()) for cells in zip(*records, strict=True))


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def as_text(cells: Cells) -> Cells:
    if is_text(cells):
        return cells
    try:
        if pa.types.is_duration(cells.type):  # Arrow would give a bare count of its unit
            raise pa.ArrowNotImplementedError
        return pc.cast(cells, pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())


def by_spelling(cells: Cells, read: Callable[[Cells], Any]) -> Floats:
    """Read each distinct text once. NaN for null."""
    distinct = pc.unique(cells).drop_null()
    values = np.append(np.asarray(read(distinct), dtype=np.float64), np.nan)
    return values[np.asarray(pc.fill_null(pc.index_in(cells, distinct), -1))]


def is_numeric(kind: pa.DataType) -> bool:
    tests = ("is_integer", "is_floating", "is_decimal", "is_boolean", "is_null")
    return any(getattr(pa.types, test)(kind) for test in tests)
