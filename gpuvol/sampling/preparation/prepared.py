"""All that the samplers are handed: a problem, and what one pass over its pool has found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Envelope
from gpuvol.runtime.arrays import Floats
from gpuvol.sampling.preparation.first_pass import FirstPass
from gpuvol.sampling.preparation.leverages import Leverages, LeveragesByPass, LeveragesInPlace
from gpuvol.sampling.problem import Coordinates, Problem


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    found: FirstPass
    coordinates: Coordinates
    whitener: Floats  # W, with Wᵀ(XᵀX + diag(λ))W = I
    leverages: Leverages

    @cached_property
    def rank(self) -> int:
        """Of X."""
        if self.problem.penalties.any():
            return linalg.rank(self.found.root, self.problem.pool.precision)
        return self.coordinates.rank

    @cached_property
    def smallest_size(self) -> int:
        """The number of directions that neither a penalty nor a kept row holds."""
        if self.problem.is_plain:
            return self.rank
        if not (free := self.problem.penalties == 0).any():
            return 0
        precision = self.problem.pool.precision[free]
        held = linalg.rank(self.found.kept_rows[:, free], precision)
        return max(linalg.rank(self.found.root[:, free], precision) - held, 0)

    @cached_property
    def effective_dimension(self) -> float:
        """The summed leverage of the candidates."""
        if self.problem.is_plain:
            return float(self.rank)
        everyone = np.square(self.found.root @ self.whitener).sum()
        return max(float(everyone - np.square(self.found.kept_rows @ self.whitener).sum()), 0.0)


def prepared_from(
    problem: Problem, found: FirstPass, *, in_place: bool, envelope: Envelope | None = None
) -> Prepared:
    """`in_place` says that the pool is one block, whose rows may be read in any order."""
    coordinates, whitener = whiten(problem, found)
    may_bound = coordinates.basis is None  # or else the margin for rounding would swamp them
    leverages: Leverages = LeveragesByPass(problem.pool, whitener, may_bound=may_bound)
    if in_place:
        leverages = LeveragesInPlace(
            problem.pool.as_block(), whitener, envelope, may_bound=may_bound
        )
    return Prepared(problem, found, coordinates, whitener, leverages)


def whiten(problem: Problem, found: FirstPass) -> tuple[Coordinates, Floats]:
    stored, pool = Coordinates.as_stored(found.kept_rows, problem.penalties), problem.pool
    with np.errstate(all="ignore"):
        gram = found.root.T @ found.root if found.gram is None else found.gram
        if found.inverse is not None and not problem.penalties.any():
            if linalg.is_trusted(gram.diagonal(), found.inverse, pool.precision):
                return stored, found.inverse
        elif factors := linalg.trusted_cholesky(gram + np.diag(problem.penalties), pool.precision):
            return stored, factors[1]
    root = np.vstack([found.root, linalg.penalty_root(problem.penalties)])
    if (basis := linalg.whitener(root, pool.precision)).size:
        return Coordinates(basis, stored.root @ basis), basis
    basis = np.zeros((pool.n_columns, 1))  # X is all zeros, and the law is uniform, as with a ridge
    return Coordinates(basis, np.ones((1, 1))), basis
