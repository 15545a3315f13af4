"""Decide what a column holds. Each guess is one rule, and the first that applies decides."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask
from gpuvol.tables.cells import dates, numbers, quantities, times, vectors
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.table import Cells, is_numeric, is_text, sample_of

Kind: TypeAlias = Literal["number", "quantity", "date", "time", "vector", "category"]

_MOST_EXACT_DIGITS = 15


@dataclass(frozen=True)
class Form:
    """All that it takes to read another table's column in the same way."""

    kind: Kind
    unit: str = ""
    first_year: int | None = None  # see `dates.first_year_for`
    width: int = 0  # of a vector; 0 if they have no usual one
    remark: str = ""  # what was guessed. "{numeric}" stands for that option's name
    # The pool's answers, which hold where another table's cells leave the question open.
    decimal: str = ""
    dates: str = ""
    percent: bool | None = None  # whether its cells have a % sign; None if only some do


NUMBER, CATEGORY = Form("number"), Form("category")


def verbatim(text: str) -> str:
    """For a cell that is quoted in a remark, where braces would stand for an option."""
    return text.replace("{", "{{").replace("}", "}}")


class _Text(NamedTuple):
    cells: Cells
    sample: Cells  # trimmed, and with no blanks
    blanks: tuple[str, ...]

    def mostly(self, fits: Cells | Mask) -> bool:
        return bool(2 * np.count_nonzero(np.asarray(fits)) >= len(self.sample))

    def distinct(self) -> Cells:
        return _filled(pc.unique(self.cells), self.blanks)


def form_of(cells: Cells, blanks: tuple[str, ...]) -> Form:
    if not is_text(cells):
        return _typed(cells)
    sample = sample_of(cells)
    if numbers.all_plain(sample):
        text = _Text(cells, sample, blanks)
        return _bits(text) or _codes(text) or NUMBER
    text = _Text(cells, _filled(sample_of(cells.filter(pc.not_equal(cells, ""))), blanks), blanks)
    if not len(text.sample):
        return NUMBER
    return next(filter(None, (rule(text) for rule in _RULES)), CATEGORY)


def _filled(cells: Cells, blanks: tuple[str, ...]) -> Cells:
    return pc.utf8_trim_whitespace(cells.filter(~is_blank(cells, blanks)))


def _typed(cells: Cells) -> Form:
    if pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        return Form("time")
    if pa.types.is_temporal(cells.type):
        return Form("date", first_year=dates.USUAL_FIRST_YEAR)
    if vectors.is_list(cells.type):
        return _vectors(cells)
    return NUMBER if is_numeric(cells.type) else CATEGORY


def _vectors(lists: Cells) -> Form:
    """A few of another length are mistakes. Many mean lists of tokens, tags or the like."""
    counts = np.bincount(vectors.lengths(lists), minlength=2)[1:]
    return Form("vector", width=int(counts.argmax() + 1) * bool(counts.max() > 0.8 * counts.sum()))


def _lists(text: _Text) -> Form | None:
    if not text.mostly(vectors.reads_as_list(text.sample)):
        return None
    return _vectors(vectors.as_lists(text.sample[:100]))


def _bits(text: _Text) -> Form | None:
    if not vectors.are_bits(text.sample):
        return None
    return Form("vector", width=len(text.sample[0].as_py()))


def _codes(text: _Text) -> Form | None:
    """Digits that no quantity is written with: zeros in front, or more than a float can hold."""
    digits = text.sample.filter(pc.ascii_is_decimal(text.sample))
    if len(digits) < 0.9 * len(text.sample) or not len(digits):
        return None
    shortest, longest = pc.min_max(pc.binary_length(digits)).as_py().values()
    if shortest > _MOST_EXACT_DIGITS + 4:  # nanoseconds since 1970 have 19
        return CATEGORY
    same_width = shortest == longest > 1
    # Among codes of one width the padded ones may be rare, so all are looked at.
    padded = pc.sum(pc.match_substring_regex(text.cells if same_width else digits, r"^\s*0\d+\s*$"))
    if padded.as_py() < (1 if same_width else max(len(digits) / 10, 2)):
        return None
    return replace(CATEGORY, remark="leading zeros, so read as codes; {numeric} reads numbers")


def _numbers(text: _Text) -> Form | None:
    """Mostly numbers is enough, so that a stray cell is an error and cannot make categories."""
    fits = np.asarray(numbers.reads_as_number(text.sample))
    if not text.mostly(fits):
        return None
    is_amounts = not fits.all() and quantities.unit_of(text.sample) == ""  # $500 and $1.5M
    return Form("quantity") if is_amounts else NUMBER


def _seasons(text: _Text) -> Form | None:
    if not dates.are_seasons(text.sample.to_pylist()):
        return None
    return Form("date", dates.SEASONS, dates.USUAL_FIRST_YEAR)


def _dates(text: _Text) -> Form | None:
    if not text.mostly(dates.reads_as_date(text.sample)):
        return None
    if not dates.short_years(text.sample):
        return Form("date", first_year=dates.USUAL_FIRST_YEAR)
    first_year = dates.first_year_for(years := dates.short_years(text.cells))
    full = [dates.full_year(year, first_year) for year in years]
    remark = f"two-digit years, read as {min(full)} to {max(full)}; four digits would settle it"
    return Form("date", first_year=first_year, remark=remark)


def _quantities(text: _Text) -> Form | None:
    if (unit := quantities.unit_of(text.sample)) is None:
        return None

    def fits(cells: Cells) -> Mask:
        return np.isfinite([quantities.size_in(own, unit) for own in quantities.split(cells)[1]])

    if not fits(text.sample).all() and _are_times(text.sample).all():
        return None  # 45 min beside 1h 30m
    others = sorted({own or "no unit" for own in quantities.split(text.sample)[1] if own != unit})
    remark = f"cells with {', '.join(others)} were read in {unit}" if unit and others else ""
    return _if_all_fit(text, Form("quantity", unit, remark=remark), fits)


def _are_times(cells: Cells) -> Mask:
    return np.isfinite([times.days(own, "") for own in cells.to_pylist()])


def _times(text: _Text) -> Form | None:
    unit = times.unit_of(text.sample.to_pylist())
    remark = "1:30 is read as minutes and seconds" if unit else ""
    return _if_all_fit(text, Form("time", unit, remark=remark), _are_times)


def _if_all_fit(text: _Text, form: Form, fits: Callable[[Cells], Mask]) -> Form | None:
    """`1 bed`, `2 bed` and `studio` are categories, so one cell that does not fit is no error."""
    if not text.mostly(fits(text.sample)):
        return None
    distinct = text.distinct()
    if not len(strays := distinct.filter(~fits(distinct))):
        return form
    remark = f"not read as a {form.kind}, because of {strays[0].as_py()[:40]!r}"
    return replace(CATEGORY, remark=verbatim(remark))


_RULES = (_lists, _bits, _codes, _numbers, _seasons, _dates, _quantities, _times)
