"""Times of day and durations, turned into days as a spreadsheet counts them: 12:00 is 0.5."""

import re
from math import nan

MINUTES_FIRST = "m:ss"  # the unit of a column in which 1:30 is a minute and a half

_DAYS = {
    "years?|yrs?|y": 365.25,
    "months?|mos?": 365.25 / 12,
    "weeks?|wks?|w": 7,
    "days?|d": 1,
    "hours?|hrs?|h": 1 / 24,
    "ms": 1 / 86400e3,
    "minutes?|mins?|m": 1 / 1440,
    "seconds?|secs?|s": 1 / 86400,
}
_TERM = re.compile(rf"(\d+(?:[.,]\d+)?) ?({'|'.join(_DAYS)})(?![a-z])[ ,]*(?:and )?")
_CLOCK = re.compile(r"\+?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_TWELVE_HOURS = re.compile(r"(1[0-2]|0?[1-9])((?::[0-5]\d){0,2}) ?([ap])\.?m\.?")
_ISO_DURATION = re.compile(r"p((?:\d+[ywd])*)(?:t((?:[\d.]+[hms])+))?")


def unit_of(texts: list[str]) -> str:
    """Race times drop their hours: 59:30 beside 1:02:03, or 1:23.4."""
    clocks = [match for text in texts if (match := _CLOCK.fullmatch(text.strip()))]
    short, long = ([int(c[1]) for c in clocks if bool(c[3]) == full] for full in (False, True))
    has_fraction = any(clock[4] and not clock[3] for clock in clocks)
    drops_hours = short and long and (max(short) > 24 > max(long) or min(short) > max(long) < 6)
    return MINUTES_FIRST if has_fraction or drops_hours else ""


def days(text: str, unit: str) -> float:
    """NaN if the text is no time."""
    text = text.strip().lower().replace("\u202f", " ")
    if match := _TWELVE_HOURS.fullmatch(text):
        return days(f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2] or ':00'}", "")
    if match := _ISO_DURATION.fullmatch(text):
        text = match[1] + (match[2] or "")
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    text = re.sub(r"(\dh ?[0-5]\d)$", r"\1m", text)  # 1h30
    total, place = 0.0, 0
    while term := _TERM.match(text, place):
        size = next(size for names, size in _DAYS.items() if re.fullmatch(names, term[2]))
        total, place = total + float(term[1].replace(",", ".")) * size, term.end()
    if place and place == len(text):
        return sign * total
    if not (clock := _CLOCK.fullmatch(text, place)):
        return nan
    parts = [int(part) for part in clock.groups()[:3] if part]
    hours, minutes, seconds = [0, *parts][-3:] if unit == MINUTES_FIRST else [*parts, 0][:3]
    rest = (3600 * hours + 60 * minutes + seconds + float(f"0.{(clock[4] or '.')[1:]}")) / 86400
    # Python and pandas write minus an hour as "-1 days +23:00:00".
    return sign * total + rest if place else sign * rest
