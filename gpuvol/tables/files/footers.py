"""Find the totals and footnotes below a table."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow.compute as pc

from gpuvol.runtime.arrays import Positions
from gpuvol.tables.cells import numbers
from gpuvol.tables.files.layout import Grid, Record
from gpuvol.tables.table import Cells, name_key, sample_of

MOST_FOOTERS = 50

_TOTAL = re.compile(
    r"(?i)((grand |sub)?totals?|sum|mean|average|summe|gesamt(ergebnis)?|total général):?"
)
_NOTE = re.compile(
    r"(?i)\s*((data )?(sources?|(foot)?notes?|quelle|last updated?|updated)( ?\d+)? ?:"
    r"|[*†‡©¹²³]+ ?\w|(# |\(\d\) |\[\d\] )\w+ \w)"
)


def is_marked_as_a_note(record: Record) -> bool:
    return bool(record and _NOTE.match(record[0]))


class _Bottom:
    """Each rule says what row i looks like."""

    def __init__(self, columns: Sequence[Cells], lines: Positions) -> None:
        self.columns, self.lines = columns, lines

    def filled(self, i: int) -> dict[int, str]:
        cells = (column[i].as_py().strip() for column in self.columns)
        return {place: cell for place, cell in enumerate(cells) if cell}

    def _sample(self, place: int, before: int) -> list[str]:
        return list(sample_of(self.columns[place][:before])[:200].to_pylist())

    def is_named_total(self, i: int) -> bool:
        place, word = next(iter(self.filled(i).items()), (0, ""))
        cell = self.columns[place][i]
        return bool(_TOTAL.fullmatch(word)) and pc.index(self.columns[place], cell).as_py() == i

    def adds_up(self, i: int) -> bool:
        """Under no name, or one that only begins with Total, the sums must prove it."""
        cells = self.filled(i)
        if i < 4 or not re.match("(?i)$|totals? |all( |$)", cells.get(0, "")):
            return False
        sums = []
        for place in cells:
            mark = numbers.clue_in(self.columns[place]).mark or "."
            if np.isfinite(last := numbers.parse(self.columns[place][i : i + 1], mark)[0]):
                above = numbers.parse(self.columns[place][:i], mark)
                if not np.isclose(np.nansum(above), last, rtol=1e-3, atol=0):
                    return False
                sums.append(np.count_nonzero(np.nan_to_num(above)) > 2)
        return any(sums)

    def is_lone_text(self, i: int) -> bool:
        cells = self.filled(i)
        return list(cells) == [0] and bool(Grid.of([[cells[0]]], 1).words.all())

    def is_marked_note(self, i: int) -> bool:
        cells = self.filled(i)
        if not is_marked_as_a_note([cells.get(0, "")]):
            return False
        marked = [is_marked_as_a_note([cell]) for cell in self._sample(0, i)]
        return 4 * sum(marked) <= len(marked)

    def stands_apart(self, i: int) -> bool:
        """Lone text may be a row of blanks, unless it follows a gap or is unlike its column."""
        if len(self.columns) == 1:
            return False
        above, n_words = self._sample(0, i), len(self.filled(i)[0].split())
        follows_a_gap = self.lines[i] - self.lines[i - 1] > np.median(np.diff(self.lines[:200]))
        is_prose = n_words > 2 + max(len(cell.split()) for cell in above[: len(above) // 2 + 1])
        is_under_values = Grid.of([[cell] for cell in above], 1).values.mean() > 0.5
        return bool(follows_a_gap or is_prose or is_under_values)


def count_data_rows(
    columns: Sequence[Cells], lines: Positions, levels: Sequence[Collection[str]]
) -> int:
    """`columns` hold text, and have no empty rows. A model may know the `levels` of each."""
    bottom, end = _Bottom(columns, lines), len(lines)
    for i in range(len(lines) - 1, max(len(lines) - MOST_FOOTERS, 0), -1):
        place, first = next(iter(bottom.filled(i).items()), (0, ""))
        if name_key(first) in map(name_key, levels[place]):
            break
        if bottom.is_named_total(i) or bottom.is_marked_note(i) or bottom.adds_up(i):
            end = i
        elif not bottom.is_lone_text(i):
            break
        elif bottom.stands_apart(i):
            end = i
    return end
