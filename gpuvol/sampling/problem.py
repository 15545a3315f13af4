"""What is to be sampled, and the coordinates in which it is safe to work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import Floats, Positions, others_at


@dataclass(frozen=True)
class Problem:
    """Rows to choose from, a penalty λ for each column, and rows that are never removed.

    The kept rows and the penalties form the regularizer, diag(λ) + X_KᵀX_K.
    """

    pool: Pool
    penalties: Floats
    keep: Positions
    excluded: Positions  # gone from the pool, but still counted in the caller's numbering

    @property
    def is_plain(self) -> bool:
        """Whether this is unregularized volume sampling, whose law has a closed form."""
        return not (self.keep.size or self.penalties.any())

    @property
    def n_candidates(self) -> int:
        return self.pool.n_rows - len(self.keep)

    def candidates(self) -> Positions:
        everything = np.arange(self.pool.n_rows)
        return np.delete(everything, self.keep) if self.keep.size else everything

    def as_given(self, rows: Positions) -> Positions:
        """Positions in the pool, as positions in the caller's X."""
        return others_at(rows, self.excluded) if self.excluded.size else rows

    def for_each_given_row(self, values: Floats) -> Floats:
        """With 0 for an excluded row."""
        return np.insert(values, self.excluded - np.arange(len(self.excluded)), 0)


@dataclass(frozen=True)
class Coordinates:
    """The law does not change with the coordinates, if the regularizer comes along."""

    basis: Floats | None  # None where the stored columns are well conditioned as they are
    root: Floats  # of the regularizer, in these coordinates

    @classmethod
    def as_stored(cls, kept_rows: Floats, penalties: Floats) -> "Coordinates":
        return cls(None, linalg.stack_roots(kept_rows, linalg.penalty_root(penalties)))

    @property
    def order(self) -> int:
        return self.root.shape[1]

    @property
    def rank(self) -> int:
        """Of XᵀX + diag(λ). Only for a matrix of zeros is it below the order."""
        return self.order if self.basis is None or self.basis.any() else 0

    @cached_property
    def regularizer(self) -> Floats:
        if np.count_nonzero(self.root, axis=1).max(initial=0) <= 1:
            return np.diag(np.square(self.root).sum(axis=0))  # a plain ridge needs no product
        return self.root.T @ self.root

    def convert(self, stored_rows: Floats) -> Floats:
        return stored_rows if self.basis is None else stored_rows @ self.basis
