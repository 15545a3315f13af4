"""Decide a column's *form*: what kind of values it holds, and how they are written.

A typed column's form follows from its Arrow type. For a column of text, each guess is one of the
`_RULES` at the end of this file, and the first that applies decides. If none does, the column
holds categories.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask
from gpuvol.runtime.flags import flag
from gpuvol.tables.cells import bounds, dates, numbers, quantities, times, vectors
from gpuvol.tables.cells.blanks import is_blank, without_usual_blanks
from gpuvol.tables.table import Cells, is_numeric, is_text, sample_of

Kind: TypeAlias = Literal["number", "quantity", "date", "time", "vector", "category"]

_MOST_DIGITS_IN_A_NUMBER = 19  # a float holds 15 exactly, but nanoseconds since 1970 have 19
_LEAST_SHARE_OF_DIGITS = 0.9  # of the cells in a column of codes
_LEAST_SHARE_OF_AMOUNTS = 0.9  # of the distinct cells beside bounds, for those to be limits
_MOST_GRADES = 10  # So few distinct numbers beside a word such as ND may be categories.
_DATES_TRIED = 50  # distinct cells are parsed, to see whether a column really has dates
_SHARE_OF_USUAL_WIDTH = 0.8  # lists are vectors if more than this share have one length


@dataclass(frozen=True)
class Form:
    """All that it takes to read a column, and to read another table's column in the same way."""

    kind: Kind
    unit: str = ""  # a quantity's unit, or `dates.SEASONS`, or `times.MINUTES_FIRST`
    first_year: int | None = None  # see `dates.first_year_for`
    width: int = 0  # the length of a vector; 0 if the lists have no usual length
    remark: str = ""  # what was guessed
    # What the pool showed. This holds where another table's cells leave the question open.
    decimal: str = ""  # "." or ","
    dates: str = ""  # "dmy" or "mdy"
    percent: bool | None = None  # It is None if only some cells have a % sign, or if unknown.
    symbols: tuple[str, ...] = ()  # see `quantities.symbols_in`


NUMBER = Form("number")
CATEGORY = Form("category")


class _TextColumn(NamedTuple):
    """A column of text, as the rules see it."""

    cells: Cells
    sample: Cells  # trimmed, and with no blanks
    blanks: tuple[str, ...]

    def mostly(self, fits: Cells | Mask) -> bool:
        """Return whether `fits`, which has a flag for each cell of the sample, holds for half."""
        return bool(2 * np.count_nonzero(np.asarray(fits)) >= len(self.sample))


def guess_form(cells: Cells, blanks: tuple[str, ...]) -> Form:
    """Return the form of a column. `blanks` are texts to pass over, beside the usual ones."""
    if not is_text(cells):
        return _form_from_type(cells)

    sample = sample_of(cells)
    if numbers.all_plain(sample):  # the usual case
        return _form_of_plain_numbers(_TextColumn(cells=cells, sample=sample, blanks=blanks))

    sample = without_usual_blanks(sample_of(cells.filter(pc.not_equal(cells, ""))))
    if numbers.all_plain(sample) and not any(map(numbers.is_plain_number, blanks)):
        return _form_of_plain_numbers(_TextColumn(cells=cells, sample=sample, blanks=blanks))
    column = _TextColumn(cells=cells, sample=_without_blanks(sample, blanks), blanks=blanks)
    if not len(column.sample):
        return NUMBER
    for rule in _RULES:
        form = rule(column)
        if form is not None:
            return form
    return CATEGORY


def _form_of_plain_numbers(column: _TextColumn) -> Form:
    """Ask only the two rules that can take plain numbers for something else."""
    return _try_bits(column) or _try_codes(column) or NUMBER


def _without_blanks(cells: Cells, blanks: tuple[str, ...]) -> Cells:
    return pc.utf8_trim_whitespace(cells.filter(~is_blank(cells, blanks)))


