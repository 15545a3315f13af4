"""Parse columns whose cells are vectors: Arrow lists, text such as "[1, 2]", or strings of bits.

`as_lists` turns all three into Arrow lists, and `as_matrix` turns those into an array.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Positions
from gpuvol.tables.cells.numbers import PLAIN_NUMBER
from gpuvol.tables.table import Cells, chunks_of, is_numeric, is_text

ENTRY = rf"(?:{PLAIN_NUMBER}|null|NaN|nan)"  # the pattern of one entry of a vector

_FEWEST_BITS = 16  # a shorter string of 0 and 1 is more likely a number or a code
# A bracket or a brace, and two to four entries.
_START_OF_A_LIST = rf"^\s*[\[{{]\s*{ENTRY}(?:[\s,]+{ENTRY}){{1,3}}\s*[\s,\]}}]"


def is_numeric_list(arrow_type: pa.DataType) -> bool:
    is_list = (
        pa.types.is_list(arrow_type)
        or pa.types.is_large_list(arrow_type)
        or pa.types.is_fixed_size_list(arrow_type)
    )
    return is_list and is_numeric(arrow_type.value_type)


def reads_as_list(cells: Cells) -> Cells:
    """Return which cells of text begin like a list of numbers, as Arrow booleans."""
    return pc.match_substring_regex(pc.utf8_slice_codeunits(cells, 0, 200), _START_OF_A_LIST)


def all_bit_strings(cells: Cells) -> bool:
    """Return whether the cells are long strings of 0 and 1, all of one length."""
    extremes = pc.min_max(pc.binary_length(cells)).as_py()
    length = extremes["min"] or 0  # it is None if there are no cells
    if length < _FEWEST_BITS or length != extremes["max"]:
        return False
    return pc.all(pc.match_substring_regex(cells, "^[01]+$")).as_py()


def as_lists(cells: Cells) -> Cells:
    """Return Arrow lists of numbers, or of the texts of numbers. Blank cells must be null."""
    if not is_text(cells):
        return cells
    cells = pc.utf8_trim_whitespace(cells)
    if all_bit_strings(cells.drop_null()[:100]):
        spaced = pc.utf8_rtrim(pc.replace_substring_regex(cells, "(.)", r"\1 "), " ")
        return pc.ascii_split_whitespace(spaced)
    spaced = pc.utf8_trim(pc.replace_substring(cells, ",", " "), "[]{} \t\r\n")
    return pc.ascii_split_whitespace(pc.if_else(pc.equal(spaced, ""), None, spaced))


def lengths(lists: Cells) -> Positions:
    """Return the length of each list, with 0 for a blank."""
    if pa.types.is_null(lists.type):
        return np.zeros(len(lists), dtype=np.int64)
    return np.asarray(pc.fill_null(pc.list_value_length(lists), 0), dtype=np.int64)


def as_matrix(lists: Cells, width: int) -> NDArray[Any]:
    """Return n lists as an (n, width) array. Each has that length, or is blank and becomes NaN.

    Entries of float32 or less give float32, and all others float64.
    """
    is_filled = lengths(lists) > 0
    if not is_filled.any():
        return np.full((len(lists), width), np.nan)

    entries = pc.list_flatten(lists)
    if is_text(entries):
        entries = pc.if_else(pc.equal(entries, "null"), None, entries)
    if not pa.types.is_floating(entries.type):
        entries = pc.cast(entries, pa.float64(), safe=False)
    chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in chunks_of(entries)]
    values = chunks[0] if len(chunks) == 1 else np.concatenate(chunks)  # one chunk needs no copy
    values = values.reshape(-1, width)
    values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
    if is_filled.all():
        return values

    matrix = np.full((len(lists), width), np.nan, values.dtype)
    matrix[is_filled] = values
    return matrix
