"""Check that a label file belongs to a pool, by comparing its cells with those that were sent.

A spreadsheet rounds numbers, changes their marks, takes some for dates, and garbles accents. All
that is forgiven. A few edited cells are only noted, but half of a row or of a column is an error.
"""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.tables.cells import numbers
from gpuvol.tables.cells.blanks import is_blank, normalize_text
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.label_files.outgoing import COST, GROUP, outgoing_name
from gpuvol.tables.table import Cells, Table, as_text, concatenate, is_text

_ADVICE = "use the pool that it was selected from, unsorted and unedited"
_WILDCARD = "*"  # the key of a text that cannot be compared
_MOST_DECIMALS = 12  # to which numbers are compared
# "03. Dez", "Dec 12" or "03.12.2024", any of which Excel may make of the number 3.12.
_NUMBER_MADE_A_DATE = r"^(\d\d?\.? ?\pL{3,4}\.?|\pL{3,4}\.? ?\d\d|\d\d\.\d\d\.\d\d(\d\d)?)$"


class Comparison(NamedTuple):
    """How a label file's cells compare with the pool's."""

    share_differing: float  # It is NaN if no cell could be compared, and 1 for another pool.
    note: str = ""
    error: str = ""  # set if the file belongs to another pool
    decimal: str | None = None  # the mark that the spreadsheet is seen to have used

    @classmethod
    def mismatch(cls, error: str) -> "Comparison":
        return cls(share_differing=1, error=error)


def compare_with_pool(
    returned: Table, sent: Table, rows: Positions, ignored: list[str | None]
) -> Comparison:
    """Compare a label file with `sent`, which has the pool's `rows` in the same order.

    The `ignored` columns of `sent`, such as those that the user has filled in, are not compared.
    None among them stands for a target that the pool lacks, and counts as a column of labels.
    """
    returned_columns = Columns(returned)
    sent_columns = Columns(sent)
    filled = {name for name in returned.names if not returned_columns.is_all_blank(name)}
    returned_names = {}  # of the pool's columns that can be compared
    for name in sent.names:
        returned_name = returned.find(outgoing_name(sent, name))
        if returned_name and returned_name in filled and name not in ignored:
            returned_names[name] = returned_name
    # A file may have been cut down to the row numbers, the labels and one more column.
    most_columns_if_cut_down = 2 + max(len(ignored), 1)
    if not returned_names and len(filled - {COST, GROUP}) > most_columns_if_cut_down:
        return Comparison.mismatch(
            f"{returned.source} has none of the columns of {sent.source}; {_ADVICE}"
        )

    # Spreadsheets rewrite dates, and text that looks like them, so numbers are the best evidence.
    kinds = {name: sent_columns.form(name).kind for name in returned_names}
    number_names = [name for name, kind in kinds.items() if kind == "number"]
    text_names = [name for name, kind in kinds.items() if kind in ("category", "quantity")]
    names = number_names or text_names
    if not names:
        note = f"{returned.source} has too few of the pool's cells for its rows to be checked"
        return Comparison(share_differing=np.nan, note=note)
    returned_cells = {name: returned[returned_names[name]] for name in names}
    if number_names:
        differs, decimal = _compare_numbers(sent_columns, returned_cells)
    else:
        differs = np.array([_texts_differ(sent[name], returned_cells[name]) for name in names])
        decimal = None
    if not differs.any():
        return Comparison(share_differing=0, decimal=decimal)

    # `differs` has the shape (len(names), len(rows)).
    worst_row = int(differs.sum(axis=0).argmax())
    name = names[differs[:, worst_row].argmax()]
    returned_text = returned_columns.text_at(returned_names[name], worst_row)
    sent_text = sent_columns.text_at(name, worst_row)
    example = (
        f"row {rows[worst_row]} has {name} = {returned_text!r} there "
        f"but {sent_text!r} in {sent.source}"
    )
    return _judge_differences(differs, example, returned.source, decimal)


def _judge_differences(differs: Mask, example: str, source: str, decimal: str | None) -> Comparison:
    """Take the (n_columns, n_rows) differences for edits, or for the sign of another pool."""
    n_rows = differs.shape[1]
    half_a_row_differs = differs.mean(axis=0).max() >= 0.5
    half_a_column_differs = differs.sum(axis=1).max() > max(n_rows / 2, 2)
    if half_a_row_differs or half_a_column_differs:
        return Comparison.mismatch(f"{source} belongs to a different pool: {example}; {_ADVICE}")
    note = f"{source} has edited cells, and the pool's are used: {example}"
    return Comparison(share_differing=float(differs.mean()), note=note, decimal=decimal)


