"""Work out how the first release misread a pool, so that its label files still match.

Label files of format version 1 name columns and number rows as that release saw them. It

- took a header of numbers, such as years, for a row of data, and named the columns c1, c2, ...;
- took first rows with dashes in place of numbers for lines of units, and skipped them;
- put each name one column too far left where the first column holds row names, as R writes it;
- counted totals and footnotes as rows;
- did not follow links in a folder of Parquet files.

Where any of these applies, the readers attach a `Version1Reading` to the table, and
`label_files/version1.py` matches label files against it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuvol.runtime.arrays import Positions


class RowRun(NamedTuple):
    """Rows that are consecutive in both numberings."""

    old_start: int  # Version 1 gave the first row this number.
    start: int  # It has this number today.
    n_rows: int


@dataclass(frozen=True)
class Version1Reading:
    """A pool's column names and row numbers, as version 1 saw them."""

    names: tuple[str, ...]
    n_rows: int
    runs: tuple[RowRun, ...]

    def current_rows(self, old_rows: Positions) -> Positions:
        """Return today's number for each row, or -1 for a line that is no longer a row."""
        rows = np.full(len(old_rows), -1)
        for run in self.runs:
            in_run = (run.old_start <= old_rows) & (old_rows < run.old_start + run.n_rows)
            rows[in_run] = old_rows[in_run] - run.old_start + run.start
        return rows


class Version1Header(NamedTuple):
    """What version 1 made of the top of a text file or a sheet. By default, the same as today."""

    names: tuple[str, ...] | None = None
    row_shift: int = 0  # a row's number then, less its number now


def reading_of_grid(
    old_header: Version1Header, names: tuple[str, ...], *, n_rows: int, n_footers: int
) -> Version1Reading | None:
    """Return how version 1 read a text file or a sheet, or None if it read the same table."""
    if not (old_header.names or old_header.row_shift or n_footers):
        return None
    old_names = old_header.names or names
    return Version1Reading(
        names=old_names[: len(names)],  # less any empty columns that were dropped at the right
        n_rows=n_rows + n_footers + old_header.row_shift,
        runs=(RowRun(old_start=old_header.row_shift, start=0, n_rows=n_rows),),
    )


def reading_of_folder(
    names: tuple[str, ...], row_counts: Sequence[int], is_linked: Sequence[bool]
) -> Version1Reading | None:
    """Return how version 1 read a folder of Parquet files, or None if it read the same table.

    For each file in order, `row_counts` has its rows and `is_linked` whether it is behind a link.
    """
    runs = []
    start = 0
    old_start = 0
    for n_rows, was_missed in zip(row_counts, is_linked, strict=True):
        if not was_missed:
            runs.append(RowRun(old_start=old_start, start=start, n_rows=n_rows))
            old_start += n_rows
        start += n_rows
    if old_start == start:
        return None
    return Version1Reading(names=names, n_rows=old_start, runs=tuple(runs))
