"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Floats
from gpuvol.tables.table import Cells, Table, is_text, sample_of

# Applied in order, they leave a sign, digits, and the marks that depend on the locale.
_TIDYING = [
    ("[−–]", "-"),
    (r"^([-+(]?) *[$€£¥₹] *| *[$€£¥₹](\)?)$", r"\1\2"),
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),
    (r"(\d)[ '’](\d{3})\b", r"\1\2"),  # again, because neighbouring groups overlap
    (r"^\(([\d.,]+)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"(\d) *%$", r"\1e-2"),
    (r"^true$", "1"),
    (r"^false$", "0"),
]


def _pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    return rf"^[-+]?({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def is_plain_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text, re.ASCII))


def all_plain(cells: Cells) -> bool:
    try:
        return bool(np.isfinite(to_floats(cells)).all())
    except pa.ArrowInvalid:
        return False


def tidied(cells: Cells) -> Cells:
    if all_plain(cells):
        return cells
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
    for pattern, replacement in _TIDYING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def reads_as_number(cells: Cells) -> Cells:
    """With either decimal mark."""
    return pc.match_substring_regex(tidied(cells), "|".join(_PATTERNS.values()))


def to_floats(cells: Cells) -> Floats:
    """From a numeric Arrow array, with NaN for null."""
    values, first = np.empty(len(cells)), 0
    for chunk in getattr(cells, "chunks", [cells]):  # each is still in cache when it is copied
        floats = pc.cast(chunk, pa.float64(), safe=False)
        values[first : first + len(chunk)] = floats.to_numpy(zero_copy_only=False)
        first += len(chunk)
    return values


def parse(cells: Cells, decimal: str) -> Floats:
    """NaN wherever a cell is not a number."""
    if decimal == ".":
        try:
            return to_floats(cells)
        except pa.ArrowInvalid:
            pass
    numbers = _where_valid(pc.utf8_trim_whitespace(cells), decimal)
    values = to_floats(numbers)
    odd = np.flatnonzero(np.isnan(values))  # tidying is slow, and most cells need none
    values[odd] = to_floats(_where_valid(tidied(cells.take(odd)), decimal))
    return values


def _where_valid(cells: Cells, decimal: str) -> Cells:
    valid = pc.if_else(pc.match_substring_regex(cells, _PATTERNS[decimal]), cells, None)
    valid = pc.replace_substring(valid, "," if decimal == "." else ".", "")
    return valid if decimal == "." else pc.replace_substring(valid, ",", ".")


def decimal_marks(table: Table) -> Callable[[str], str]:
    """Return a function that gives a text column's decimal mark.

    The column's own cells decide if they can, then those of the other columns. 1,234 and 1.234
    fit both marks.
    """
    spelling = table.spelling
    if spelling.decimal and spelling.binding:
        return lambda name: spelling.decimal or "."
    clues = {name: _clues(table[name]) for name in table.names if is_text(table[name])}
    seen = {mark for mark, _ in clues.values() if mark}

    def mark_of(name: str) -> str:
        mark, doubtful = clues[name]
        # A spreadsheet that writes semicolons may leave our points as text, and add commas.
        mixed = not spelling.point_is_usual and seen == {"."} and "," in (doubtful or "")
        if mark or (len(seen) == 1 and not mixed):
            return mark or next(iter(seen))
        if not doubtful or spelling.decimal or ("." in doubtful and spelling.point_is_usual):
            return spelling.decimal or "."
        raise ValueError(
            f"{doubtful!r} in column {name!r} of {table.source} may have a decimal mark or a "
            "thousands mark; settle it with --decimal point or --decimal comma"
        )

    return mark_of


def _clues(cells: Cells) -> tuple[str | None, str | None]:
    """The mark that the cells show, and otherwise a cell whose value depends on it."""
    sample = tidied(sample_of(cells))
    marked = sample.filter(pc.match_substring_regex(sample, "[.,]"))
    point, comma = (pc.match_substring_regex(marked, _PATTERNS[mark]) for mark in ".,")
    n_point, n_comma = (len(marked.filter(fits)) for fits in (point, comma))
    if n_point != n_comma:
        return "." if n_point > n_comma else ",", None
    return None, next(iter(marked.filter(pc.or_(point, comma)).to_pylist()), None)
