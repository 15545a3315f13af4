"""Named columns of cells, before anything is decided about what they mean."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import pyarrow as pa

from gpuvol.runtime.arrays import Positions

Cells: TypeAlias = Any  # an Arrow array


@dataclass(frozen=True)
class Spelling:
    """How numbers, dates and blanks are written. None leaves it to be worked out."""

    decimal: str | None = None
    dates: str | None = None  # "dmy" or "mdy"
    blanks: tuple[str, ...] = ()
    binding: bool = True  # if not, `decimal` only settles what the cells leave open
    point_is_usual: bool = True  # whether 1.234, with no other clue, is a little over one

    @property
    def blank_numbers(self) -> list[float]:
        """Codes such as -999."""
        return [float(text) for text in self.blanks if re.fullmatch(r"[-+]?\d+\.?\d*", text)]


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    source: str  # for messages
    notes: tuple[str, ...] = ()  # what the reader skipped or assumed
    label: str | None = None  # a column that the format itself marks as the target

    def find(self, name: object) -> str | None:
        """The column of this name, in any letter case and spacing."""
        wanted = str(name)
        if wanted in self.names:
            return wanted
        return next((own for own in self.names if name_key(own) == name_key(wanted)), None)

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

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])

    def __getitem__(self, name: str) -> Cells:
        return self.columns[self.names.index(name)]

    def pieces(self) -> Iterator["Table"]:
        """The parts that it is read in, as for a large table."""
        yield self

    def take(self, rows: Positions) -> Self:
        columns = tuple(take(column, rows) for column in self.columns)
        return replace(self, columns=columns, taken_from=self.taken_from or self)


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
