"""Parse times of day and durations into days, as a spreadsheet counts them: 12:00 is 0.5."""

import re
from math import nan

MINUTES_FIRST = "m:ss"  # the unit of a column in which 1:30 is a minute and a half

_SECONDS_PER_DAY = 86400
# A pattern for the names of each unit, and its length in days.
_DAYS_PER_UNIT = {
    "years?|yrs?|y": 365.25,
    "months?|mos?": 365.25 / 12,
    "weeks?|wks?|w": 7,
    "days?|d": 1,
    "hours?|hrs?|h": 1 / 24,
    "ms": 1 / 86400e3,
    "minutes?|mins?|m": 1 / 1440,
    "seconds?|secs?|s": 1 / 86400,
}
# "2 hours and ", "1.5d"
_TERM = re.compile(
    rf"(?P<amount>\d+(?:[.,]\d+)?) ?(?P<unit>{'|'.join(_DAYS_PER_UNIT)})(?![a-z])[ ,]*(?:and )?"
)
# "1:30", "1:02:03.4"
_CLOCK = re.compile(
    r"\+?(?P<first>\d+):(?P<middle>[0-5]\d)(?::(?P<last>[0-5]\d))?(?P<fraction>[.,]\d+)?"
)
# "9 pm", "11:30 a.m."
_TWELVE_HOUR_CLOCK = re.compile(
    r"(?P<hour>1[0-2]|0?[1-9])(?P<rest>(?::[0-5]\d){0,2}) ?(?P<half>[ap])\.?m\.?"
)
# "P1DT2H", in lower case
_ISO_DURATION = re.compile(r"p(?P<days>(?:\d+[ywd])*)(?:t(?P<time>(?:[\d.]+[hms])+))?")


def guess_unit(texts: list[str]) -> str:
    """Return `MINUTES_FIRST` if the texts look like race times, and "" otherwise.

    Race times drop their hours: 59:30 stands beside 1:02:03, or 1:23.4 has a fraction.
    """
    matches = [_CLOCK.fullmatch(text.strip()) for text in texts]
    clocks = [match for match in matches if match]
    if any(clock["fraction"] and not clock["last"] for clock in clocks):
        return MINUTES_FIRST

    # The first fields of the clocks with two fields, and of those with three.
    hours_or_minutes = [int(clock["first"]) for clock in clocks if not clock["last"]]
    hours = [int(clock["first"]) for clock in clocks if clock["last"]]
    if not (hours_or_minutes and hours):
        return ""
    too_large_for_hours = max(hours_or_minutes) > 24 > max(hours)
    all_above_the_hours = max(hours) < 6 and min(hours_or_minutes) > max(hours)
    return MINUTES_FIRST if too_large_for_hours or all_above_the_hours else ""


def to_days(text: str, unit: str = "") -> float:
    """Return a time of day or a duration in days, or NaN if the text is neither.

    `unit` is `MINUTES_FIRST`, or "" if 1:30 is an hour and a half. The result is always in days.
    """
    text = text.strip().lower().replace("\u202f", " ")
    twelve_hour_clock = _TWELVE_HOUR_CLOCK.fullmatch(text)
    if twelve_hour_clock:
        return to_days(_as_24_hour_clock(twelve_hour_clock))
    iso_duration = _ISO_DURATION.fullmatch(text)
    if iso_duration:
        text = iso_duration["days"] + (iso_duration["time"] or "")
    sign = -1 if text.startswith("-") else 1
    text = text.removeprefix("-")
    text = re.sub(r"(\dh ?[0-5]\d)$", r"\1m", text)  # 1h30 means 1h30m

    # What is left is some terms such as "2 days", or a clock, or terms and then a clock.
    term_days, terms_end = _sum_leading_terms(text)
    has_terms = terms_end > 0
    if has_terms and terms_end == len(text):
        return sign * term_days
    clock = _CLOCK.fullmatch(text, terms_end)
    if not clock:
        return nan
    if has_terms:  # Python and pandas write minus an hour as "-1 days +23:00:00"
        return sign * term_days + _clock_to_days(clock, unit)
    return sign * _clock_to_days(clock, unit)


def _as_24_hour_clock(clock: re.Match[str]) -> str:
    hour = int(clock["hour"]) % 12
    if clock["half"] == "p":
        hour += 12
    return f"{hour}{clock['rest'] or ':00'}"


def _sum_leading_terms(text: str) -> tuple[float, int]:
    """Return the days in the terms that the text begins with, and where those terms end."""
    total = 0.0
    end = 0
    term = _TERM.match(text)
    while term:
        total += float(term["amount"].replace(",", ".")) * _days_per(term["unit"])
        end = term.end()
        term = _TERM.match(text, end)
    return total, end


def _days_per(unit: str) -> float:
    return next(days for names, days in _DAYS_PER_UNIT.items() if re.fullmatch(names, unit))


def _clock_to_days(clock: re.Match[str], unit: str) -> float:
    """Return a clock's reading in days. With only two fields, `unit` says which they are."""
    first = int(clock["first"])
    middle = int(clock["middle"])
    if clock["last"]:
        seconds = 3600 * first + 60 * middle + int(clock["last"])
    elif unit == MINUTES_FIRST:
        seconds = 60 * first + middle
    else:
        seconds = 3600 * first + 60 * middle
    fraction = float(f"0.{clock['fraction'][1:]}") if clock["fraction"] else 0.0
    return (seconds + fraction) / _SECONDS_PER_DAY