def _form_from_type(cells: Cells) -> Form:
    """Return the form of a column that is not text."""
    if pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        return Form("time")
    if pa.types.is_temporal(cells.type):
        return Form("date", first_year=dates.USUAL_FIRST_YEAR)
    if vectors.is_numeric_list(cells.type):
        return _vector_form(cells)
    return NUMBER if is_numeric(cells.type) else CATEGORY


def _vector_form(lists: Cells) -> Form:
    """Return the form of vectors with the lists' usual length, or with width 0 if they have none.

    A few lists of another length are mistakes. Many mean lists of tokens, tags or the like.
    """
    counts = np.bincount(vectors.lengths(lists), minlength=2)[1:]  # of the lengths from 1 on
    if counts.max() > _SHARE_OF_USUAL_WIDTH * counts.sum():
        return Form("vector", width=int(counts.argmax() + 1))
    return Form("vector", width=0)


# The rules. Each returns the column's form, or None to leave it to the next.


def _try_lists(column: _TextColumn) -> Form | None:
    if not column.mostly(vectors.reads_as_list(column.sample)):
        return None
    return _vector_form(vectors.as_lists(column.sample[:100]))


def _try_bits(column: _TextColumn) -> Form | None:
    if not vectors.all_bit_strings(column.sample):
        return None
    return Form("vector", width=len(column.sample[0].as_py()))


def _try_codes(column: _TextColumn) -> Form | None:
    """Take digits for categories if they have leading zeros, or are too long to be numbers."""
    digits = column.sample.filter(pc.ascii_is_decimal(column.sample))
    if not len(digits) or len(digits) < _LEAST_SHARE_OF_DIGITS * len(column.sample):
        return None
    lengths = pc.min_max(pc.binary_length(digits)).as_py()
    if lengths["min"] > _MOST_DIGITS_IN_A_NUMBER:
        return CATEGORY
    if lengths["max"] == 1:
        return None

    if lengths["min"] == lengths["max"]:
        # Among codes of one width the padded ones may be rare, so the whole column is searched.
        is_padded = _count_leading_zeros(column.cells) >= 1
    else:
        is_padded = _count_leading_zeros(digits) >= max(len(digits) / 10, 2)
    if not is_padded:
        return None
    remark = f"leading zeros, so read as codes; {flag('--numeric')} reads numbers"
    return Form("category", remark=remark)


def _count_leading_zeros(cells: Cells) -> int:
    return pc.sum(pc.match_substring_regex(cells, r"^\s*0\d+\s*$")).as_py()


def _try_bounds(column: _TextColumn) -> Form | None:
    """Accept numbers or quantities among any share of bounds, such as <0.4.

    The bands <18, 18-25 and >65 are categories, as are <=50K and >50K with nothing between them.
    """
    if not bounds.is_bound(column.sample).any():
        return None
    distinct = _without_blanks(sample_of(pc.unique(column.cells)), column.blanks)
    are_bounds = bounds.is_bound(distinct)
    others = distinct.filter(~are_bounds)
    if not len(others) or _is_amount(others).mean() < _LEAST_SHARE_OF_AMOUNTS:
        return None
    limits = pc.unique(bounds.with_limits(distinct, are_bounds))
    if len(limits) == 1:  # As numbers, 0 and >0 would be the same.
        return CATEGORY
    lacks_a_limit = "" in limits.to_pylist()
    if lacks_a_limit and len(others) <= _MOST_GRADES:
        return None
    sample = bounds.with_limits(column.sample, bounds.is_bound(column.sample))
    bare = _TextColumn(limits, _without_blanks(sample, column.blanks), column.blanks)
    return _try_numbers(bare) or _try_quantities(bare)


def _is_amount(cells: Cells) -> Mask:
    is_quantity = pc.is_valid(quantities.split(cells).numbers)
    return np.asarray(pc.or_(numbers.reads_as_number(cells), is_quantity))


def _try_numbers(column: _TextColumn) -> Form | None:
    """Accept mostly numbers, so that a stray cell is an error and cannot make categories."""
    is_number = np.asarray(numbers.reads_as_number(column.sample))
    if not column.mostly(is_number):
        return None
    if not is_number.all() and quantities.guess_unit(column.sample) == "":  # $500 beside $1.5M
        return Form("quantity")
    return NUMBER


