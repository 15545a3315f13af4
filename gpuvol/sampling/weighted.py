"""Samplers whose rows may repeat, each weighted by 1 / (size · its chance under leverage)."""

import numpy as np

from gpuvol.host.linalg import squared_norms
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.progress import silent
from gpuvol.sampling.forward import spanning_rows
from gpuvol.sampling.preparation.prepared import Prepared


def leverage_draws(
    prepared: Prepared, size: int, n_draws: int, rng: np.random.Generator, *, spanning: bool
) -> tuple[Positions, Floats]:
    """Rows drawn i.i.d. by leverage.

    With `spanning`, d of them are a volume sample instead: leveraged volume sampling
    (Dereziński, Warmuth and Hsu, arXiv 1802.06749).
    """
    rank = prepared.coordinates.order
    n_independent = size - rank if spanning else size
    proposals = prepared.leverages.propose(
        n_draws * n_independent, rng, with_rows=False, exact=True
    )
    rows = proposals.positions.reshape(n_draws, n_independent)
    leverages = proposals.weights.reshape(n_draws, n_independent)
    if spanning:
        cores = spanning_rows(prepared, n_draws, rng, silent)
        whitened = prepared.problem.pool.take(cores.ravel()) @ prepared.whitener
        rows = np.hstack([rows, cores])
        leverages = np.hstack([leverages, squared_norms(whitened).reshape(cores.shape)])
    order = np.argsort(rows, axis=1, kind="stable")
    weights = rank / (size * leverages)
    return np.take_along_axis(rows, order, axis=1), np.take_along_axis(weights, order, axis=1)
