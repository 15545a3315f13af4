"""Find the entries of a pool that no sampler can work on, and word their refusal."""

from dataclasses import dataclass

import numpy as np

from gpuvol.protocol import Block, Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions, positions_skipping, spans
from gpuvol.runtime.memory import BLOCK_BYTES

# Float64 reaches 1e±308. These limits leave room for sums over the rows, and for whitening.
SMALLEST_COLUMN = 1e-280
LARGEST_ENTRY = 1e280


@dataclass(frozen=True)
class BadEntry:
    """An entry of the pool that is NaN, infinite, or beyond `LARGEST_ENTRY`."""

    row: int
    column: int
    value: float

    def error(self, excluded: Positions) -> ValueError:
        """Word the refusal, with the row in the caller's numbering."""
        row = positions_skipping(np.array([self.row]), excluded)[0]
        place = f"at row {row}, column {self.column} (counting from 0)"
        cure = "fill in such entries or drop their rows"
        if np.isnan(self.value):
            return ValueError(f"X has NaN {place}, or that entry is masked; {cure}")
        if np.isinf(self.value):
            return ValueError(f"X has infinity {place}; {cure}")
        return ValueError(
            f"X has {self.value:g} {place}, beyond the limit of {LARGEST_ENTRY:g}; "
            "rescale that column"
        )


def checked_rows(pool: Pool, rows: Positions, excluded: Positions = NO_ROWS) -> Floats:
    """Read k rows of a pool that has had no first pass, as (k, d), and refuse any bad entry."""
    values = pool.take(rows)
    bad_entry = _first_bad_entry(values, rows)
    if bad_entry is not None:
        raise bad_entry.error(excluded)
    return values


def find_bad_entry(block: Block) -> BadEntry | None:
    """Search a block for its first bad entry, copying only a few of its rows at a time."""
    n_rows, n_columns = block.shape
    for span in spans(n_rows, BLOCK_BYTES // (32 * n_columns)):
        rows = np.arange(span.start, span.stop)
        bad_entry = _first_bad_entry(block.take(rows), rows)
        if bad_entry is not None:
            return bad_entry
    return None


def _first_bad_entry(values: Floats, rows: Positions) -> BadEntry | None:
    """Return the first bad entry among the (k, d) `values`, which were read from `rows`."""
    is_bad = ~(np.abs(values) <= LARGEST_ENTRY)  # NaN compares as false, and so is bad too.
    if not is_bad.any():
        return None
    index, column = np.unravel_index(is_bad.argmax(), is_bad.shape)
    return BadEntry(row=int(rows[index]), column=int(column), value=float(values[index, column]))
