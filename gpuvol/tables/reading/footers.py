"""Find the totals and footnotes below a table.

Each guess about a row is a named rule of `_BottomRows`, and `count_data_rows` combines them.
"""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.tables.cells import numbers
from gpuvol.tables.reading.records import CellTypes, Record
from gpuvol.tables.table import Cells, name_key, sample_of

_MOST_FOOTERS = 50  # how far up from the bottom they are looked for
_ROWS_COMPARED = 200  # of the table, to see whether a row is unlike them

_TOTAL = re.compile(
    r"(?i)((grand |sub)?totals?|sum|mean|average|summe|gesamt(ergebnis)?|total général):?"
)
_MAYBE_TOTAL = re.compile("(?i)$|totals? |all( |$)")  # no name, "Total sales" or "All regions"
_FOOTNOTE = re.compile(
    r"(?i)\s*((data )?(sources?|(foot)?notes?|quelle|last updated?|updated)( ?\d+)? ?:"
    r"|[*†‡©¹²³]+ ?\w|(# |\(\d\) |\[\d\] )\w+ \w)"
)


def starts_like_a_footnote(record: Record) -> bool:
    """Return whether a record begins with "Source:", an asterisk, "(1)" or the like."""
    return bool(record and _FOOTNOTE.match(record[0]))


def count_data_rows(
    columns: Sequence[Cells], lines: Positions, levels: Sequence[Collection[str]]
) -> int:
    """Return how many rows come before the first footer.

    `columns` hold text and have no empty rows, and `lines` has each row's line in the file.
    `levels` has, for each column, the categories that a saved model knows. Those mark real data.
    """
    bottom = _BottomRows(columns, lines)
    n_rows = len(lines)
    topmost_candidate = max(n_rows - _MOST_FOOTERS, 0) + 1
    for i in reversed(range(topmost_candidate, len(lines))):
        column, text = bottom.first_filled(i)
        if any(name_key(text) == name_key(level) for level in levels[column]):
            break
        if bottom.is_named_total(i) or bottom.is_footnote(i) or bottom.adds_up(i):
            n_rows = i
        elif not bottom.is_lone_text(i):
            break
        elif bottom.stands_apart(i):
            n_rows = i
        # Other lone text stays a row, unless a footer is found above it.
    return n_rows


class _BottomRows:
    """A table of text. Each rule says what row i, near its bottom, looks like."""

    def __init__(self, columns: Sequence[Cells], lines: Positions) -> None:
        self._columns = columns
        self._lines = lines

    def first_filled(self, i: int) -> tuple[int, str]:
        """Return the column and the text of the row's first cell that is not empty."""
        return next(iter(self._filled(i).items()), (0, ""))

    def is_named_total(self, i: int) -> bool:
        """The row begins with "Total" or the like, and no row above has that in its column."""
        column, text = self.first_filled(i)
        if not _TOTAL.fullmatch(text):
            return False
        cells = self._columns[column]
        return pc.index(cells, cells[i]).as_py() == i

    def adds_up(self, i: int) -> bool:
        """The row's name only hints at a total, but each of its numbers is its column's sum."""
        filled = self._filled(i)
        if i < 4 or not _MAYBE_TOTAL.match(filled.get(0, "")):
            return False
        has_a_real_sum = False
        for column in filled:
            cells = self._columns[column]
            mark = numbers.decimal_clue(cells).mark or "."
            total = numbers.parse(cells[i : i + 1], mark)[0]
            if not np.isfinite(total):
                continue
            above = numbers.parse(cells[:i], mark)
            if not np.isclose(np.nansum(above), total, rtol=1e-3, atol=0):
                return False
            if np.count_nonzero(np.nan_to_num(above)) > 2:  # fewer terms prove nothing
                has_a_real_sum = True
        return has_a_real_sum

    def is_footnote(self, i: int) -> bool:
        """The row starts like a footnote, as at most a quarter of the rows above do."""
        if not starts_like_a_footnote([self._filled(i).get(0, "")]):
            return False
        above = self._first_cells_above(i)
        n_alike = sum(starts_like_a_footnote([cell]) for cell in above)
        return 4 * n_alike <= len(above)

    def is_lone_text(self, i: int) -> bool:
        """The row has words in its first cell, and nothing in the others."""
        filled = self._filled(i)
        return list(filled) == [0] and bool(CellTypes.of([[filled[0]]], 1).is_word.all())

    def stands_apart(self, i: int) -> bool:
        """The lone text follows a gap or is unlike its column, so it is not a row of blanks."""
        if len(self._columns) == 1:
            return False
        usual_step = np.median(np.diff(self._lines[:_ROWS_COMPARED]))
        follows_a_gap = self._lines[i] - self._lines[i - 1] > usual_step

        above = self._first_cells_above(i)
        upper_half = above[: len(above) // 2 + 1]
        most_words_above = max(len(cell.split()) for cell in upper_half)
        is_prose = len(self._filled(i)[0].split()) > most_words_above + 2

        is_under_values = CellTypes.of([[cell] for cell in above], 1).is_value.mean() > 0.5
        return bool(follows_a_gap or is_prose or is_under_values)

    def _filled(self, i: int) -> dict[int, str]:
        """Return the row's cells that are not empty, by column."""
        texts = (cells[i].as_py().strip() for cells in self._columns)
        return {column: text for column, text in enumerate(texts) if text}

    def _first_cells_above(self, i: int) -> list[str]:
        """Return a sample of the first column, from above row i."""
        return sample_of(self._columns[0][:i])[:_ROWS_COMPARED].to_pylist()
