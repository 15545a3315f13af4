"""Parse numbers as people and spreadsheets write them: 1,234.5, 1.234,5 €, (12) or 20%.

A *plain* number is one as a program writes it, which Arrow casts at once. Any other is first
tidied. The hard part is the decimal mark, since 1,234 fits either; `DecimalMarks` settles it.
"""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.flags import cures, flag
from gpuvol.tables.cells.blanks import is_usual_blank, without_usual_blanks
from gpuvol.tables.cells.bounds import without_signs
from gpuvol.tables.table import Cells, Table, chunks_of, is_text, sample_of

CURRENCIES = "$€£¥₹"
PLAIN_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"

# Applied in order, these leave a sign, digits, and the marks that depend on the locale.
_TIDYING_RULES = [
    ("[−–]", "-"),
    (rf"^([-+(]?) *[{CURRENCIES}] *| *[{CURRENCIES}](\)?)$", r"\1\2"),  # $5 or 5 €
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),  # 1 000 or 1'000
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),  # again, because neighbouring groups overlap
    (r"^\(([\d.,]+)\)$", r"-\1"),  # (5) is an accountant's -5
    (r"^([\d.,]+)-$", r"-\1"),  # and so is 5-
    (r"(\d) *%$", r"\1e-2"),  # 20% becomes 20e-2.
    (r"^true$", "1"),
    (r"^false$", "0"),
]


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return the pattern of a tidied number, from the patterns of its two marks."""
    # Inner groups may have two digits, as in India's 12,34,567.
    whole_part = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{2,3}})*{thousands}\d{{3}})"
    return rf"^[-+]?({whole_part}({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?$"


_PATTERN_BY_MARK = {
    ".": _number_pattern(decimal=r"\.", thousands=","),
    ",": _number_pattern(decimal=",", thousands=r"\."),
}
_SURELY_A_DECIMAL_POINT = re.compile(r"\.(?!\d{3}$)")


# Parsing


def to_floats(cells: Cells) -> Floats:
    """Cast cells to float64, with NaN for null. Text must hold plain numbers."""
    values = np.empty(len(cells))
    start = 0
    for chunk in chunks_of(cells):  # one at a time, so that each is in cache when it is copied
        floats = pc.cast(chunk, pa.float64(), safe=False)
        values[start : start + len(chunk)] = floats.to_numpy(zero_copy_only=False)
        start += len(chunk)
    return values


def parse_plain(cells: Cells) -> Floats | None:
    """Return the values if every cell is a plain number or null, and otherwise None."""
    try:
        return to_floats(cells)
    except pa.ArrowInvalid:
        return None


def parse_plain_or_blank(cells: Cells) -> Floats | None:
    """Return the values if every cell is a plain number or a usual blank, and otherwise None."""
    values = parse_plain(cells)
    if values is not None:
        return values
    return parse_plain(pc.if_else(is_usual_blank(cells), None, cells))


def parse(cells: Cells, decimal: str) -> Floats:
    """Return the values of text with this decimal mark, and NaN where a cell is not a number."""
    values = to_floats(_as_plain_or_null(pc.utf8_trim_whitespace(cells), decimal))
    unread = np.flatnonzero(np.isnan(values))  # tidying is slow, and most cells need none
    values[unread] = to_floats(_as_plain_or_null(_tidy(cells.take(unread)), decimal))
    return values


def is_plain_number(text: str) -> bool:
    return bool(re.fullmatch(PLAIN_NUMBER, text, re.ASCII))


def all_plain(cells: Cells) -> bool:
    """Return whether every cell is a plain, finite number."""
    values = parse_plain(cells)
    return values is not None and bool(np.isfinite(values).all())


def reads_as_number(cells: Cells) -> Cells:
    """Return which cells are numbers with either decimal mark, as Arrow booleans."""
    is_number = np.array(pc.fill_null(pc.match_substring_regex(cells, f"^{PLAIN_NUMBER}$"), False))
    others = np.flatnonzero(~is_number)  # tidying is slow, and most cells need none
    if others.size:
        tidied = _tidy(pc.fill_null(cells.take(others), ""))
        is_number[others] = pc.match_substring_regex(tidied, "|".join(_PATTERN_BY_MARK.values()))
    return pa.array(is_number)


def _tidy(cells: Cells) -> Cells:
    if all_plain(cells):
        return cells
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
    for pattern, replacement in _TIDYING_RULES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _as_plain_or_null(cells: Cells, decimal: str) -> Cells:
    """Rewrite tidy numbers that have this decimal mark as plain ones, and all else as null."""
    is_number = pc.match_substring_regex(cells, _PATTERN_BY_MARK[decimal])
    cells = pc.if_else(is_number, cells, None)
    if decimal == ".":
        return pc.replace_substring(cells, ",", "")
    cells = pc.replace_substring(cells, ".", "")
    return pc.replace_substring(cells, ",", ".")


# The decimal mark


class DecimalClue(NamedTuple):
    """What one column shows of its decimal mark. With neither field set, it shows no marks."""

    mark: str | None = None
    ambiguous_cell: str | None = None  # with no `mark`, a cell that depends on it, such as 1,234


def decimal_clue(cells: Cells) -> DecimalClue:
    """Return the mark with which more of a sample of the cells read as numbers, if either."""
    sample = sample_of(cells)
    if pc.all(pc.ascii_is_decimal(sample)).as_py():  # Counts and codes need no closer look.
        return DecimalClue()
    sample = without_usual_blanks(sample)
    if all_plain(sample):  # the usual case, which seldom needs the patterns below
        if any(_SURELY_A_DECIMAL_POINT.search(text) for text in sample[:20].to_pylist()):
            return DecimalClue(mark=".")
        if not pc.any(pc.match_substring(sample, ".")).as_py():
            return DecimalClue()
    else:
        sample = _tidy(without_signs(pc.utf8_slice_codeunits(sample, 0, 100)))

    marked = sample.filter(pc.match_substring_regex(sample, "[.,]"))
    fits_point = pc.match_substring_regex(marked, _PATTERN_BY_MARK["."])
    fits_comma = pc.match_substring_regex(marked, _PATTERN_BY_MARK[","])
    n_point = len(marked.filter(fits_point))
    n_comma = len(marked.filter(fits_comma))
    if n_point != n_comma:
        return DecimalClue(mark="." if n_point > n_comma else ",")
    ambiguous = marked.filter(pc.or_(fits_point, fits_comma))
    if len(ambiguous):
        return DecimalClue(ambiguous_cell=ambiguous[0].as_py())
    return DecimalClue()


def ambiguous_mark_error(cell: str, name: str, source: str) -> ValueError:
    advice = cures(
        f"settle it with {flag('--decimal point')} or {flag('--decimal comma')}",
        "convert the column to numbers",
    )
    return ValueError(
        f"{cell!r} in column {name!r} of {source} may have a decimal mark or a thousands mark; "
        f"{advice}"
    )


class DecimalMarks:
    """Settles the decimal mark of each column of a table.

    The evidence is, in order: the --decimal flag, the column's own cells, the mark that the column
    had in a model's pool (`pool_marks`), and the table's other columns.
    """

    def __init__(self, table: Table, pool_marks: Mapping[str, str] | None = None) -> None:
        self._table = table
        self._flag = table.spelling.decimal
        self._pool_marks = pool_marks or {}
        self._clues: dict[str, DecimalClue] = {}  # of the table's own columns
        self.remarks: dict[str, str] = {}  # by column, where the pool's mark decided a value

    @cached_property
    def marks_shown(self) -> set[str]:
        """Return the marks that some column of the table plainly has."""
        return {mark for mark in self._mark_by_column.values() if mark}

    @property
    def flag_binds(self) -> bool:
        """Return whether --decimal overrules the cells.

        It does not in a label file, nor if the table plainly has only the other mark. The flag is
        then taken to be meant for the label files, and not for the pool.
        """
        if not (self._flag and self._table.spelling.is_binding):
            return False
        return self._flag in self.marks_shown or not self.marks_shown

    def mark_for(self, name: str, cells: Cells) -> str:
        """Return the mark to parse a column with. Raise if it matters and nothing settles it."""
        if self._flag and self.flag_binds:
            return self._flag
        mark, ambiguous_cell = self._clue(name, cells)
        if mark:
            return mark
        saw_every_cell = len(cells) == len(sample_of(cells))
        if saw_every_cell and not ambiguous_cell:
            return "."  # either mark gives the same values
        if name in self._pool_marks and self._agrees_with_pool:
            return self._mark_from_pool(name, ambiguous_cell)
        return self._mark_from_table(name, ambiguous_cell)

    def mark_to_store(self, name: str, cells: Cells) -> str:
        """Return the mark that the flag or the cells support, or "" if it would be a mere guess."""
        if self._flag and self.flag_binds:
            return self._flag
        mark, ambiguous_cell = self._clue(name, cells)
        if mark:
            return mark
        if ambiguous_cell:
            return self.mark_for(name, cells)
        return self._only_mark_shown or ""

    def _clue(self, name: str, cells: Cells) -> DecimalClue:
        """Return the clue in some cells, and remember it if they are the whole column."""
        if cells is not self._table[name]:
            return decimal_clue(cells)
        if name not in self._clues:
            self._clues[name] = decimal_clue(cells)
        return self._clues[name]

    def _mark_from_pool(self, name: str, ambiguous_cell: str | None) -> str:
        """Return the column's mark in the pool, with a remark if a comma is involved."""
        mark = self._pool_marks[name]
        if ambiguous_cell and ("," in ambiguous_cell or mark == ","):
            value = parse(pa.array([ambiguous_cell]), mark)[0]
            self.remarks[name] = f"read {ambiguous_cell!r} as {value:.15g}, as in the pool"
        return mark

    def _mark_from_table(self, name: str, ambiguous_cell: str | None) -> str:
        """Return the mark of the other columns, or failing that the flag's or the usual one."""
        point_is_usual = self._table.spelling.point_is_usual
        others_mark = self._only_mark_shown
        # A spreadsheet that writes semicolons may leave our points as text, and add commas.
        has_comma = "," in (ambiguous_cell or "")
        may_mix_marks = others_mark == "." and has_comma and not point_is_usual
        if others_mark and not may_mix_marks:
            return others_mark
        if self._flag:
            return self._flag
        if not ambiguous_cell or ("." in ambiguous_cell and point_is_usual):
            return "."
        raise ambiguous_mark_error(ambiguous_cell, name, self._table.source)

    @cached_property
    def _mark_by_column(self) -> dict[str, str | None]:
        named_columns = zip(self._table.names, self._table.columns, strict=True)
        return {
            name: self._clue(name, cells).mark for name, cells in named_columns if is_text(cells)
        }

    @property
    def _only_mark_shown(self) -> str | None:
        return next(iter(self.marks_shown)) if len(self.marks_shown) == 1 else None

    @cached_property
    def _agrees_with_pool(self) -> bool:
        """Return whether no column shows another mark than it had in the pool."""
        return all(
            self._mark_by_column.get(name) in (None, mark)
            for name, mark in self._pool_marks.items()
        )


# Signs that only some cells of a column have


class MixedPercentages(NamedTuple):
    """Describes a column in which some numbers have a % sign and some do not."""

    example_row: int  # a cell of the rarer kind
    # 20% fits among 0.18 and 0.22. Among 18 and 22 it would be a hundred times too small.
    sizes_agree: bool


def find_mixed_percentages(cells: Cells, values: Floats) -> MixedPercentages | None:
    """Return None if all of a column's non-zero `values` have a % sign, or none of them has."""
    has_sign = np.asarray(pc.fill_null(pc.match_substring(cells, "%"), False))
    is_nonzero = np.isfinite(values) & (values != 0)
    with_sign = np.flatnonzero(has_sign & is_nonzero)
    without_sign = np.flatnonzero(~has_sign & is_nonzero)
    if not (with_sign.size and without_sign.size):
        return None
    ratio = np.median(np.abs(values[without_sign])) / np.median(np.abs(values[with_sign]))
    rarer = min(with_sign, without_sign, key=len)
    return MixedPercentages(example_row=int(rarer[0]), sizes_agree=bool(ratio < 10))
