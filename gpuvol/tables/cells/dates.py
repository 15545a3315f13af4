"""Parse dates as people and spreadsheets write them, into days since 1970.

A month, a quarter or another period counts as its first day. pandas does the final parsing, once
we have rewritten whatever it would have to guess: periods, two-digit years, and the order of the
day and the month.
"""

import re
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Mask
from gpuvol.tables.cells.numbers import to_floats
from gpuvol.tables.table import Cells, parse_distinct

SEASONS = "seasons"  # the unit of a column in which 2011-12 is two years, and not a December
USUAL_FIRST_YEAR = 1950  # two-digit years run from here, unless the pool has shown otherwise

_LATEST_MIDDLE_YEAR = 2040  # the middle of a column's two-digit years is put no later than this
_TICKS_PER_DAY = {"s": 86400, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}  # by Arrow's unit
_FIRST_REAL_DAY = -719_000  # within the year 1, but after its placeholder 0001-01-01
_LAST_REAL_DAY = 2_932_000  # before the year 9999

# Pieces of the patterns below, all of which are matched in any letter case.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_TIME = r"(?P<time>[ t,]+\d{1,2}:\d\d.*)?$"  # an optional time of day, and the end of the cell
_DAY_AND_MONTH = rf"(?:[a-z]+,? )?(?:\d{{1,2}}\.?[- ]{_MONTH}|{_MONTH} \d{{1,2}})[-, ]+"

# 31/12/2024 or 12-31-24
_YEAR_LAST = rf"^(?P<left>\d{{1,2}})[-/.](?P<right>\d{{1,2}})[-/.](?P<year>\d{{4}}|\d\d){_TIME}"
# 2024-12-31 or 2024-12
_YEAR_FIRST = rf"^\d{{4}}([-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(0\d|1[0-2])$)"
# 31 Dec 2024 or Tuesday, December 31, 2024
_IN_WORDS = rf"^{_DAY_AND_MONTH}\d{{2,4}}{_TIME}"
# 31.12.24, 31 Dec 24, Dec-24, Q4 '24 or FY24
_SHORT_YEAR = (
    rf"^(?P<before>\d{{1,2}}[-/.]\d{{1,2}}[-/.]|{_DAY_AND_MONTH}|{_MONTH}(?:-| ?')"
    rf"|q[1-4][-/ ']+|[1-4]q|fy ?)(?P<year>\d\d){_TIME}"
)
_PERIODS = (
    rf"^(?P<name>{_MONTH})[-/, ]+{_YEAR}$",  # March 2024
    rf"^{_YEAR}[- ](?P<name>{_MONTH})$",  # 2024-Mar
    rf"^(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}$",  # 3/2024
    rf"^{_YEAR}[/m](?P<month>0?[1-9]|1[0-2])$",  # 2024M03
    rf"^(?:fy ?)?{_YEAR}[- ]?(?:q(?P<quarter>[1-4])|h(?P<half>[12])|w(?P<week>\d\d))$",  # 2024-Q1
    rf"^(?:q(?P<quarter>[1-4])|h(?P<half>[12]))[-/ ]*(?:fy ?)?{_YEAR}$",  # H1 2024
    rf"^(?P<quarter>[1-4])q[- ]?{_YEAR}$",  # 1Q2024
    rf"^fy ?{_YEAR}$",  # FY2024
    r"^(?P<start>\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$",  # 2024-03-04/2024-03-10
)
# 2018-19 or 2018/2019
_SEASON = re.compile(r"(?:fy ?)?(?P<start>(?:19|20)\d\d)[-/–](?P<end>\d\d|\d{4})", re.IGNORECASE)
_PLACEHOLDER = r"^(9999|0001|0000)[-/.]|[-/. ](9999|0001)\b"


def _any_of(*patterns: str) -> str:
    """Join patterns as alternatives, less the names of their groups, which may not repeat."""
    return re.sub(r"\?P<\w+>", "", "|".join(patterns))


_ANY_DATE = _any_of(_YEAR_LAST, _YEAR_FIRST, _IN_WORDS, *_PERIODS, _SHORT_YEAR)
_PERIOD_OR_SHORT_YEAR = _any_of(*_PERIODS, _SHORT_YEAR)


