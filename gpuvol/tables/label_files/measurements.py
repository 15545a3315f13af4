"""What was measured of one row and target, and how a label file spells it.

A *measurement* is a number, or a *bound* such as >10. A row's *label* is made from all of its
measurements. A cell can show only the label, so a file that stores a study also has a *record* of
the measurements behind it, as JSON: {"mass": [["round1.csv", "1.5"], ["round2.csv", ">10"]]}.
"""

import json
import re
from collections.abc import Mapping, Sequence
from math import isclose, isnan, nan
from statistics import fmean
from typing import NamedTuple

import pyarrow as pa

from gpuvol.tables.cells.bounds import SIGN
from gpuvol.tables.cells.numbers import is_plain_number
from gpuvol.tables.table import Cells

_SAME_LABEL = 1e-14  # A workbook keeps only about 15 digits.
_MAY_BE_THOUSANDS = re.compile(r"-?\d+\.\d{3}")


class Measurement(NamedTuple):
    value: float | None  # For a bound this is its limit, or None if it has none, as in <LOD.
    bound: str  # the text of a bound, and empty for a plain number
    origin: str  # where it was first given, such as a file's name
    is_copy: bool = False  # It comes from a record, so its origin may be read as well.

    @property
    def text(self) -> str:
        return self.bound or _in_full(self.number)

    @property
    def number(self) -> float:
        return nan if self.value is None else self.value

    @property
    def information(self) -> tuple[bool, bool]:
        """A key by which a number is above a bound, and a bound with a limit above one without."""
        return self.value is not None, not self.bound

    def agrees_with(self, other: "Measurement", tolerance: float = _SAME_LABEL) -> bool:
        if self.information != other.information:
            return False
        return self.value is None or isclose(self.number, other.number, rel_tol=tolerance)


def measurement_of(value: float, bound: str | None, origin: str) -> Measurement | None:
    """Return what a cell says, or None if it is blank. A bound's limit is spelled as we write."""
    if isnan(value):
        return Measurement(None, bound, origin) if bound else None
    sign = re.match(SIGN, bound or "")
    text = sign[0] + _in_full(value).removesuffix(".0") if sign else ""
    return Measurement(value, text, origin)


def label_of(measurements: Sequence[Measurement]) -> Measurement | None:
    """Return the mean of a row's measurements, or if they are all bounds the one that says most."""
    if not measurements:
        return None
    best = max(measurements, key=lambda measurement: measurement.information)
    values = [each.value for each in measurements if each.value is not None]
    return best._replace(value=fmean(values)) if len(values) > 1 and not best.bound else best


def as_cells(labels: Sequence[Measurement | None], *, typed: bool) -> Cells:
    """Return a column of labels: as numbers if it may be `typed` and has no bound, or as text."""
    if typed and not any(label.bound for label in labels if label):
        return pa.array([label.value if label else None for label in labels], pa.float64())
    return pa.array([label.text if label else None for label in labels], pa.string())


def _in_full(value: float) -> str:
    """Return all of a number's digits. 1.234 becomes 1.2340, which nobody takes for thousands."""
    text = repr(float(value))
    is_ambiguous = _MAY_BE_THOUSANDS.fullmatch(text) and abs(value) >= 1
    return text + "0" if is_ambiguous else text


def to_record(by_target: Mapping[str, Sequence[Measurement]]) -> str | None:
    """Return the record of one row, or None if it has no measurements."""
    record = {
        target: [[each.origin, each.text] for each in measurements]
        for target, measurements in by_target.items()
        if measurements
    }
    return json.dumps(record) if record else None


def from_record(record: str | None, target: str) -> list[Measurement]:
    """Return a target's measurements in a row's record. Raise ValueError if that is damaged."""
    try:
        pairs = json.loads(record or "{}").get(target, [])
        return [_copy_from(text, str(origin)) for origin, text in pairs]
    except (AttributeError, TypeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _copy_from(text: str, origin: str) -> Measurement:
    number = re.sub(SIGN, "", text)
    if is_plain_number(number):
        return Measurement(float(number), "" if number == text else text, origin, is_copy=True)
    return Measurement(None, text, origin, is_copy=True)
