"""Numbers with a unit or a magnitude after them, such as 12 kg and $1.5M."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.cells import numbers
from gpuvol.tables.cells.blanks import plain
from gpuvol.tables.table import Cells

_CURRENCY = rf"[{numbers.CURRENCIES}]|\b(USD|EUR|GBP|CHF|JPY|CAD|AUD|INR)\b"
_QUANTITY = (
    r"^(?P<number>[-+−]? ?[\d.,]*\d([ '’]\d{3}[\d.,]*)*) ?"
    r"(?P<unit>([\pL°%][\pL°%/.]*[23]?( ?[\pL/.]+[23]?)?)?)$"
)

_MAGNITUDES = {"": 1, "k": 1e3, "K": 1e3, "thousand": 1e3, "M": 1e6, "m": 1e6, "mn": 1e6}
_MAGNITUDES |= {"MM": 1e6, "mio": 1e6, "million": 1e6, "B": 1e9, "b": 1e9, "bn": 1e9}
_MAGNITUDES |= {"mrd": 1e9, "billion": 1e9, "T": 1e12, "trillion": 1e12}
# Units that one column may mix, each with its size.
_FAMILIES: tuple[dict[str, float], ...] = (
    {"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237},
    {"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344},
    {"ml": 1e-3, "mL": 1e-3, "cl": 1e-2, "l": 1, "L": 1},
    {"B": 1, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12},
    {"mW": 1e-3, "W": 1, "kW": 1e3, "MW": 1e6},
    _MAGNITUDES,
)


def split(cells: Cells) -> tuple[Cells, list[str | None]]:
    """Each cell's number, still as text, and its unit. Null and None where it is no quantity."""
    bare = pc.replace_substring_regex(plain(cells, keep_case=True), _CURRENCY, "")
    parts = pc.extract_regex(pc.utf8_trim_whitespace(bare), _without_unnamed_groups(_QUANTITY))
    units = pc.struct_field(parts, "unit").to_pylist()
    return pc.struct_field(parts, "number"), [unit and _singular(unit) for unit in units]


def _without_unnamed_groups(pattern: str) -> str:
    """Arrow allows only named groups to capture."""
    return pattern.replace("(", "(?:").replace("(?:?", "(?")


def _singular(unit: str) -> str:
    unit = unit.rstrip(".")
    return unit.lower().removesuffix("s") if len(unit) > 2 and unit.isalpha() else unit


def unit_of(cells: Cells) -> str | None:
    """The one unit that most of these cells can be given in. "" stands for plain amounts."""
    units = Counter(unit for unit in split(cells)[1] if unit is not None)
    is_money = pc.any(pc.match_substring_regex(cells, _CURRENCY)).as_py()
    if not units or not (is_money or set(units) - {""}):
        return None
    # Alone, the M of 5M might be molar and the K of 300K kelvin.
    if set(units) <= set(_MAGNITUDES) and (is_money or _has_mixed_magnitudes(set(units))):
        return ""
    return next(unit for unit, _ in units.most_common() if unit)


def _has_mixed_magnitudes(units: set[str]) -> bool:
    return len(units) > 1 and bool(units & {"k", "K", "M", "thousand", "million"})


def size_in(unit: str | None, wanted: str) -> float:
    """NaN if the two do not measure the same thing. A bare number has the column's unit."""
    if unit in (wanted, ""):
        return 1.0
    sizes = (f[unit] / f[wanted] for f in _FAMILIES if unit in f and wanted in f)
    return next(sizes, np.nan)


def parse(cells: Cells, unit: str, decimal: str) -> Floats:
    """NaN wherever a cell is not a quantity in this unit."""
    texts, units = split(cells)
    sizes = {own: size_in(own, unit) for own in set(units)}
    return numbers.parse(pc.cast(texts, pa.string()), decimal) * [sizes[own] for own in units]
