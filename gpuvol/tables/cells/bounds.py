"""Labels such as >10 or <LOD: the row was measured, but its value lay beyond a limit."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.table import Table, is_text

SIGN = r"^\s*[<>≤≥]=?\s*"


def without_bounds(table: Table, name: str) -> tuple[Table, dict[int, str]]:
    """Return the table with each bound in a column as its bare limit, and the bounds' own texts.

    The texts are by position in the table. A bound with no number, such as <LOD, becomes a blank.
    """
    cells = table[name]
    if not is_text(cells):
        return table, {}
    has_sign = np.asarray(pc.fill_null(pc.match_substring_regex(cells, SIGN), False))
    is_bound = has_sign & ~is_blank(cells, table.spelling.blanks) if has_sign.any() else has_sign
    rows = np.flatnonzero(is_bound)
    if not rows.size:
        return table, {}
    texts = pc.utf8_trim_whitespace(cells.take(rows)).to_pylist()

    limits = pc.replace_substring_regex(cells, SIGN, "")
    limits = pc.if_else(pc.match_substring_regex(limits, r"\d"), limits, "")
    columns = list(table.columns)
    columns[table.names.index(name)] = pc.if_else(is_bound, limits, cells)
    bare = replace(table, columns=tuple(columns), taken_from=None)
    return bare, dict(zip(rows.tolist(), texts, strict=True))