# Numbers


def _compare_numbers(sent: Columns, returned: dict[str, Cells]) -> tuple[Mask, str | None]:
    """Return which numbers differ, and the spreadsheet's decimal mark if it has shown just one.

    `returned` has the label file's cells, by the names of the pool's columns. Every array here is
    (n_columns, n_rows). All the columns go through Arrow together, as each call has its cost.
    """
    expected = np.array([sent.values(name) for name in returned])
    sent_texts = _join_as_text([sent.table[name] for name in returned])
    returned_texts = _join_as_text(list(returned.values()))

    def matches(texts: Cells, pattern: str) -> Mask:
        return np.asarray(pc.match_substring_regex(texts, pattern)).reshape(expected.shape)

    def read_with(mark: str) -> Floats:
        values = numbers.parse(returned_texts, mark).reshape(expected.shape)
        return np.where(np.isin(values, sent.table.spelling.blank_numbers), np.nan, values)

    with_comma = read_with(",")
    agrees_by_point = _agree(read_with("."), expected)
    agrees_by_comma = _agree(with_comma, expected)
    agrees = agrees_by_point | agrees_by_comma
    lost_point = ~agrees & _lost_its_point(with_comma, expected)
    made_a_date = matches(returned_texts, _NUMBER_MADE_A_DATE) & (np.abs(expected) < 10_000)
    differs = ~(agrees | lost_point | made_a_date)

    # Only a number that the spreadsheet has rewritten, and saved as text, shows its mark.
    is_text_column = np.array([is_text(cells) for cells in returned.values()])
    needs_comma = agrees_by_comma & ~agrees_by_point & np.isfinite(with_comma)
    is_comma_column = (lost_point | needs_comma).any(axis=1)
    had_last_zero = matches(sent_texts, r"^-?\d+\.\d*0$")  # 1.50 has come back as 1.5
    lost_last_zero = had_last_zero & matches(returned_texts, r"\..*[^0]$") & agrees_by_point
    shows_comma = (is_text_column & is_comma_column).any()
    shows_point = lost_last_zero[is_text_column & ~is_comma_column].any()
    if shows_comma == shows_point:
        return differs, None
    return differs, "," if shows_comma else "."


def _join_as_text(columns: list[Cells]) -> Cells:
    return concatenate(pc.fill_null(pc.cast(as_text(cells), pa.string()), "") for cells in columns)


def _agree(values: Floats, expected: Floats) -> Mask:
    """Return which of the (n_columns, n_rows) values are as expected, or are blank in both.

    Numbers may have been saved as displayed: rounded, or to three digits like 1.23E+11.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        n_decimals = np.full((len(values), 1), _MOST_DECIMALS)  # the fewest that a column needs
        for count in reversed(range(_MOST_DECIMALS)):
            needs_more = (np.abs(values.round(count) - values) > 0).any(axis=1)
            n_decimals[~needs_more] = count
        relative_tolerance = np.where(np.abs(expected) < 1e11, 1e-6, 5e-3)
        # Allow half a unit in the last decimal that the returned column shows.
        tolerance = 0.501 * 10.0**-n_decimals + relative_tolerance * np.abs(expected)
        is_close = np.abs(values - expected) <= tolerance
    both_blank = ~np.isfinite(values) & ~np.isfinite(expected)
    return is_close | both_blank


def _lost_its_point(values: Floats, expected: Floats) -> Mask:
    """Return which values are like 51370 for 51.370, whose point was taken to mark thousands."""
    with np.errstate(all="ignore"):
        power = np.log10(values / expected).round()
        is_shifted = np.isclose(values, expected * 10**power, rtol=1e-12, atol=0)
        return is_shifted & (power >= 3) & (values == np.floor(values))


# Texts


def _texts_differ(sent: Cells, returned: Cells) -> Mask:
    sent_keys = _comparison_keys(sent)
    returned_keys = _comparison_keys(returned)
    is_comparable = (sent_keys != _WILDCARD) & (returned_keys != _WILDCARD)
    return is_comparable & (sent_keys != returned_keys)


def _comparison_keys(cells: Cells) -> NDArray[np.str_]:
    texts = as_text(cells)
    texts = pc.if_else(is_blank(texts), "", normalize_text(texts))
    return np.array([_comparison_key(text) for text in texts.to_pylist()])


def _comparison_key(text: str) -> str:
    """Return the first letters and digits of a text in lower case, without leading zeros."""
    if not text.isascii():  # it may have been through any code page
        return _WILDCARD
    return re.sub(r"[^a-z0-9]", "", text[:1000]).lstrip("0")[:200]
