"""Compare a label file's cells with the pool's, while forgiving what spreadsheets do to them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.tables.cells import numbers
from gpuvol.tables.cells.blanks import is_blank, plain
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.labels.label_files import COST, GROUP, outgoing_name
from gpuvol.tables.table import Cells, Table, as_text, is_text

CURE = "use the pool that it was selected from, unsorted and unedited"

_ANYTHING = "*"
_MADE_A_DATE = r"^(\d\d?\.? ?\pL{3,4}\.?|\pL{3,4}\.? ?\d\d|\d\d\.\d\d\.\d\d(\d\d)?)$"


class Comparison(NamedTuple):
    """A few edited cells are only noted. Half of a row or of a column is an error."""

    differing: float  # the share of the cells; NaN if none could be compared
    note: str = ""
    error: str = ""
    decimal: str | None = None  # the mark that the spreadsheet is seen to have used


def compare(returned: Table, own: Table, rows: Positions, targets: list[str | None]) -> Comparison:
    theirs, ours = Columns(returned), Columns(own)
    filled = {name for name in returned.names if not theirs.is_void(name)}
    places = {name: returned.find(outgoing_name(own, name)) for name in own.names}
    shared = {
        n: other for n, other in places.items() if other in filled and other and n not in targets
    }
    if not shared and len(filled - {COST, GROUP}) > 2 + max(len(targets), 1):
        return Comparison(
            1, error=f"{returned.source} has none of the columns of {own.source}; {CURE}"
        )
    # Spreadsheets rewrite dates, and text that looks like them, so numbers are the best witnesses.
    kinds, marks = {name: ours.form(name).kind for name in shared}, set[str]()
    if names := [name for name in shared if kinds[name] == "number"]:
        differs = _numbers_differ(ours, names, [returned[shared[n]] for n in names], marks)
    elif names := [name for name in shared if kinds[name] in ("category", "quantity")]:
        differs = np.array([_texts_differ(own[n], returned[shared[n]]) for n in names])
    else:
        note = f"{returned.source} has too few of the pool's cells for its rows to be checked"
        return Comparison(np.nan, note)
    decimal = marks.pop() if len(marks) == 1 else None
    if not differs.any():
        return Comparison(0, decimal=decimal)

    line = int(differs.sum(axis=0).argmax())
    name = names[differs[:, line].argmax()]
    found, expected = theirs.text_at(shared[name], line), ours.text_at(name, line)
    example = f"row {rows[line]} has {name} = {found!r} there but {expected!r} in {own.source}"
    if differs[:, line].mean() >= 0.5 or differs.sum(axis=1).max() > max(len(rows) / 2, 2):
        return Comparison(
            1, error=f"{returned.source} belongs to a different pool: {example}; {CURE}"
        )
    note = f"{returned.source} has edited cells, and the pool's are used: {example}"
    return Comparison(float(differs.mean()), note, decimal=decimal)


def _numbers_differ(ours: Columns, names: list[str], theirs: list[Cells], marks: set[str]) -> Mask:
    """Adds to `marks` the decimal mark of the spreadsheet, where it has respelled a number.

    There is a line for each column. All go through Arrow together, as each call has its cost.
    """
    expected, texts = np.array([ours.values(name) for name in names]), _end_to_end(theirs)

    def has(cells: Cells, pattern: str) -> Mask:
        return np.asarray(pc.match_substring_regex(cells, pattern)).reshape(expected.shape)

    codes = ours.table.spelling.blank_numbers
    point, comma = (numbers.parse(texts, mark).reshape(expected.shape) for mark in ".,")
    point, comma = (np.where(np.isin(own, codes), np.nan, own) for own in (point, comma))
    by_point, by_comma = _agree(point, expected), _agree(comma, expected)
    lost_point = ~by_point & ~by_comma & _lost_its_point(comma, expected)
    as_typed = np.array(list(map(is_text, theirs)))
    shows_comma = (lost_point | (by_comma & ~by_point & np.isfinite(comma))).any(axis=1)
    sent = _end_to_end([ours.table[name] for name in names])
    shortened = has(sent, r"^-?\d+\.\d*0$") & has(texts, r"\..*[^0]$") & by_point
    marks.update("," * bool((as_typed & shows_comma).any()))
    marks.update("." * bool(shortened[as_typed & ~shows_comma].any()))
    made_a_date = has(texts, _MADE_A_DATE) & (np.abs(expected) < 10_000)  # Excel, from 3.12
    return ~(by_point | by_comma | lost_point | made_a_date)


def _end_to_end(columns: list[Cells]) -> Cells:
    texts = (pc.fill_null(pc.cast(as_text(cells), pa.string()), "") for cells in columns)
    return pa.concat_arrays([chunk for own in texts for chunk in getattr(own, "chunks", [own])])


def _agree(found: Floats, expected: Floats) -> Mask:
    """Numbers may have been saved as displayed: rounded, or to three digits like 1.23E+11."""
    with np.errstate(invalid="ignore", over="ignore"):
        decimals = np.full((len(found), 1), 12)
        for count in range(11, -1, -1):
            decimals[~(np.abs(found.round(count) - found) > 0).any(axis=1)] = count
        relative = np.where(np.abs(expected) < 1e11, 1e-6, 5e-3)
        close = np.abs(found - expected) <= 0.501 * 10.0**-decimals + relative * np.abs(expected)
    return close | ~(np.isfinite(found) | np.isfinite(expected))


def _lost_its_point(found: Floats, expected: Floats) -> Mask:
    """Where a point groups thousands, a spreadsheet reads our 51.370 as 51370."""
    with np.errstate(all="ignore"):
        power = np.log10(found / expected).round()
        is_shifted = np.isclose(found, expected * 10**power, rtol=1e-12, atol=0)
        return is_shifted & (power >= 3) & (found == np.floor(found))


def _texts_differ(ours: Cells, theirs: Cells) -> Mask:
    expected, found = _skeletons(ours), _skeletons(theirs)
    return (expected != found) & (expected != _ANYTHING) & (found != _ANYTHING)


def _skeletons(cells: Cells) -> Any:
    """Text outside ASCII may have been through any code page, and cannot be compared."""
    cells = pc.if_else(is_blank(as_text(cells)), "", plain(as_text(cells)))
    return np.array(
        [
            re.sub(r"[^a-z0-9]", "", text[:1000]).lstrip("0")[:200] if text.isascii() else _ANYTHING
            for text in cells.to_pylist()
        ]
    )