def _try_seasons(column: _TextColumn) -> Form | None:
    if not dates.all_seasons(column.sample.to_pylist()):
        return None
    return Form("date", unit=dates.SEASONS, first_year=dates.USUAL_FIRST_YEAR)


def _try_dates(column: _TextColumn) -> Form | None:
    """Accept mostly dates, and choose the century of any two-digit years."""
    if not column.mostly(dates.reads_as_date(column.sample)):
        return None
    impossible_date = _example_if_dates_are_impossible(column.sample)
    if impossible_date:
        return Form("category", remark=f"read as text, because {impossible_date!r} is no date")
    if not dates.short_years(column.sample):
        return Form("date", first_year=dates.USUAL_FIRST_YEAR)
    short_years = dates.short_years(column.cells)
    first_year = dates.first_year_for(short_years)
    years = [dates.full_year(year, first_year) for year in short_years]
    remark = f"two-digit years, read as {min(years)} to {max(years)}; four digits would settle it"
    return Form("date", first_year=first_year, remark=remark)


def _example_if_dates_are_impossible(sample: Cells) -> str | None:
    """Return a cell such as 12-34-56, if most cells that look like dates are in no calendar.

    Among codes of that shape, a few are dates by chance.
    """
    distinct = pc.unique(sample.filter(dates.reads_as_date(sample)))
    step = len(distinct) // _DATES_TRIED + 1
    tried = distinct.take(np.arange(0, len(distinct), step))

    def is_date_in(order: str) -> Mask:
        return np.isfinite(dates.parse(tried, lambda _: order, dates.USUAL_FIRST_YEAR, ""))

    is_date = is_date_in("dmy") | is_date_in("mdy") | dates.is_placeholder(tried)
    if 2 * np.count_nonzero(is_date) >= len(tried):
        return None
    return str(tried.filter(~is_date)[0].as_py())


def _try_quantities(column: _TextColumn) -> Form | None:
    """Accept numbers whose units all convert to the commonest one."""
    unit = quantities.guess_unit(column.sample)
    if unit is None:
        return None

    def is_convertible(cells: Cells) -> Mask:
        cell_units = quantities.split(cells).units
        return np.isfinite([quantities.conversion_factor(other, unit) for other in cell_units])

    if not is_convertible(column.sample).all() and _is_time(column.sample).all():
        return None  # 45 min beside 1h 30m
    sample_units = quantities.split(column.sample).units
    other_units = sorted({other or "no unit" for other in sample_units if other != unit})
    remark = ""
    if unit and other_units:
        remark = f"cells with {', '.join(other_units)} were read in {unit}"
    return _accept_if_all_fit(column, Form("quantity", unit=unit, remark=remark), is_convertible)


def _try_times(column: _TextColumn) -> Form | None:
    unit = times.guess_unit(column.sample.to_pylist())
    remark = "1:30 is read as minutes and seconds" if unit == times.MINUTES_FIRST else ""
    return _accept_if_all_fit(column, Form("time", unit=unit, remark=remark), _is_time)


def _is_time(cells: Cells) -> Mask:
    return np.isfinite([times.to_days(text) for text in cells.to_pylist()])


def _accept_if_all_fit(
    column: _TextColumn, form: Form, fits: Callable[[Cells], Mask]
) -> Form | None:
    """Return `form` if all cells fit it, categories if only most do, and otherwise None.

    "1 bed", "2 bed" and "studio" are categories, so a cell that does not fit is no error.
    """
    if not column.mostly(fits(column.sample)):
        return None
    distinct = _without_blanks(pc.unique(column.cells), column.blanks)
    misfits = distinct.filter(~fits(distinct))
    if not len(misfits):
        return form
    remark = f"not read as a {form.kind}, because of {misfits[0].as_py()[:40]!r}"
    return Form("category", remark=remark)


_RULES = (
    _try_lists,
    _try_bits,
    _try_codes,
    _try_bounds,
    _try_numbers,
    _try_seasons,
    _try_dates,
    _try_quantities,
    _try_times,
)
