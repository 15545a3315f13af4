"""Check that a label file belongs to a pool, by comparing its cells with those that were sent.

A spreadsheet rounds numbers, changes their marks, takes some for dates, and garbles accents. All
that is forgiven. A few edited cells are only noted. It is an error if half of a row or of a column
differs, or if a row has come back with the cells of another.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gpuvol.runtime.arrays import Floats, Mask, Positions
from gpuvol.tables.cells import numbers
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.label_files.outgoing import COST, GROUP, outgoing_name
from gpuvol.tables.label_files.same_text import Verdict, compare_texts, text_keys
from gpuvol.tables.table import Cells, Table, as_text, concatenate, is_text

_ADVICE = "use the pool that it was selected from, unsorted and unedited"
_LEAST_DISTINCT_SHARE = 0.9  # of a pool's rows, for some columns to tell those rows apart
_MOST_ROWS_LOOKED_UP = 100  # Each takes a pass over the pool.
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

    # Dates and times are left out, because spreadsheets rewrite them in too many ways.
    kinds = {name: sent_columns.form(name).kind for name in returned_names}
    cells = {name: returned[returned_name] for name, returned_name in returned_names.items()}
    number_cells = {name: cells[name] for name in cells if kinds[name] == "number"}
    text_cells = {name: cells[name] for name in cells if kinds[name] in ("category", "quantity")}
    evidence = _Evidence(sent_columns, number_cells, text_cells)
    verdicts = evidence.verdicts

    def example(are_odd: Mask) -> str:
        """Quote one of these cells, from the row that has the most of them."""
        row = int(are_odd.sum(axis=0).argmax())
        name = evidence.names[are_odd[:, row].argmax()]
        returned_text = returned_columns.text_at(returned_names[name], row)
        sent_text = sent_columns.text_at(name, row)
        return (
            f"row {rows[row]} has {name} = {returned_text!r} there "
            f"but {sent_text!r} in {sent.source}"
        )

    if (verdicts == Verdict.SAYS_NOTHING).all():
        note = f"{returned.source} has too few of the pool's cells for its rows to be checked"
        return Comparison(share_differing=np.nan, note=note)
    is_changed = ~np.isin(verdicts, (Verdict.AGREES, Verdict.SAYS_NOTHING))
    if not is_changed.any():
        return Comparison(share_differing=0, decimal=evidence.decimal)
    signs = evidence.signs_of_another_pool()
    if signs.any():
        return Comparison.mismatch(
            f"{returned.source} belongs to a different pool: {example(signs)}; {_ADVICE}, "
            "or if a column was changed on purpose, delete it from the label file"
        )
    note = f"{returned.source} has edited cells, and the pool's are used: {example(is_changed)}"
    return Comparison(share_differing=float(is_changed.mean()), note=note, decimal=evidence.decimal)


class _Evidence:
    """A verdict on each returned cell, and what the verdicts mean together.

    Every mask of cells here is (n_columns, n_rows), with the columns of numbers first.
    """

    def __init__(
        self, sent: Columns, number_cells: dict[str, Cells], text_cells: dict[str, Cells]
    ) -> None:
        self.names = [*number_cells, *text_cells]
        self.decimal: str | None = None
        self._sent = sent
        self._number_cells = number_cells
        self._text_cells = text_cells
        self._pool = Columns(sent.table.taken_from or sent.table)

        verdicts: list[NDArray[np.int64]] = []
        if number_cells:
            differs, self.decimal = _compare_numbers(sent, number_cells)
            verdicts.extend(np.where(differs, Verdict.DIFFERS, Verdict.AGREES))
        verdicts.extend(compare_texts(sent.table, *column) for column in text_cells.items())
        self.verdicts = np.array(verdicts)

    def signs_of_another_pool(self) -> Mask:
        """Return the cells that cannot be taken for edits, if there are any."""
        differs = self.verdicts == Verdict.DIFFERS
        is_unknown = self.verdicts == Verdict.UNKNOWN
        if is_unknown.any() and not self._rows_are_identified():
            differs = differs | is_unknown

        n_rows = differs.shape[1]
        is_bad_column = differs.sum(axis=1) > max(n_rows / 2, 2)
        signs = differs & (is_bad_column[:, None] | self._half_differs(differs))
        return signs if signs.any() else self._cells_of_another_row()

    def _half_differs(self, differs: Mask) -> Mask:
        """Return which rows differ in half of their cells, or in half of several numbers."""
        n_agreeing = (self.verdicts == Verdict.AGREES).sum(axis=0)
        half_of_cells: Mask = differs.sum(axis=0) >= n_agreeing
        n_numbers = len(self._number_cells)
        if not n_numbers:
            return half_of_cells
        # Where all of a row's numbers agree, its texts may just have been corrected.
        n_wrong_numbers = differs[:n_numbers].sum(axis=0)
        half_of_numbers: Mask = n_wrong_numbers >= max(n_numbers / 2, 2)
        return half_of_numbers | (half_of_cells & (n_wrong_numbers > 0))

    def _rows_are_identified(self) -> bool:
        """Return whether the numbers, with any columns of intact text, tell the rows apart."""
        if not self._number_cells:
            return False
        n_rows = self._pool.table.n_rows
        groups = np.zeros(n_rows, dtype=np.int64)  # of the rows that are alike so far
        for name, verdicts in zip(self.names, self.verdicts, strict=True):
            is_intact = np.isin(verdicts, (Verdict.AGREES, Verdict.SAYS_NOTHING)).all()
            if name in self._number_cells or is_intact:
                _, codes = np.unique(self._values(self._pool, name), return_inverse=True)
                distinct, groups = np.unique(groups * n_rows + codes, return_inverse=True)
                if len(distinct) >= _LEAST_DISTINCT_SHARE * n_rows:
                    return True
        return False

    def _cells_of_another_row(self) -> Mask:
        """Return the differing cells of a row that has come back just as another row of the pool.

        In a factorial design, one cell is all that sets two rows apart.
        """
        differs = self.verdicts == Verdict.DIFFERS
        pool_values = cache(lambda name: self._values(self._pool, name))
        sent_values = cache(lambda name: self._values(self._sent, name))
        signs = np.zeros_like(differs)
        for row in np.flatnonzero(differs.any(axis=0))[:_MOST_ROWS_LOOKED_UP].tolist():
            alike = np.arange(self._pool.table.n_rows)
            for name, is_changed in zip(self.names, differs[:, row], strict=True):
                wanted = self._readings(name, row) if is_changed else sent_values(name)[[row]]
                alike = alike[np.isin(pool_values(name)[alike], wanted)]
                if not alike.size:
                    break
            if alike.size:
                signs[:, row] = differs[:, row]
                break
        return signs

    def _values(self, columns: Columns, name: str) -> NDArray[Any]:
        """Return a column as numbers that are equal where its cells are, blank ones included."""
        if name in self._number_cells:
            return np.nan_to_num(columns.values(name), nan=np.inf)
        return self._text_hashes(columns.table[name])

    def _readings(self, name: str, row: int) -> NDArray[Any]:
        """Return those of the `_values` that a returned cell may stand for."""
        if name in self._text_cells:
            return self._text_hashes(self._text_cells[name].slice(row, 1))
        cell = _join_as_text([self._number_cells[name].slice(row, 1)])
        return np.concatenate([numbers.parse(cell, mark) for mark in ".,"])

    def _text_hashes(self, cells: Cells) -> NDArray[np.int64]:
        return np.array([hash(key) for key in text_keys(cells, self._sent.table).to_pylist()])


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
