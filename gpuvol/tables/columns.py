"""Decide what a column holds, and read it as numbers, dates or categories."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Mask, Positions, precision_of
from gpuvol.tables import dates, numbers
from gpuvol.tables.table import Cells, Table, is_text, sample_of

Kind: TypeAlias = Literal["number", "date", "category"]

BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "?", "-", "--", ".")
_BLANKS_AMONG_NUMBERS = ("none", "missing")  # among categories these may be real ones


@dataclass(frozen=True)
class Categories:
    levels: list[str]
    codes: Positions  # -1 for a blank


def plain(cells: Cells) -> Cells:
    """Text without its letter case, odd spaces and compatibility forms."""
    cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), r"[\s\x00]+", " ")
    return pc.utf8_lower(pc.utf8_trim_whitespace(cells))


def is_blank(cells: Cells, extra: tuple[str, ...] = ()) -> Mask:
    spellings = pa.array([*BLANKS, *(text.strip().lower() for text in extra)], cells.type)
    return np.asarray(pc.is_in(plain(pc.fill_null(cells, "")), spellings), dtype=bool)


def is_numeric(kind: pa.DataType) -> bool:
    tests = ("is_integer", "is_floating", "is_decimal", "is_boolean", "is_null")
    return any(getattr(pa.types, test)(kind) for test in tests)


def as_text(cells: Cells) -> Cells:
    if is_text(cells):
        return cells
    try:
        return pc.cast(cells, pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([None if v is None else str(v) for v in cells.to_pylist()], pa.string())


class Columns:
    def __init__(self, table: Table) -> None:
        self.table, self._whole = table, table.taken_from or table
        self._blanks = (*table.spelling.blanks, *_BLANKS_AMONG_NUMBERS)

    @cached_property
    def _decimal_marks(self) -> Callable[[str], str]:
        return numbers.decimal_marks(self._whole)

    def kind(self, name: str) -> Kind:
        """Text that is mostly numbers is numeric, so a stray cell cannot make it categorical."""
        cells = self._whole[name]
        if pa.types.is_temporal(cells.type):
            return "date"
        if not is_text(cells):
            return "number" if is_numeric(cells.type) else "category"
        if numbers.all_plain(sample_of(cells)):
            return "number"
        sample = sample_of(cells.filter(pc.not_equal(cells, "")))
        sample = sample.filter(~is_blank(sample, self._blanks))
        if 2 * len(sample.filter(numbers.reads_as_number(sample))) >= len(sample):
            return "number"
        n_dates = len(sample.filter(dates.reads_as_date(sample)))
        return "date" if 2 * n_dates >= len(sample) else "category"

    def precision(self, name: str) -> float:
        kind = self.table[name].type
        return (
            precision_of(np.dtype(f"f{kind.bit_width // 8}")) if pa.types.is_floating(kind) else 0.0
        )

    def is_void(self, name: str) -> bool:
        cells = as_text(self.table[name])
        return not numbers.all_plain(cells[:1]) and bool(is_blank(cells).all())

    def values(self, name: str, kind: Kind) -> Floats:
        """NaN for a blank, and for anything else that cannot be read."""
        cells = self.table[name]
        if pa.types.is_temporal(cells.type):
            return dates.typed_days(cells)
        if is_numeric(cells.type):
            values = numbers.to_floats(cells)
        elif kind == "date":
            values = dates.parse(as_text(cells), self.table.spelling.dates, self._place(name))
        else:
            mark = self._decimal_marks(name) if is_text(cells) else "."
            values = numbers.parse(as_text(cells), mark)
        if codes := self.table.spelling.blank_numbers:
            values = np.where(np.isin(values, codes), np.nan, values)
        return values

    def strict_values(self, name: str, kind: Kind, cure: str) -> Floats:
        """NaN for a blank. Anything else that cannot be read is an error."""
        values = self.values(name, kind)
        if not (unread := np.flatnonzero(~np.isfinite(values))).size:
            return values
        texts = as_text(self.table[name].take(unread))
        coded = np.isin(numbers.parse(texts, "."), self.table.spelling.blank_numbers)
        if (strays := np.flatnonzero(~is_blank(texts, self._blanks) & ~coded)).size:
            others = f" (and {len(strays) - 1:,} more)" if len(strays) > 1 else ""
            raise ValueError(
                f"{self._place(name)} should hold {kind}s, but data row {unread[strays[0]]} "
                f"(counting from 0) has {texts[strays[0]].as_py()[:60]!r}{others}; {cure}"
            )
        return np.where(np.isfinite(values), values, np.nan)

    def categories(self, name: str) -> Categories:
        """Levels are sorted, and named by their first spelling in the table."""
        cells = pc.fill_null(as_text(self.table[name]), "")
        spellings = pc.unique(cells)
        keys, blank = plain(spellings), is_blank(spellings, self.table.spelling.blanks)
        levels = pc.unique(keys.filter(~blank)).sort()
        code_of_spelling = np.asarray(pc.fill_null(pc.index_in(keys, levels), -1), dtype=np.int64)
        codes = code_of_spelling[np.asarray(pc.index_in(cells, spellings))]
        return Categories(spellings.take(pc.index_in(levels, keys)).to_pylist(), codes)

    def _place(self, name: str) -> str:
        return f"column {name!r} of {self.table.source}"