# Recognizing dates


def reads_as_date(cells: Cells) -> Cells:
    """Return which cells of text look like a date or a period, as Arrow booleans."""
    return _matches(cells, _ANY_DATE)


def all_seasons(texts: list[str]) -> bool:
    """Return whether the texts are seasons, such as 2018-19. One alone might be a month."""
    distinct = set(texts)
    return len(distinct) > 1 and all(_is_season(text) for text in distinct)


def is_placeholder(cells: Cells) -> Mask:
    """Return which cells are like a database's 9999-12-31 for "no end", or 0001-01-01 for unset."""
    if pa.types.is_temporal(cells.type):
        days = temporal_to_days(cells)
        return (days < _FIRST_REAL_DAY) | (days > _LAST_REAL_DAY)
    return np.asarray(pc.fill_null(_matches(cells, _PLACEHOLDER), False))


def _matches(cells: Cells, pattern: str) -> Cells:
    return pc.match_substring_regex(pc.utf8_trim_whitespace(cells), pattern, ignore_case=True)


def _is_season(text: str) -> bool:
    season = _SEASON.fullmatch(text.strip())
    if not season:
        return False
    return (int(season["start"]) + 1) % 100 == int(season["end"]) % 100


# Two-digit years


def short_years(cells: Cells) -> list[int]:
    """Return the distinct two-digit years in the cells, sorted."""
    texts = pc.unique(cells.filter(_matches(cells, _SHORT_YEAR))).to_pylist()
    matches = (re.match(_SHORT_YEAR, text.strip(), re.IGNORECASE) for text in texts)
    return sorted({int(match["year"]) for match in matches if match})


