"""Columns whose cells are vectors: Arrow lists, JSON text, or strings of bits."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Positions
from gpuvol.tables.cells.numbers import PLAIN_NUMBER
from gpuvol.tables.table import Cells, is_numeric, is_text

FEWEST_BITS = 16  # a shorter string of 0 and 1 is more likely a number or a code

ENTRY = rf"(?:{PLAIN_NUMBER}|null|NaN|nan)"
_START_OF_A_LIST = rf"^\s*[\[{{]\s*{ENTRY}(?:[\s,]+{ENTRY}){{1,3}}\s*[\s,\]}}]"


def is_list(kind: pa.DataType) -> bool:
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)
    return any(test(kind) for test in tests) and is_numeric(kind.value_type)


def reads_as_list(cells: Cells) -> Cells:
    return pc.match_substring_regex(pc.utf8_slice_codeunits(cells, 0, 200), _START_OF_A_LIST)


def are_bits(cells: Cells) -> bool:
    shortest, longest = pc.min_max(pc.binary_length(cells)).as_py().values()
    is_long = shortest == longest and (shortest or 0) >= FEWEST_BITS
    return is_long and pc.all(pc.match_substring_regex(cells, "^[01]+$")).as_py()


def as_lists(cells: Cells) -> Cells:
    """Lists of numbers, or of the texts of numbers. Text must have null for its blanks."""
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    if are_bits(cells.drop_null()[:100]):
        return pc.ascii_split_whitespace(
            pc.utf8_rtrim(pc.replace_substring_regex(cells, "(.)", r"\1 "), " ")
        )
    inside = pc.utf8_trim(pc.replace_substring(cells, ",", " "), "[]{} \t\r\n")
    return pc.ascii_split_whitespace(pc.if_else(pc.equal(inside, ""), None, inside))


def lengths(lists: Cells) -> Positions:
    """0 for a blank."""
    if pa.types.is_null(lists.type):
        return np.zeros(len(lists), dtype=np.int64)
    return np.asarray(pc.fill_null(pc.list_value_length(lists), 0), dtype=np.int64)


def as_matrix(lists: Cells, width: int) -> NDArray[Any]:
    """Each list has this length, or is a blank and becomes NaN. Floats keep their precision."""
    filled = lengths(lists) > 0
    if not filled.any():
        return np.full((len(lists), width), np.nan)
    entries = pc.list_flatten(lists)
    if is_text(entries):
        entries = pc.if_else(pc.equal(entries, "null"), None, entries)
    if not pa.types.is_floating(entries.type):
        entries = pc.cast(entries, pa.float64(), safe=False)
    chunks = [own.to_numpy(zero_copy_only=False) for own in getattr(entries, "chunks", [entries])]
    values = (chunks[0] if len(chunks) == 1 else np.concatenate(chunks)).reshape(-1, width)
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    if filled.all():
        return values
    matrix = np.full((len(lists), width), np.nan, values.dtype)
    matrix[filled] = values
    return matrix
