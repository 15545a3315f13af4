"""Measure records, and tell their numbers, dates and words apart.

A *record* is a list of texts: a line of a text file, or a row of a sheet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gpuvol.runtime.arrays import Floats, Mask
from gpuvol.tables.cells import dates, numbers
from gpuvol.tables.cells.blanks import is_blank
from gpuvol.tables.table import Cells

Record = Sequence[str]


def is_empty(record: Record) -> bool:
    """Return whether a record is blank, a DOS end-of-file mark, or a Markdown code fence."""
    text = "".join(record).strip().strip("\x1a")
    return not text or (len(record) == 1 and text.startswith("```"))


def usual_width(records: Sequence[Record]) -> int:
    """Return the commonest length of the records that are not empty, and the longer on a tie."""
    counts = np.bincount([len(record) for record in records if not is_empty(record)], minlength=1)
    return int(np.flatnonzero(counts == counts.max())[-1])


def fit_to_width(record: Record, width: int) -> Record:
    """Cut a record to `width` cells, or pad it with empty ones."""
    padding = [""] * width
    return (*record, *padding)[:width]


def skipped_line_note(line: int, record: Record) -> str:
    beginning = " ".join(" ".join(record).split())[:50]
    return f"skipped line {line}, which is not data: {beginning!r}"


class CellTypes(NamedTuple):
    """Which cells of some records are numbers, dates or words. A blank is none of these."""

    cells: Cells  # the records end to end, each fitted to one width
    is_number: Mask  # (n_records, width), as are the next two
    is_date: Mask
    is_word: Mask

    @classmethod
    def of(cls, records: Sequence[Record], width: int) -> "CellTypes":
        """Classify each cell by its first 100 characters."""
        texts = [cell[:100] for record in records for cell in fit_to_width(record, width)]
        cells = pa.array(texts, pa.string())
        is_number = np.asarray(numbers.reads_as_number(cells))
        others = cells.filter(~is_number)
        is_date = np.zeros(len(cells), dtype=bool)
        is_date[~is_number] = np.asarray(dates.reads_as_date(others))
        is_word = np.zeros(len(cells), dtype=bool)
        is_word[~is_number] = ~is_blank(others, ("none", "inf", "-inf"))
        is_word &= ~is_date
        return cls(
            cells=cells,
            is_number=is_number.reshape(-1, width),
            is_date=is_date.reshape(-1, width),
            is_word=is_word.reshape(-1, width),
        )

    @property
    def is_value(self) -> Mask:
        return self.is_number | self.is_date

    def to_numbers(self) -> Floats:
        """Return the (n_records, width) values of the cells, with NaN for all but numbers."""
        mark = numbers.decimal_clue(self.cells).mark or "."
        return numbers.parse(self.cells, mark).reshape(self.is_number.shape)