def first_year_for(years: list[int]) -> int:
    """Return the first of the hundred years in which to put these sorted two-digit years.

    The cut falls in their widest gap, so that neighbours stay neighbours. Of the centuries that
    are then possible, the latest is taken that leaves their middle no later than 2040.
    """
    gaps = np.diff([years[-1] - 100, *years])  # before each year, round a circle of 100
    widest_gap = int(gaps.max())
    earliest = years[gaps.argmax()]
    middle = earliest + (100 - widest_gap) / 2
    century = 100 * int((_LATEST_MIDDLE_YEAR - middle) // 100)
    return century + earliest - widest_gap // 2


def full_year(short_year: int, first_year: int) -> int:
    """Return the year that ends in these two digits, among the hundred from `first_year` on."""
    return first_year + (short_year - first_year) % 100


# Parsing


class OrderClue(NamedTuple):
    """What a column shows of whether its days or its months come first."""

    order: str = ""  # "dmy" or "mdy"
    ambiguous_cell: str = ""  # with no `order`, a cell that depends on it, such as 01/02/2024


def cells_that_show_order(cells: Cells) -> dict[str, str]:
    """Return a cell of text that can only be "dmy" and one that can only be "mdy", if there are."""
    distinct = pc.unique(cells).drop_null()
    examples: dict[str, str] = {}
    for text in distinct.filter(_matches(distinct, _YEAR_LAST)).to_pylist():
        match = re.match(_YEAR_LAST, text.strip(), re.IGNORECASE)
        # With two numbers above 12 a cell is no date, and shows nothing.
        if match and min(int(match["left"]), int(match["right"])) <= 12:
            order = _order_clue([match]).order
            if order:
                examples.setdefault(order, match[0])
    return examples


def temporal_to_days(cells: Cells) -> Floats:
    """Return Arrow's dates and timestamps as days since 1970, and its times as days."""
    if pa.types.is_date(cells.type):
        cells = pc.cast(cells, pa.timestamp("ms"))
    integer_type = pa.int32() if pa.types.is_time32(cells.type) else pa.int64()
    return to_floats(pc.cast(cells, integer_type)) / _TICKS_PER_DAY[cells.type.unit]


def parse(
    cells: Cells, choose_order: Callable[[OrderClue], str], first_year: int | None, unit: str
) -> Floats:
    """Return cells of text as days since 1970, with NaN where a cell is not a date.

    `choose_order` is told what the cells show, and returns "dmy" or "mdy". Two-digit years fall
    in the hundred years from `first_year`. If that is None, pandas picks their century.
    """
    if unit == SEASONS:
        return parse_distinct(cells, _parse_seasons)
    return parse_distinct(cells, lambda distinct: _parse_dates(distinct, choose_order, first_year))


def _parse_seasons(cells: Cells) -> Floats:
    seasons = (_SEASON.fullmatch(text.strip()) for text in cells.to_pylist())
    return _parse_with_pandas([f"{season['start']}-01-01" if season else "" for season in seasons])


def _parse_dates(
    cells: Cells, choose_order: Callable[[OrderClue], str], first_year: int | None
) -> Floats:
    """Rewrite each date so that pandas has nothing to guess, and parse it."""
    dates_only = pc.if_else(reads_as_date(cells), pc.utf8_trim_whitespace(cells), "")
    texts = dates_only.to_pylist()
    for i in np.flatnonzero(_matches(dates_only, _PERIOD_OR_SHORT_YEAR)).tolist():
        texts[i] = _period_to_first_day(_with_century(texts[i], first_year))

    matches = [re.match(_YEAR_LAST, text, re.IGNORECASE) for text in texts]
    order = choose_order(_order_clue([match for match in matches if match]))
    for i, match in enumerate(matches):
        if match:
            texts[i] = _with_month_first(match, order)
    return _parse_with_pandas(texts)


def _parse_with_pandas(texts: list[str]) -> Floats:
    import pandas as pd

    moments = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None)
    # In nanoseconds, which pandas may choose, the difference would overflow.
    return (moments.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _with_century(text: str, first_year: int | None) -> str:
    """Write a two-digit year in full. Any other text is left as it is."""
    if first_year is None:
        return text
    match = re.match(_SHORT_YEAR, text, re.IGNORECASE)
    if not match:
        return text
    before = match["before"].replace("'", " ")
    return f"{before}{full_year(int(match['year']), first_year)}{match['time'] or ''}"


def _period_to_first_day(text: str) -> str:
    """Return a period's first day as an ISO date. Any other text is left as it is."""
    for pattern in _PERIODS:
        match = re.match(pattern, text, re.IGNORECASE)
        if match:
            fields = {name: value.lower() for name, value in match.groupdict().items() if value}
            return _first_day(fields)
    return text


def _first_day(fields: dict[str, str]) -> str:
    """Return the ISO date on which a period begins, from the groups of its pattern."""
    if "start" in fields:
        return fields["start"]
    if "week" in fields:
        try:
            return date.fromisocalendar(int(fields["year"]), int(fields["week"]), 1).isoformat()
        except ValueError:  # that year has no such week
            return ""
    if "name" in fields:
        month = _MONTHS.index(fields["name"][:3]) + 1
    elif "quarter" in fields:
        month = 3 * (int(fields["quarter"]) - 1) + 1
    elif "half" in fields:
        month = 6 * (int(fields["half"]) - 1) + 1
    else:
        month = int(fields.get("month", 1))
    return f"{fields['year']}-{month:02}-01"


def _order_clue(matches: list[re.Match[str]]) -> OrderClue:
    """Return the order that more matches of `_YEAR_LAST` need, as no month is above 12."""
    n_day_first = sum(int(match["left"]) > 12 for match in matches)
    n_month_first = sum(int(match["right"]) > 12 for match in matches)
    if n_day_first != n_month_first:
        return OrderClue(order="dmy" if n_day_first > n_month_first else "mdy")
    for match in matches:
        if int(match["left"]) != int(match["right"]):
            return OrderClue(ambiguous_cell=match[0])
    return OrderClue()


def _with_month_first(match: re.Match[str], order: str) -> str:
    """Rewrite a match of `_YEAR_LAST` as month/day/year, or as "" if it has no such month."""
    if order == "dmy":
        day, month = match.group("left", "right")
    else:
        month, day = match.group("left", "right")
    if int(month) > 12:  # left to itself, pandas would swap it with the day
        return ""
    return f"{month}/{day}/{match['year']}{match['time'] or ''}"
