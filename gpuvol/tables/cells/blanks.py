"""Which cells say nothing, and which differences between texts mean nothing."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Mask
from gpuvol.tables.table import Cells

BLANKS = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "nat", "null", "\\n", "?", "-", "--", ".")
BLANKS_AMONG_NUMBERS = ("none", "missing")  # among categories these may be real ones


def plain(cells: Cells, *, keep_case: bool = False) -> Cells:
    """Text without its letter case, odd spaces and compatibility forms."""
    cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), r"[\s\x00]+", " ")
    return pc.utf8_trim_whitespace(cells if keep_case else pc.utf8_lower(cells))


def is_blank(cells: Cells, extra: tuple[str, ...] = ()) -> Mask:
    spellings = pa.array([*BLANKS, *(text.strip().lower() for text in extra)], cells.type)
    start = pc.utf8_slice_codeunits(pc.utf8_trim_whitespace(pc.fill_null(cells, "")), 0, 200)
    return np.asarray(pc.is_in(plain(start), spellings), dtype=bool)
