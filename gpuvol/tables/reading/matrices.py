"""A matrix that stays where it is, on a GPU or a cluster say, and is a table only in name.

It lets label files be written for such a pool and matched to it, which takes just a few rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from gpuvol.inputs.recognize import Input
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Positions, spans
from gpuvol.runtime.memory import block_rows
from gpuvol.tables.frames import matrix_table
from gpuvol.tables.reading.large import LargeTable
from gpuvol.tables.table import Header, Spelling, Table, default_names, unique_names


@dataclass(frozen=True, kw_only=True)
class MatrixTable(Header):
    """A matrix whose columns have names: its own, or else c1, c2 and so on."""

    pool: Pool
    spelling: Spelling = field(default_factory=Spelling)

    @classmethod
    def of(cls, X: Input) -> "MatrixTable":
        names = unique_names(X.names) if X.names else default_names(X.pool.n_columns)
        return cls(names, "the matrix", pool=X.pool)

    @property
    def n_rows(self) -> int:
        return self.pool.n_rows

    def take(self, rows: Positions) -> Table:
        """Return a table of these rows, in this order."""
        values = self.pool.take(rows)
        if self.pool.precision.all():  # Every column is stored as floats below 64 bits.
            values = values.astype(np.float32)
        return replace(matrix_table(values, self.source), names=self.names)

    def pieces(self) -> Iterator[Table]:
        """Yield all rows, a part at a time, as tables in memory."""
        for span in spans(self.n_rows, block_rows(len(self.names))):
            yield replace(self.take(np.arange(span.start, span.stop)), start=span.start)


PoolTable: TypeAlias = Table | LargeTable | MatrixTable
