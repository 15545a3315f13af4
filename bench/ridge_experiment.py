"""Ridge loss against sample size: regularized volume sampling and reweighted leverage sampling."""

from typing import Any

import numpy as np

import gpuvol
from gpuvol.evaluation import losses as evaluation
from gpuvol.runtime.arrays import Floats

_LABELS_PER_COLUMN = (0.5, 0.75, 1, 1.5, 2, 3, 5, 10)
_DIMENSION_SHARES = (
    0.99999,
    0.9999,
    0.999,
    0.99,
    0.9,
    0.75,
    0.5,
    0.25,
)  # the candidates for λ, by d_λ / d


def run(X: Floats, y: Floats, n_runs: int) -> dict[str, Any]:
    """λ is whichever candidate serves both samplers best, on pilot runs with another seed."""
    d, least = X.shape[1], evaluation.least_error(X, y)
    sizes = [round(share * d) for share in _LABELS_PER_COLUMN]
    lams = [float(f"{gpuvol.lam_for_dimension(X, share * d):.2g}") for share in _DIMENSION_SHARES]

    def pilot_score(lam: float) -> float:
        errors = _errors(X, y, sizes, lam, n_runs // 4, seed=1)
        return float(np.log(np.median(list(errors.values()), axis=-1)).mean())

    lam = min(lams, key=pilot_score)
    errors = _errors(X, y, sizes, lam, n_runs, seed=0)
    return {
        "sizes": sizes,
        "lam": lam,
        "d_lam": gpuvol.VolumeSampler(X, lam=lam).effective_dimension,
        "runs": n_runs,
        "quartiles": {
            k: np.percentile(v / least, [25, 50, 75], axis=1).T.tolist() for k, v in errors.items()
        },
        "means": {k: (v / least).mean(axis=1).tolist() for k, v in errors.items()},
    }


def _errors(
    X: Floats, y: Floats, sizes: list[int], lam: float, n_runs: int, seed: int
) -> dict[str, Floats]:
    rng = np.random.default_rng(seed)
    largest = gpuvol.volume_sample(X, sizes[-1], lam=lam, n_draws=n_runs, rng=rng)
    volume, leverage = [], []
    for size in sizes:
        # A draw from a draw is a draw, which spares a pass over X for each size.
        rows = np.array(
            [own[gpuvol.volume_sample(X[own], size, lam=lam, rng=rng)] for own in largest]
        )
        volume.append(evaluation.errors_of_draws(X, y, rows, np.ones(rows.shape), lam))
        rows, weights = gpuvol.leverage_sample(X, size, n_draws=n_runs, rng=rng)
        leverage.append(evaluation.errors_of_draws(X, y, rows, weights, lam))
    return {"volume": np.array(volume), "leverage": np.array(leverage)}
