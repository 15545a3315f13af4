"""What is to be sampled, and the coordinates in which it is safe to work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuvol.cpu_kernels.plain import in_basis
from gpuvol.linalg import factorizations
from gpuvol.protocol import Pool
from gpuvol.runtime import sizes
from gpuvol.runtime.arrays import Floats, Positions, positions_skipping


@dataclass(frozen=True)
class Problem:
    """Rows to choose from, a penalty λ for each column, and rows that are never removed.

    The kept rows X_K and the penalties form the *regularizer*, diag(λ) + X_KᵀX_K. The pool's other
    rows are the *candidates*.
    """

    pool: Pool
    penalties: Floats  # (d,)
    keep: Positions  # Sorted positions in the pool.
    excluded: Positions  # These are gone from the pool, but count in the caller's numbering.
    in_float64: bool = False  # No sum may be in float32, as figures are wanted and not only draws.

    @property
    def stored_precision(self) -> Floats:
        """The rounding in each column that sums may take as already lost."""
        return np.zeros(self.pool.n_columns) if self.in_float64 else self.pool.precision

    @property
    def is_plain(self) -> bool:
        """Whether this is unregularized volume sampling, whose law has a closed form."""
        return not (self.keep.size or self.penalties.any())

    @property
    def n_candidates(self) -> int:
        return self.pool.n_rows - len(self.keep)

    def is_small(self, n_draws: int) -> bool:
        """Say whether plain NumPy, and no compiled kernel, should make so many draws."""
        return sizes.is_small(self.pool.n_rows, self.pool.n_columns, n_draws)

    def candidates(self) -> Positions:
        """Return a new array with the positions of all rows that are not kept."""
        all_rows = np.arange(self.pool.n_rows)
        if not self.keep.size:
            return all_rows
        return np.delete(all_rows, self.keep)

    def to_caller_positions(self, rows: Positions) -> Positions:
        """Turn positions in the pool into positions in the caller's X."""
        if not self.excluded.size:
            return rows
        return positions_skipping(rows, self.excluded)

    def spread_over_caller_rows(self, values: Floats) -> Floats:
        """Spread a value for each row of the pool over the caller's X, with 0 where excluded."""
        insert_before = self.excluded - np.arange(len(self.excluded))
        return np.insert(values, insert_before, 0)


@dataclass(frozen=True)
class Coordinates:
    """The *working coordinates*: r combinations of the d columns that are well conditioned.

    The law does not change with the coordinates, as long as the regularizer changes with them.
    """

    basis: Floats | None  # (d, r), or None if the stored columns are well conditioned as they are
    root: Floats  # (any, r), with rootᵀ · root the regularizer in these coordinates

    # If the basis does no more than drop redundant columns, these are the stored columns with a
    # penalty on those. A row's leverage is the same in both, and these need no product.
    padded: "Coordinates | None" = None

    @classmethod
    def as_stored(cls, kept_rows: Floats, penalties: Floats) -> "Coordinates":
        """Work in the stored columns themselves."""
        root = factorizations.stack_roots(kept_rows, factorizations.penalty_root(penalties))
        return cls(basis=None, root=root)

    @property
    def for_sweep(self) -> "Coordinates":
        """The coordinates in which a pass over all rows finds their leverages the soonest."""
        return self.padded or self

    @property
    def order(self) -> int:
        """The number r of coordinates, which is the order of every Gram matrix."""
        return self.root.shape[1]

    @property
    def rank(self) -> int:
        """The rank of XᵀX + diag(λ). Only for a matrix of zeros is it below the order."""
        is_zero = self.basis is not None and not self.basis.any()
        return 0 if is_zero else self.order

    @cached_property
    def regularizer(self) -> Floats:
        """The (r, r) matrix that is added to the Gram matrix of the candidates alive."""
        is_diagonal = np.count_nonzero(self.root, axis=1).max(initial=0) <= 1
        if is_diagonal:  # A plain ridge needs no matrix product.
            return np.diag(np.square(self.root).sum(axis=0))
        return self.root.T @ self.root

    def convert(self, stored_rows: Floats) -> Floats:
        """Turn (k, d) rows as they are stored into (k, r) rows in these coordinates."""
        return in_basis(stored_rows, self.basis)
