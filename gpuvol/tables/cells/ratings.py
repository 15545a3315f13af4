"""Labels that an annotation tool has wrapped, such as [4], [4, 5] or [{"rating": 4}].

They come as text, or as the lists and structs of Parquet, JSON and data frames. Each is rewritten
as the text of one number, which is then read like any other label.
"""

import ast
import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from decimal import Decimal
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpuvol.runtime.arrays import NO_ROWS, Positions
from gpuvol.runtime.wording import counted, some_of
from gpuvol.tables.cells.numbers import is_plain_number
from gpuvol.tables.table import Cells, Table, as_text, is_numeric, is_text

_LONGEST_QUOTE = 60  # characters of a cell in a message


class Unwrapped(NamedTuple):
    """A table in which one column's ratings have been taken out of their wrappers."""

    table: Table
    remarks: tuple[str, ...] = ()
    error: str = ""  # It is set if a cell is ambiguous. Such a cell is left as it was.


class _Rating(NamedTuple):
    """What one wrapped cell holds."""

    text: str | None  # It is "" for a blank, and None if the cell cannot be read.
    n_numbers: int = 0
    keys: tuple[str, ...] = ()  # those under which it has numbers


def unwrap(table: Table, name: str) -> Unwrapped:
    """Replace each wrapped cell of a column by its number, or by the mean of its numbers."""
    cells = table[name]
    rows = _wrapped_rows(cells)
    if not rows.size:
        return Unwrapped(table)
    contents = cells.take(rows).to_pylist()
    if is_text(cells):
        by_text = {text: _decode(text) for text in set(contents)}
        contents = [by_text[text] for text in contents]
    elif pa.types.is_map(cells.type):
        contents = [dict(pairs) for pairs in contents]

    texts = as_text(cells).to_pylist()
    blank_numbers = table.spelling.blank_numbers
    averaged = []
    error = ""
    for row, content in zip(rows.tolist(), contents, strict=True):
        rating = _rating_in(content, blank_numbers)
        if len(rating.keys) > 1 and not error:
            error = (
                f"column {name!r} of {table.source} has {texts[row][:_LONGEST_QUOTE]!r}, with "
                f"numbers under several keys ({some_of(rating.keys)}); keep only the key with "
                "the label, or give that a column of its own"
            )
        if rating.n_numbers > 1:
            averaged.append(texts[row][:_LONGEST_QUOTE])
        if rating.text is not None:
            texts[row] = rating.text

    remarks: tuple[str, ...] = ()
    if averaged:
        count = counted(len(averaged), "cell")
        remarks = (f"took the mean of several ratings in {count}, such as {averaged[0]!r}",)
    return Unwrapped(table.with_cells(name, pa.array(texts, pa.string())), remarks, error)


def field_with_labels(table: Table, struct: str) -> str:
    """Return the column that has a struct's numbers, now that each of its fields is a column."""
    fields = [name for name in table.names if name.startswith(f"{struct}.")]
    candidates = [name for name in fields if _may_hold_numbers(table[name].type)] or fields
    if len(candidates) != 1:
        raise ValueError(
            f"column {struct!r} of {table.source} has several fields ({some_of(candidates)}); "
            "name the one with the labels as the target"
        )
    return candidates[0]


def _may_hold_numbers(arrow_type: pa.DataType) -> bool:
    if pa.types.is_boolean(arrow_type) or pa.types.is_null(arrow_type):
        return False
    return is_numeric(arrow_type) or bool(pa.types.is_nested(arrow_type))


def _wrapped_rows(cells: Cells) -> Positions:
    if pa.types.is_nested(cells.type):
        return np.flatnonzero(pc.is_valid(cells))
    if is_text(cells):
        return np.flatnonzero(pc.fill_null(pc.match_substring_regex(cells, r"^\s*[\[{]"), False))
    return NO_ROWS


def _decode(text: str) -> Any:
    """Return the lists and dicts that JSON, Python or NumPy wrote, or None for any other text."""
    with_commas = re.sub(r"(?<=[\d.}])\s+(?=[-\d{])", ", ", text.strip())  # NumPy writes [4 5].
    for decode, source in (json.loads, text), (ast.literal_eval, with_commas):
        try:
            return decode(source)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
    return None


def _rating_in(content: Any, blank_numbers: Collection[float]) -> _Rating:
    """Return the mean of a cell's numbers. Texts beside them, such as names, are ignored."""
    if content is None:
        return _Rating(None)
    leaves = list(_leaves(content, key=""))
    values_by_key = defaultdict(list)
    for key, value in _numbers_among(leaves):
        if not np.isnan(value) and value not in blank_numbers:
            values_by_key[key].append(value)
        else:
            leaves.append((key, None))

    keys = tuple(values_by_key)
    if len(keys) > 1:
        return _Rating(None, keys=keys)
    if keys:
        values = values_by_key[keys[0]]
        return _Rating(_without_a_mark(fmean(values)), n_numbers=len(values), keys=keys)
    if not leaves or any(leaf is None for _, leaf in leaves):  # Nobody has rated it yet.
        return _Rating("")
    if len(leaves) == 1:  # It may be a bound, or have a unit.
        return _Rating(str(leaves[0][1]))
    return _Rating(None)


def _leaves(content: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Yield all that is no list or dict, each with its keys joined by points."""
    if isinstance(content, dict):
        for inner_key, inner in content.items():
            yield from _leaves(inner, f"{key}.{inner_key}".lstrip("."))
    elif isinstance(content, list | tuple | set):
        for inner in content:
            yield from _leaves(inner, key)
    else:
        yield key, content


def _numbers_among(leaves: list[tuple[str, Any]]) -> list[tuple[str, float]]:
    """Return the leaves that are numbers, or if there is none, those that spell one."""
    numbers = [(key, leaf) for key, leaf in leaves if type(leaf) in (int, float, Decimal)]
    if not numbers:
        # Beside an empty rating, a text such as "17" is more likely the rater's id.
        empty_keys = {key for key, leaf in leaves if leaf is None}
        texts = [(key, leaf) for key, leaf in leaves if isinstance(leaf, str)]
        numbers = [
            (key, text) for key, text in texts if is_plain_number(text) and empty_keys <= {key}
        ]
    return [(key, float(str(number))) for key, number in numbers]


def _without_a_mark(value: float) -> str:
    """Write 4.125 as 4125e-3, which is the same number whatever the table's decimal mark."""
    if not np.isfinite(value):
        return str(value)
    whole, _, fraction = np.format_float_positional(value, trim="-").partition(".")
    return f"{int(whole + fraction)}e-{len(fraction)}" if fraction else whole
