"""Recognize blank cells, and normalize the case, spacing and Unicode forms of text."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask
from gpuvol.tables.table import Cells

# Cells are compared with these in lower case, so "\\n" is the \N of database dumps.
BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "?", "-", "--", ".")
BLANKS_AMONG_NUMBERS = ("none", "missing")  # among categories these may be real ones
# The commonest blanks, just as programs write them. These are found without a regex, which takes
# longer to compile than a short column takes to read.
_USUAL_BLANKS = pa.array(["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "?", "-", "."])

_CHARACTERS_COMPARED = 200  # of each cell, so that long texts are not normalized in full


def normalize_text(cells: Cells, *, keep_case: bool = False) -> Cells:
    """Return text in lower case, with single spaces and no Unicode compatibility forms."""
    cells = pc.utf8_normalize(cells, "NFKC")
    cells = pc.replace_substring_regex(cells, r"[\s\x00]+", " ")
    if not keep_case:
        cells = pc.utf8_lower(cells)
    return pc.utf8_trim_whitespace(cells)


def is_usual_blank(cells: Cells) -> Mask:
    """Return which cells of text are null, or a common blank. `is_blank` finds all the others."""
    return np.asarray(pc.or_(pc.is_null(cells), pc.is_in(cells, _USUAL_BLANKS)), dtype=bool)


def without_usual_blanks(cells: Cells) -> Cells:
    return cells.filter(~is_usual_blank(cells))


def is_blank(cells: Cells, extra: tuple[str, ...] = ()) -> Mask:
    """Return which cells of text are null, or one of `BLANKS` or of the `extra` texts."""
    are_usual_blanks = is_usual_blank(cells)
    if are_usual_blanks.all():
        return are_usual_blanks
    extra_blanks = [text.strip().lower() for text in extra]
    blanks = pa.array([*BLANKS, *extra_blanks], cells.type)
    trimmed = pc.utf8_trim_whitespace(pc.fill_null(cells, ""))
    beginnings = pc.utf8_slice_codeunits(trimmed, 0, _CHARACTERS_COMPARED)
    return np.asarray(pc.is_in(normalize_text(beginnings), blanks), dtype=bool)
