"""Parse quantities: numbers with a unit or a magnitude after them, such as 12 kg and $1.5M.

A column is read in one unit. That unit is "" for plain amounts, which may have magnitudes.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.cells import numbers
from gpuvol.tables.cells.blanks import normalize_text
from gpuvol.tables.table import Cells

_SIGN_BY_CURRENCY_CODE = {
    "USD": "$",
    "EUR": "€",
    "GBP": "£",
    "CHF": "",
    "JPY": "¥",
    "CAD": "$",
    "AUD": "$",
    "INR": "₹",
}
_CURRENCY_CODES = tuple(_SIGN_BY_CURRENCY_CODE)
_CURRENCY = rf"[{numbers.CURRENCIES}]|\b({'|'.join(_CURRENCY_CODES)})\b"
_QUANTITY = (  # Arrow allows only named groups to capture
    r"^(?P<number>[-+−]? ?[\d.,]*\d(?:[ '’]\d{3}[\d.,]*)*) ?"
    r"(?P<unit>(?:[\pL°%][\pL°%/.]*[23]?(?: ?[\pL/.]+[23]?)?)?)$"
)
# A symbol of three letters or more that starts with m or M, such as mPa or MeV. Its later capital
# tells it from a word, such as Miles.
_MILLI_OR_MEGA = r"\d\s*(?P<unit>[mM](?:\p{Lu}\pL+|\p{Ll}+\p{Lu}\pL*))"

_MAGNITUDES: dict[str, float] = {
    "": 1,
    **dict.fromkeys(["k", "K", "thousand"], 1e3),
    **dict.fromkeys(["M", "m", "mn", "MM", "mio", "million"], 1e6),
    **dict.fromkeys(["B", "b", "bn", "mrd", "billion"], 1e9),
    **dict.fromkeys(["T", "trillion"], 1e12),
}
_COMMON_MAGNITUDES = {"k", "K", "M", "thousand", "million"}
# Units that one column may mix, each with its size.
_UNIT_FAMILIES: tuple[dict[str, float], ...] = (
    {"mg": 1e-3, "g": 1, "kg": 1e3, "t": 1e6, "oz": 28.349523125, "lb": 453.59237},
    {"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3, "in": 0.0254, "ft": 0.3048, "mi": 1609.344},
    {"ml": 1e-3, "mL": 1e-3, "cl": 1e-2, "l": 1, "L": 1},
    {"B": 1, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12},
    {"mW": 1e-3, "W": 1, "kW": 1e3, "MW": 1e6},
    _MAGNITUDES,
)


class SplitCells(NamedTuple):
    """The two halves of each cell. They are null and None where a cell is not a quantity."""

    numbers: Cells  # still as text
    units: list[str | None]  # "" for a bare number


def split(cells: Cells) -> SplitCells:
    """Split each cell into its number and its unit, dropping any currency."""
    bare = pc.replace_substring_regex(normalize_text(cells, keep_case=True), _CURRENCY, "")
    halves = pc.extract_regex(pc.utf8_trim_whitespace(bare), _QUANTITY)
    written_units = pc.struct_field(halves, "unit").to_pylist()
    units = [_singular(unit) if unit else unit for unit in written_units]
    return SplitCells(numbers=pc.struct_field(halves, "number"), units=units)


def guess_unit(cells: Cells) -> str | None:
    """Return the commonest unit, or "" for plain amounts, or None if these are no quantities."""
    counts = Counter(unit for unit in split(cells).units if unit is not None)
    units = set(counts)
    is_money = pc.any(pc.match_substring_regex(cells, _CURRENCY)).as_py()
    if not units or (units == {""} and not is_money):
        return None
    # Alone, the M of 5M might be molar and the K of 300K kelvin.
    mixes_magnitudes = len(units) > 1 and bool(units & _COMMON_MAGNITUDES)
    if units <= set(_MAGNITUDES) and (is_money or mixes_magnitudes):
        return ""
    return next(unit for unit, _ in counts.most_common() if unit)


def currencies_in(cells: Cells) -> list[str]:
    """Return the currencies that the cells name, by sign or by code."""
    marked = cells.filter(pc.match_substring_regex(cells, _CURRENCY))
    currencies = (*numbers.CURRENCIES, *_CURRENCY_CODES)
    return [name for name in currencies if pc.any(pc.match_substring(marked, name)).as_py()]


def symbols_in(cells: Cells) -> tuple[str, ...]:
    """Return what the cells say and parsing passes over: currencies, and the m or M of mPa."""
    marked = cells.filter(pc.match_substring_regex(cells, _MILLI_OR_MEGA))
    written_units = pc.struct_field(pc.extract_regex(marked, _MILLI_OR_MEGA), "unit")
    return (*currencies_in(cells), *sorted(pc.unique(written_units).to_pylist()))


def remarks_on_symbols(symbols: Collection[str], in_pool: Collection[str]) -> list[str]:
    """Remark on a column's symbols that are at odds with each other, or with those `in_pool`.

    mPa and MPa are read as one unit. They may be a slip of the shift key, or differ by 10⁹.
    """
    remarks = []
    currencies = [symbol for symbol in symbols if _is_currency(symbol)]
    pool_currencies = [symbol for symbol in in_pool if _is_currency(symbol)]
    if len(currencies) > 1:
        remarks.append(f"mixes {' and '.join(currencies)}, which were not converted")
    elif currencies and pool_currencies and not _may_be_among(currencies[0], pool_currencies):
        remarks.append(
            f"has {currencies[0]} where the pool has {pool_currencies[0]}, and was not converted"
        )

    outcome = "read as the same unit; if they are milli and mega, convert one to the other"
    for unit in symbols:
        if _is_currency(unit):
            continue
        twin = unit[0].swapcase() + unit[1:]
        if twin in symbols and unit.startswith("m"):
            remarks.append(f"mixes {unit} and {twin}, which were {outcome}")
        elif twin in in_pool and twin not in symbols:
            remarks.append(f"has {unit} where the pool has {twin}, and they were {outcome}")
    return remarks


def _is_currency(symbol: str) -> bool:
    return symbol in (*numbers.CURRENCIES, *_CURRENCY_CODES)


def _may_be_among(currency: str, others: Collection[str]) -> bool:
    """Return whether a currency may be one of the others, as $ may be USD."""
    signs_of_others = [_SIGN_BY_CURRENCY_CODE.get(other) for other in others]
    sign = _SIGN_BY_CURRENCY_CODE.get(currency)
    return currency in others or currency in signs_of_others or sign in others


def conversion_factor(unit: str | None, column_unit: str) -> float:
    """Return the size of `unit` in `column_unit`, or NaN if they measure different things."""
    if unit in (column_unit, ""):  # a bare number has the column's unit
        return 1.0
    for sizes in _UNIT_FAMILIES:
        if unit in sizes and column_unit in sizes:
            return sizes[unit] / sizes[column_unit]
    return np.nan


def parse(cells: Cells, unit: str, decimal: str) -> Floats:
    """Return the values in `unit`, with NaN where a cell cannot be converted to it."""
    texts, cell_units = split(cells)
    factors = {cell_unit: conversion_factor(cell_unit, unit) for cell_unit in set(cell_units)}
    values = numbers.parse(pc.cast(texts, pa.string()), decimal)
    return values * [factors[cell_unit] for cell_unit in cell_units]


def _singular(unit: str) -> str:
    """Return "Miles" as "mile" and "lbs." as "lb". Units of one or two letters keep their case."""
    unit = unit.rstrip(".")
    is_word = len(unit) > 2 and unit.isalpha()
    return unit.lower().removesuffix("s") if is_word else unit
