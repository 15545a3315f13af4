"""Dates as people and spreadsheets write them, turned into days since 1970.

A month, a quarter or another period counts as its first day.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Mask
from gpuvol.tables.cells.numbers import to_floats
from gpuvol.tables.table import Cells, by_spelling

SEASONS = "seasons"  # the unit of a column in which 2011-12 is two years, and not a December
USUAL_FIRST_YEAR = 1950

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_TIME = r"([ t,]+\d{1,2}:\d\d.*)?$"
_DAY_AND_MONTH = rf"(?:[a-z]+,? )?(?:\d{{1,2}}\.?[- ]{_MONTH}|{_MONTH} \d{{1,2}})[-, ]+"
_YEAR_LAST = rf"^(\d{{1,2}})[-/.](\d{{1,2}})[-/.](\d{{4}}|\d\d){_TIME}"
_YEAR_FIRST = rf"^\d{{4}}([-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(0\d|1[0-2])$)"
_IN_WORDS = rf"^{_DAY_AND_MONTH}\d{{2,4}}{_TIME}"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_PERIODS = (
    rf"^(?P<name>{_MONTH})[-/, ]+{_YEAR}$",
    rf"^{_YEAR}[- ](?P<name>{_MONTH})$",
    rf"^(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}$",
    rf"^{_YEAR}[/m](?P<month>0?[1-9]|1[0-2])$",
    rf"^(?:fy ?)?{_YEAR}[- ]?(?:q(?P<quarter>[1-4])|h(?P<half>[12])|w(?P<week>\d\d))$",
    rf"^(?:q(?P<quarter>[1-4])|h(?P<half>[12]))[-/ ]*(?:fy ?)?{_YEAR}$",
    rf"^(?P<quarter>[1-4])q[- ]?{_YEAR}$",
    rf"^fy ?{_YEAR}$",
    r"^(?P<start>\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$",
)
_PERIOD = re.sub(r"\?P<\w+>", "", "|".join(_PERIODS))
_SHORT_YEAR = (
    rf"^(\d{{1,2}}[-/.]\d{{1,2}}[-/.]|{_DAY_AND_MONTH}|{_MONTH}(?:-| ?')|q[1-4][-/ ']+|[1-4]q|fy ?)"
    rf"(\d\d){_TIME}"
)
_SEASON = re.compile(r"(?:fy ?)?((?:19|20)\d\d)[-/–](\d\d|\d{4})", re.IGNORECASE)
_PLACEHOLDER = r"^(9999|0001|0000)[-/.]|[-/. ](9999|0001)\b"
_PER_DAY = {"s": 86400, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}
_REAL_DAYS = (-719_000, 2_932_000)  # after the year 1, and before 9999


def _matches(cells: Cells, pattern: str) -> Cells:
    return pc.match_substring_regex(pc.utf8_trim_whitespace(cells), pattern, ignore_case=True)


def reads_as_date(cells: Cells) -> Cells:
    return _matches(cells, "|".join([_YEAR_LAST, _YEAR_FIRST, _IN_WORDS, _PERIOD, _SHORT_YEAR]))


def are_seasons(texts: list[str]) -> bool:
    """Such as 2018-19 and 2019-20. One alone might be a month."""
    found = [_SEASON.fullmatch(text.strip()) for text in set(texts)]
    return len(found) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) % 100 for m in found)


def is_placeholder(cells: Cells) -> Mask:
    """Databases write 9999-12-31 for "no end", and 0001-01-01 for "not set"."""
    if pa.types.is_temporal(cells.type):
        days = typed_days(cells)
        return (days < _REAL_DAYS[0]) | (days > _REAL_DAYS[1])
    return np.asarray(pc.fill_null(_matches(cells, _PLACEHOLDER), False))


def short_years(cells: Cells) -> list[int]:
    """The distinct two-digit years, in order."""
    texts = pc.unique(cells.filter(_matches(cells, _SHORT_YEAR))).to_pylist()
    matches = (re.match(_SHORT_YEAR, text.strip(), re.IGNORECASE) for text in texts)
    return sorted({int(match[2]) for match in matches if match})


def first_year_for(years: list[int]) -> int:
    """Where the hundred years begin that these two-digit years are put in.

    The cut falls in their widest gap, so that neighbours stay neighbours. Of the centuries that
    are then possible, the latest is taken that leaves their middle before 2040.
    """
    gaps = np.diff([years[-1] - 100, *years])
    earliest, gap = years[gaps.argmax()], int(gaps.max())
    middle = earliest + (100 - gap) / 2
    return earliest + 100 * int((2040 - middle) // 100) - gap // 2


def full_year(year: int, first_year: int) -> int:
    return first_year + (year - first_year) % 100


def typed_days(cells: Cells) -> Floats:
    if pa.types.is_date(cells.type):
        cells = pc.cast(cells, pa.timestamp("ms"))
    wide = pa.int32() if pa.types.is_time32(cells.type) else pa.int64()
    return to_floats(pc.cast(cells, wide)) / _PER_DAY[cells.type.unit]


def parse(
    cells: Cells, order_of: Callable[[str, str], str], first_year: int | None, unit: str
) -> Floats:
    """NaN wherever a cell is not a date. With no `first_year`, pandas picks the century.

    `order_of` gets the order that the cells show, if any, and else a cell that depends on it.
    """

    def read(distinct: Cells) -> Floats:
        if unit == SEASONS:
            seasons = (_SEASON.fullmatch(text.strip()) for text in distinct.to_pylist())
            return _days([f"{season[1]}-01-01" if season else "" for season in seasons])
        texts = pc.if_else(reads_as_date(distinct), pc.utf8_trim_whitespace(distinct), "")
        spelled = texts.to_pylist()
        for place in np.flatnonzero(_matches(texts, f"{_PERIOD}|{_SHORT_YEAR}")):
            spelled[place] = _first_day(_with_century(spelled[place], first_year))
        matches = [re.match(_YEAR_LAST, text, re.IGNORECASE) for text in spelled]
        settled = order_of(*_clue([match for match in matches if match]))
        pairs = zip(matches, spelled, strict=True)
        return _days([_month_first(match, settled) if match else text for match, text in pairs])

    return by_spelling(cells, read)


def _days(texts: list[str]) -> Floats:
    import pandas as pd

    moments = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).tz_localize(None)
    # In nanoseconds, which pandas may choose, the difference would overflow.
    return (moments.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _with_century(text: str, first_year: int | None) -> str:
    if first_year is None or not (match := re.match(_SHORT_YEAR, text, re.IGNORECASE)):
        return text
    before = match[1].replace("'", " ")
    return f"{before}{full_year(int(match[2]), first_year)}{match[3] or ''}"


def _first_day(text: str) -> str:
    """Of a period. Any other text is left as it is."""
    matches = (re.match(pattern, text, re.IGNORECASE) for pattern in _PERIODS)
    if not (match := next(filter(None, matches), None)):
        return text
    parts = {name: value.lower() for name, value in match.groupdict().items() if value}
    if "start" in parts:
        return parts["start"]
    if "week" in parts:
        with suppress(ValueError):
            return date.fromisocalendar(int(parts["year"]), int(parts["week"]), 1).isoformat()
        return ""
    month = _MONTHS.index(parts["name"][:3]) + 1 if "name" in parts else int(parts.get("month", 1))
    month += 3 * (int(parts.get("quarter", 1)) - 1) + 6 * (int(parts.get("half", 1)) - 1)
    return f"{parts['year']}-{month:02}-01"


def _month_first(match: re.Match[str], order: str) -> str:
    month, day = (match[2], match[1]) if order == "dmy" else (match[1], match[2])
    # Left to itself, the parser would swap an impossible month with the day.
    return f"{month}/{day}/{match[3]}{match[4] or ''}" if int(month) <= 12 else ""


def _clue(matches: list[re.Match[str]]) -> tuple[str, str]:
    day_first = sum(int(match[1]) > 12 for match in matches)
    month_first = sum(int(match[2]) > 12 for match in matches)
    if day_first != month_first:
        return "dmy" if day_first > month_first else "mdy", ""
    return "", next((match[0] for match in matches if int(match[1]) != int(match[2])), "")
