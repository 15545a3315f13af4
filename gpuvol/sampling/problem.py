"""A pool with its regularizer, and the coordinates in which it is safe to work."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuvol.backends.cpu.envelope import Envelope, gram_and_envelope
from gpuvol.host import linalg
from gpuvol.protocol import Pool
from gpuvol.runtime.arrays import NO_ROWS, Floats, Positions
from gpuvol.sampling.preparation.first_pass import Rider, Survey, survey


@dataclass(frozen=True)
class Frame:
    """Working coordinates. The law does not change with them if the regularizer comes along."""

    basis: Floats | None  # None where the stored columns are well conditioned as they are
    root: Floats  # of the regularizer, in these coordinates

    @property
    def order(self) -> int:
        return self.root.shape[1]

    @cached_property
    def regularizer(self) -> Floats:
        return self.root.T @ self.root

    def convert(self, stored_rows: Floats) -> Floats:
        return stored_rows if self.basis is None else stored_rows @ self.basis


class Problem:
    """Rows to choose from, a penalty λ for each column, and rows that are never removed.

    The kept rows and the penalties form the regularizer, diag(λ) + X_KᵀX_K. Nothing is read
    until it is needed, so that a draw can double as the survey: see `adopt_gram`.
    """

    def __init__(
        self,
        pool: Pool,
        penalties: Floats,
        keep: Positions,
        *,
        may_propose: bool = False,
        excluded: Positions = NO_ROWS,
    ) -> None:
        self.pool, self.penalties, self.keep = pool, penalties, keep
        self.excluded = excluded  # not in the pool, but messages count them, as the caller does
        self.envelope: Envelope | None = None  # `prepare` may find one
        self._wants_envelope = may_propose and self.is_plain and pool.resident and not pool.on_gpu
        self._n_leverages_asked = 0
        self._survey: Survey | None = None
        self._whitening: tuple[Floats, Frame] | None = None
        self._leverages: Floats | None = None
        self._running_leverage: Floats | None = None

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

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self._survey = survey(self.pool, self.keep, self.excluded)
        return self._survey

    def survey_with(self, rider: Rider) -> Floats:
        """Survey the pool now, and sum `rider` over its blocks in the same pass."""
        found = survey(self.pool, self.keep, self.excluded, rider)
        self._survey = replace(found, ridden=None)
        return found.ridden

    @property
    def is_prepared(self) -> bool:
        return self._whitening is not None

    def prepare(self) -> tuple[Floats, Frame]:
        """Return W with Wᵀ(XᵀX + diag(λ))W = I, and the frame to work in."""
        if self._whitening is None and self._wants_envelope:
            self._prepare_with_envelope()
        if self._whitening is None:
            root = np.vstack([self.survey.root, linalg.penalty_root(self.penalties)])
            with np.errstate(all="ignore"):
                factors = linalg.trusted_cholesky(root.T @ root, self.pool.precision)
            if factors:
                self._whitening = factors[1], self.stored_frame()
            elif (basis := linalg.whitener(root, self.pool.precision)).size:
                self._whitening = basis, Frame(basis, self.stored_frame().root @ basis)
            else:  # X is all zeros, and the law is uniform, as it is under any ridge
                basis = np.zeros((self.pool.n_columns, 1))
                self._whitening = basis, Frame(basis, np.ones((1, 1)))
        return self._whitening

    def _prepare_with_envelope(self) -> None:
        if found := gram_and_envelope(self.pool.as_block().on_host().matrix):
            gram, self.envelope = found
            self.adopt_gram(gram, self.stored_frame())

    @property
    def whitener(self) -> Floats:
        return self.prepare()[0]

    @property
    def frame(self) -> Frame:
        return self.prepare()[1]

    def stored_frame(self) -> Frame:
        kept_rows = self._survey.kept_rows if self._survey else self.pool.take(self.keep)
        return Frame(None, linalg.stack_roots(kept_rows, linalg.penalty_root(self.penalties)))

    def adopt_gram(self, gram: Floats, frame: Frame) -> bool:
        """Skip the survey if XᵀX + diag(λ), summed in the stored frame, can be trusted."""
        if factors := linalg.trusted_cholesky(gram, self.pool.precision):
            self._whitening = factors[1], frame
        return bool(factors)

    def rank(self) -> int:
        if self.penalties.any():
            return linalg.rank(self.survey.root, self.pool.precision)
        return self.frame.order if self.whitener.any() else 0

    def smallest_size(self) -> int:
        """The number of directions that neither a penalty nor a kept row holds."""
        free = self.penalties == 0
        if self.is_plain:
            return self.rank()
        if not free.any():
            return 0
        root, kept_rows = self.survey.root[:, free], self.survey.kept_rows[:, free]
        precision = self.pool.precision[free]
        return max(linalg.rank(root, precision) - linalg.rank(kept_rows, precision), 0)

    def effective_dimension(self) -> float:
        """The summed leverage of the candidates."""
        if self.is_plain:
            return float(self.rank())
        everyone = np.square(self.survey.root @ self.whitener).sum()
        return max(float(everyone - np.square(self.survey.kept_rows @ self.whitener).sum()), 0.0)

    def leverages(self) -> Floats:
        """Every row's leverage. Remembered, so the caller must not change it."""
        if self._leverages is None:
            whitener = self.whitener
            parts = self.pool.fold(lambda block: [block.leverages(whitener)], list.__add__)
            self._leverages = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return self._leverages

    def leverages_of(self, rows: Positions) -> Floats:
        """For a pool on the host. Once enough have been asked for, all are remembered."""
        self._n_leverages_asked += len(rows)
        if self._leverages is None and self._n_leverages_asked < self.pool.n_rows:
            return self.pool.as_block().on_host().matrix.leverages(rows, self.whitener)
        return self.leverages()[rows]

    def running_leverage(self) -> Floats:
        if self._running_leverage is None:
            self._running_leverage = self.leverages().cumsum()
        return self._running_leverage
