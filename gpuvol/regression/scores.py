"""The optimal-design scores of a set of rows, as R's AlgDesign defines them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gpuvol.host import linalg
from gpuvol.protocol import Block, Pool
from gpuvol.runtime import memory
from gpuvol.runtime.arrays import Floats


class DesignScores(NamedTuple):
    """With k columns, s rows and M = (X_SᵀX_S + λI) / s."""

    d: float  # det(M)^(1/k); higher is better
    a: float  # tr(M⁻¹) / k; lower
    i: float  # the mean of xᵀM⁻¹x over the pool; lower
    g: float  # k over the largest xᵀM⁻¹x in the pool; higher


def inverse_root_of_moments(rows: Floats, penalties: Floats, precision: Floats) -> Floats | None:
    """T with T Tᵀ = M⁻¹, or None if M is singular."""
    k = rows.shape[1]
    if len(rows) < np.count_nonzero(penalties == 0):
        return None
    memory.require(48 * k**2, f"scoring a design with {k:,} columns", "use fewer columns")
    with np.errstate(all="ignore"):
        factors = linalg.trusted_cholesky(rows.T @ rows + np.diag(penalties), precision)
    if factors:
        return np.sqrt(len(rows)) * factors[1]
    root = linalg.whitener(linalg.stack_roots(rows, linalg.penalty_root(penalties)), precision)
    return np.sqrt(len(rows)) * root if root.shape[1] == k else None


def scores_of(pool: Pool, rows: Floats, penalties: Floats) -> DesignScores:
    """In one pass. `i` is NaN if the pool has an entry that is not finite."""
    if (root := inverse_root_of_moments(rows, penalties, pool.precision)) is None:
        return DesignScores(0.0, np.inf, np.inf, 0.0)
    found = pool.fold(partial(_count_sum_and_peak, root), list.__add__)
    (counts, sums, peaks), k = np.transpose(found), len(root)
    with np.errstate(all="ignore"):
        d, a = np.exp(-2 * np.linalg.slogdet(root)[1] / k), np.square(root).sum() / k
        return DesignScores(*map(float, (d, a, sums.sum() / counts.sum(), k / peaks.max())))


def _count_sum_and_peak(root: Floats, block: Block) -> list[tuple[float, float, float]]:
    variances = block.leverages(root)
    return [(len(variances), variances.sum(), variances.max(initial=0.0))]
