"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.table import Cells, Table, is_text, sample_of

CURRENCIES = "$€£¥₹"
PLAIN_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"

# Applied in order, they leave a sign, digits, and the marks that depend on the locale.
_TIDYING = [
    ("[−–]", "-"),
    (rf"^([-+(]?) *[{CURRENCIES}] *| *[{CURRENCIES}](\)?)$", r"\1\2"),
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),  # again, because neighbouring groups overlap
    (r"^\(([\d.,]+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"(\d) *%$", r"\1e-2"),
    (r"^true$", "1"),
    (r"^false$", "0"),
]


def _pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    return rf"^[-+]?({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


_SURELY_A_POINT = re.compile(r"\.(?!\d{3}$)")
_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def is_plain_number(text: str) -> bool:
    return bool(re.fullmatch(PLAIN_NUMBER, text, re.ASCII))


def all_plain(cells: Cells) -> bool:
    values = plain_values(cells)
    return values is not None and bool(np.isfinite(values).all())


def tidied(cells: Cells) -> Cells:
    if all_plain(cells):
        return cells
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
    for pattern, replacement in _TIDYING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def reads_as_number(cells: Cells) -> Cells:
    """With either decimal mark."""
    return pc.match_substring_regex(tidied(cells), "|".join(_PATTERNS.values()))


def to_floats(cells: Cells) -> Floats:
    """From a numeric Arrow array, with NaN for null."""
    values, first = np.empty(len(cells)), 0
    for chunk in getattr(cells, "chunks", [cells]):  # each is still in cache when it is copied
        floats = pc.cast(chunk, pa.float64(), safe=False)
        values[first : first + len(chunk)] = floats.to_numpy(zero_copy_only=False)
        first += len(chunk)
    return values


def plain_values(cells: Cells) -> Floats | None:
    """The quick way, if every cell is written as a program would write it."""
    try:
        return to_floats(cells)
    except pa.ArrowInvalid:
        return None


def parse(cells: Cells, decimal: str) -> Floats:
    """NaN wherever a cell is not a number."""
    numbers = _where_valid(pc.utf8_trim_whitespace(cells), decimal)
    values = to_floats(numbers)
    odd = np.flatnonzero(np.isnan(values))  # tidying is slow, and most cells need none
    values[odd] = to_floats(_where_valid(tidied(cells.take(odd)), decimal))
    return values


def _where_valid(cells: Cells, decimal: str) -> Cells:
    valid = pc.if_else(pc.match_substring_regex(cells, _PATTERNS[decimal]), cells, None)
    valid = pc.replace_substring(valid, "," if decimal == "." else ".", "")
    return valid if decimal == "." else pc.replace_substring(valid, ",", ".")


class Clue(NamedTuple):
    mark: str | None  # the decimal mark that the cells show
    doubtful: str | None  # failing that, a cell whose value depends on it, such as 1,234 or 1.234


def clue_in(cells: Cells) -> Clue:
    start = filter(None, cells[:20].to_pylist())
    if any(map(_SURELY_A_POINT.search, start)) and all_plain(sample_of(cells)):  # the usual case
        return Clue(".", None)
    sample = tidied(pc.utf8_slice_codeunits(sample_of(cells), 0, 100))
    marked = sample.filter(pc.match_substring_regex(sample, "[.,]"))
    point, comma = (pc.match_substring_regex(marked, _PATTERNS[mark]) for mark in ".,")
    n_point, n_comma = (len(marked.filter(fits)) for fits in (point, comma))
    if n_point != n_comma:
        return Clue("." if n_point > n_comma else ",", None)
    return Clue(None, next(iter(marked.filter(pc.or_(point, comma))[:1].to_pylist()), None))


def unsettled(doubtful: str, name: str, source: str) -> ValueError:
    return ValueError(
        f"{doubtful!r} in column {name!r} of {source} may have a decimal mark or a "
        "thousands mark; settle it with --decimal point or --decimal comma"
    )


class DecimalMarks:
    """A column's own cells give its decimal mark if they can, and then the other columns'."""

    def __init__(self, table: Table, in_pool: Mapping[str, str] | None = None) -> None:
        """A model knows the mark that each column had `in_pool`."""
        self._table, self._spelling, self._in_pool = table, table.spelling, in_pool or {}
        self.remarks: dict[str, str] = {}

    @cached_property
    def _clues(self) -> dict[str, str | None]:
        pairs = zip(self._table.names, self._table.columns, strict=True)
        return {name: clue_in(cells).mark for name, cells in pairs if is_text(cells)}

    @cached_property
    def shown(self) -> set[str]:
        return set(filter(None, self._clues.values()))

    @cached_property
    def _is_like_the_pool(self) -> bool:
        return all(self._clues.get(name) in (None, own) for name, own in self._in_pool.items())

    def settled(self, name: str, cells: Cells) -> str:
        """The mark that the user or the cells have given, and not one that was assumed."""
        if self._spelling.decimal and self.flag_binds:
            return self._spelling.decimal
        mark, doubtful = clue_in(cells)
        if mark or doubtful:
            return mark or self.of(name, cells)
        return next(iter(self.shown)) if len(self.shown) == 1 else ""

    @property
    def flag_binds(self) -> bool:
        """Not if the whole table plainly has the other mark: the flag is then for a label file."""
        given = self._spelling.decimal
        return bool(given and self._spelling.binding and (given in self.shown or not self.shown))

    def of(self, name: str, cells: Cells) -> str:
        given, point_is_usual = self._spelling.decimal, self._spelling.point_is_usual
        if given and self.flag_binds:
            return given
        mark, doubtful = clue_in(cells)
        if mark or (not doubtful and len(cells) == len(sample_of(cells))):
            return mark or "."
        if name in self._in_pool and self._is_like_the_pool:
            if doubtful and "," in doubtful + self._in_pool[name]:
                value = parse(pa.array([doubtful]), self._in_pool[name])[0]
                self.remarks[name] = f"read {doubtful!r} as {value:.15g}, as in the pool"
            return self._in_pool[name]
        # A spreadsheet that writes semicolons may leave our points as text, and add commas.
        mixed = not point_is_usual and self.shown == {"."} and "," in (doubtful or "")
        if len(self.shown) == 1 and not mixed:
            return next(iter(self.shown))
        if not doubtful or given or ("." in doubtful and point_is_usual):
            return given or "."
        raise unsettled(doubtful, name, self._table.source)


def odd_percentage(cells: Cells, values: Floats) -> tuple[int, bool] | None:
    """In a column with and without %, a cell of the rarer kind, and whether its value fits in.

    20% fits among 0.18 and 0.22. Among 18 and 22 it would be a hundred times too small.
    """
    marked = np.asarray(pc.fill_null(pc.match_substring(cells, "%"), False))
    telling = np.isfinite(values) & (values != 0)
    with_sign, without = np.flatnonzero(marked & telling), np.flatnonzero(~marked & telling)
    if not (with_sign.size and without.size):
        return None
    gap = np.median(np.abs(values[without])) / np.median(np.abs(values[with_sign]))
    return int(min(with_sign, without, key=len)[0]), bool(gap < 10)


def currencies(cells: Cells) -> list[str]:
    marked = cells.filter(pc.match_substring_regex(cells, f"[{CURRENCIES}]"))
    return [sign for sign in CURRENCIES if pc.any(pc.match_substring(marked, sign)).as_py()]
