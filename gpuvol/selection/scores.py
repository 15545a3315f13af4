"""The optimal-design scores of a set of rows, as R's AlgDesign defines them.

With k columns and s rows, all are functions of the information matrix M = (X_SᵀX_S + λI) / s.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.models.features import Features
from gpuvol.protocol import Block, Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats, Positions

# These limit the comparison with uniform rows, in multiply-adds.
_CHEAP_WORK = 2e9
_MAX_WORK = 20 * _CHEAP_WORK
_MIN_SAMPLE_ROWS = 4000


class DesignScores(NamedTuple):
    """The four scores of a design, with k columns, s rows and M = (X_SᵀX_S + λI) / s."""

    d: float  # det(M)^(1/k); higher is better
    a: float  # tr(M⁻¹) / k; lower is better
    i: float  # the mean of xᵀM⁻¹x over the pool; lower is better
    g: float  # k over the largest xᵀM⁻¹x in the pool; higher is better


class UniformComparison(NamedTuple):
    """The score `i` of the chosen rows, beside its median for as many uniform ones."""

    chosen: float
    uniform: float
    lam: float  # the given penalty, or 1 where that leaves the chosen rows singular


def score_design(pool: Pool, rows: Floats, penalties: Floats) -> DesignScores:
    """Score some rows, (s, k), in one pass. `i` is NaN if the pool has NaN or infinity."""
    root = _inverse_information_root(rows, penalties, pool.precision)
    if root is None:
        return DesignScores(d=0.0, a=np.inf, i=np.inf, g=0.0)
    by_block = pool.fold(partial(_summarize_variances, root), list.__add__)
    counts, sums, maxima = np.transpose(by_block)
    k = len(root)
    with np.errstate(all="ignore"):
        return DesignScores(
            d=float(np.exp(-2 * np.linalg.slogdet(root).logabsdet / k)),
            a=float(np.square(root).sum() / k),
            i=float(sums.sum() / counts.sum()),
            g=float(k / maxima.max()),
        )


def _inverse_information_root(rows: Floats, penalties: Floats, precision: Floats) -> Floats | None:
    """Return T with T Tᵀ = M⁻¹, or None if M is singular."""
    n_rows, k = rows.shape
    if n_rows < np.count_nonzero(penalties == 0):
        return None
    # This allows for six k × k matrices of float64.
    memory.require(48 * k**2, f"scoring a design with {k:,} columns", "use fewer columns")
    with np.errstate(all="ignore"):
        cholesky = factorizations.trusted_cholesky(rows.T @ rows + np.diag(penalties), precision)
    if cholesky:
        _, inverse_root = cholesky
    else:
        root = factorizations.stack_roots(rows, factorizations.penalty_root(penalties))
        inverse_root = factorizations.whitener(root, precision)
    has_full_rank = inverse_root.shape[1] == k
    return np.sqrt(n_rows) * inverse_root if has_full_rank else None


def _summarize_variances(root: Floats, block: Block) -> list[tuple[float, float, float]]:
    """Return the count, the sum and the maximum of xᵀM⁻¹x over a block."""
    variances = block.leverages(root)
    return [(len(variances), variances.sum(), variances.max(initial=0.0))]


def compare_with_uniform(
    features: Features, rows: Positions, lam: float
) -> UniformComparison | None:
    """Compare rows with uniform ones, from a sample of a large pool. None if that would be slow."""
    pool = features.pool
    work = pool.n_columns**2 * (len(rows) + pool.n_columns)
    if work > _MAX_WORK:
        return None
    rng = np.random.default_rng(0)
    n_sampled = min(max(_MIN_SAMPLE_ROWS, 3 * len(rows)), pool.n_rows)
    sampled_rows = rng.choice(pool.n_rows, n_sampled, replace=False)
    chosen, sample = np.split(pool.take(np.append(rows, sampled_rows)), [len(rows)])
    if len(sample) == pool.n_rows and pool.n_columns > 2 * pool.n_rows:
        # The features of so few rows span few directions, and the scores are the same in those.
        basis, _ = np.linalg.qr(sample[:, 1:].T)
        chosen = np.column_stack([chosen[:, 0], chosen[:, 1:] @ basis])
        sample = np.column_stack([sample[:, 0], sample[:, 1:] @ basis])
        second_moments = sample.T @ sample / len(sample)
    elif pool.resident and pool.n_rows * pool.n_columns**2 < _CHEAP_WORK:
        second_moments = pool.as_block().gram(None) / pool.n_rows
    else:
        second_moments = sample.T @ sample / len(sample)

    def score(design: Floats, lam: float) -> float:
        """Return `i`, as tr(M⁻¹ · second_moments)."""
        width = design.shape[1]
        penalties = features.design.penalties(lam)[:width]
        root = _inverse_information_root(design, penalties, pool.precision[:width])
        return np.inf if root is None else float(np.vdot(second_moments @ root, root))

    chosen_score = score(chosen, lam)
    if np.isinf(chosen_score):
        lam = 1.0
        chosen_score = score(chosen, lam)
    uniform_scores = [
        score(rng.choice(sample, len(rows), replace=False), lam)
        for _ in range(_affordable_draws(work))
    ]
    return UniformComparison(chosen_score, float(np.median(uniform_scores)), lam)


def _affordable_draws(work_per_draw: float) -> int:
    """Return how many uniform draws to score. The count is odd, so the median is one of them."""
    if work_per_draw < _CHEAP_WORK / 100:
        return 21
    return 3 if work_per_draw < _CHEAP_WORK else 1
