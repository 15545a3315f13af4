"""Cells such as >10, <LOD or ND: the row was measured, but its value lay beyond a limit."""

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.table import Cells, Table, is_text

SIGN = r"^\s*[<>≤≥]=?\s*"

# What laboratories and instruments write in place of a number. Any letter case will do.
_LIMIT = r"(the )?(l?lo[dq]|uloq|[mr]?dl|range|(detection|quantification|reporting) limit)"
_WORDS = (
    r"n[./]? ?d|b\.?d\.?l|b\.?l\.?[dq]|bql|blo[dq]|alq|aql|aloq",
    r"(not|non|none)[ -]?detect(ed|able)?|undetect(ed|able)|not quantifi(ed|able)",
    rf"(below|under|above|over) {_LIMIT}|(below|above) (detection|limit)",
    r"(below|above) (the )?limit of (detection|quantification|quantitation)",
    r"over|under|ovrflw|ovfl?|overload|(over|under)[ -]?(flow|range)|out of range|oor|saturated",
    r"tntc|tftc|too (numerous|few) to count",
)
_WORD = rf"(?i)^\s*(?:{'|'.join(_WORDS)})\.?\s*"
_WORD_BEFORE_A_LIMIT = rf"{_WORD}\(?[<>≤≥][^()]*\)?\s*$"  # ND (<0.5)
_BOUND = rf"{SIGN}|{_WORD}$|{_WORD_BEFORE_A_LIMIT}"


def is_bound(cells: Cells, blanks: tuple[str, ...] = ()) -> Mask:
    """Return which cells of text are bounds. None of the usual blanks is, nor any of `blanks`."""
    matches = np.asarray(pc.fill_null(pc.match_substring_regex(cells, _BOUND), False))
    return matches & ~is_blank(cells, blanks) if matches.any() else matches


def with_limits(cells: Cells, are_bounds: Mask) -> Cells:
    """Return text with each bound as its bare limit, or as "" if it has none, like <LOD or ND."""
    limits = without_signs(_from_the_sign_on(cells))
    limits = pc.if_else(pc.match_substring_regex(limits, r"\d"), limits, "")
    return pc.if_else(are_bounds, limits, cells)


def without_signs(cells: Cells) -> Cells:
    return pc.replace_substring_regex(cells, SIGN, "")


def without_bounds(table: Table, name: str) -> tuple[Table, dict[int, str]]:
    """Return the table with each bound in a column as its bare limit, and the bounds' own texts.

    The texts are by position in the table. A bound with no number, such as <LOD, becomes a blank.
    """
    cells = table[name]
    if not is_text(cells):
        return table, {}
    are_bounds = is_bound(cells, table.spelling.blanks)
    rows = np.flatnonzero(are_bounds)
    if not rows.size:
        return table, {}
    texts = pc.utf8_trim_whitespace(_from_the_sign_on(cells.take(rows))).to_pylist()
    bare = table.with_cells(name, with_limits(cells, are_bounds))
    return bare, dict(zip(rows.tolist(), texts, strict=True))


def _from_the_sign_on(bounds: Cells) -> Cells:
    """Return "ND (<0.5)" as "<0.5", and any other bound as it is."""
    return pc.replace_substring_regex(bounds, r"^\s*\pL[^<>≤≥]*([<>≤≥][^()]*)\)?\s*$", r"\1")
