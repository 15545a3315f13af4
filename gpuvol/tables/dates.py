"""Dates as people and spreadsheets write them, turned into days since 1970."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.numbers import to_floats
from gpuvol.tables.table import Cells

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\\.?"
_TIME = r"([ t,]+\d{1,2}:\d\d.*)?$"
_YEAR_LAST = rf"^(\d{{1,2}})[-/.](\d{{1,2}})[-/.](\d{{4}}|\d\d){_TIME}"
_YEAR_FIRST = rf"^\d{{4}}([-/.]\d{{1,2}}[-/.]\d{{1,2}}{_TIME}|-(0\d|1[0-2])$)"
_IN_WORDS = rf"^([a-z]+,? )?(\d{{1,2}}\.?[- ]{_MONTH}|{_MONTH} \d{{1,2}})[-, ]+\d{{2,4}}{_TIME}"
_PER_DAY = {"s": 86400, "ms": 86400e3, "us": 86400e6, "ns": 86400e9}


def reads_as_date(cells: Cells) -> Cells:
    pattern = "|".join([_YEAR_LAST, _YEAR_FIRST, _IN_WORDS])
    return pc.match_substring_regex(pc.utf8_trim_whitespace(cells), pattern, ignore_case=True)


def typed_days(cells: Cells) -> Floats:
    if pa.types.is_date(cells.type):
        cells = pc.cast(cells, pa.timestamp("ms"))
    wide = pa.int32() if pa.types.is_time32(cells.type) else pa.int64()
    return to_floats(pc.cast(cells, wide)) / _PER_DAY[cells.type.unit]


def parse(cells: Cells, order: str | None, where: str) -> Floats:
    """NaN wherever a cell is not a date."""
    import pandas as pd

    cells = pc.if_else(reads_as_date(cells), pc.utf8_trim_whitespace(cells), None)
    distinct = pc.unique(cells).drop_null()
    texts = distinct.to_pylist()
    matches = [re.match(_YEAR_LAST, text, re.IGNORECASE) for text in texts]
    order = order or _order([match for match in matches if match], where)
    texts = [_month_first(m, order) if m else t for m, t in zip(matches, texts, strict=True)]
    moments = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    days = np.append((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1), np.nan)
    return days[np.asarray(pc.fill_null(pc.index_in(cells, distinct), -1))]


def _month_first(match: re.Match[str], order: str) -> str:
    month, day = (match[2], match[1]) if order == "dmy" else (match[1], match[2])
    # Left to itself, the parser would swap an impossible month with the day.
    return f"{month}/{day}/{match[3]}{match[4] or ''}" if int(month) <= 12 else ""


def _order(matches: list[re.Match[str]], where: str) -> str:
    day_first = sum(int(match[1]) > 12 for match in matches)
    month_first = sum(int(match[2]) > 12 for match in matches)
    doubtful = next((match[0] for match in matches if int(match[1]) != int(match[2])), None)
    if doubtful and day_first == month_first:
        raise ValueError(
            f"{doubtful!r} in {where} may have the day or the month first; "
            "settle it with --dates dmy or --dates mdy, or write dates as 2024-02-01"
        )
    return "dmy" if day_first > month_first else "mdy"
