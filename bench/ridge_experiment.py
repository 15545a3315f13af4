"""Ridge loss against sample size: regularized volume sampling and reweighted leverage sampling."""

from typing import Any

import numpy as np

import gpuvol
from gpuvol.evaluation import losses
from gpuvol.runtime.arrays import Floats

_LABELS_PER_COLUMN = (0.5, 0.75, 1, 1.5, 2, 3, 5, 10)

# Each candidate for λ is the one that gives this effective dimension, as a share of d.
_DIMENSION_SHARES = (0.99999, 0.9999, 0.999, 0.99, 0.9, 0.75, 0.5, 0.25)


def run(X: Floats, y: Floats, n_runs: int) -> dict[str, Any]:
    """Return each sampler's loss at each size, relative to least squares on all labels."""
    d = X.shape[1]
    sizes = [round(share * d) for share in _LABELS_PER_COLUMN]
    lam = _best_lam(X, y, sizes, n_runs // 4)
    least_error = losses.least_error(X, y)
    quartiles = {}
    means = {}
    for sampler, errors in _errors(X, y, sizes, lam, n_runs, seed=0).items():
        relative = errors / least_error
        quartiles[sampler] = np.percentile(relative, [25, 50, 75], axis=1).T.tolist()
        means[sampler] = relative.mean(axis=1).tolist()
    return {
        "sizes": sizes,
        "lam": lam,
        "d_lam": gpuvol.VolumeSampler(X, lam=lam).effective_dimension,
        "runs": n_runs,
        "quartiles": quartiles,
        "means": means,
    }


def _best_lam(X: Floats, y: Floats, sizes: list[int], n_runs: int) -> float:
    """Return the λ that serves both samplers best, in pilot runs with a seed of their own."""

    def mean_log_error(lam: float) -> float:
        errors = _errors(X, y, sizes, lam, n_runs, seed=1)
        medians = np.median(list(errors.values()), axis=-1)
        return float(np.log(medians).mean())

    d = X.shape[1]
    candidates = [gpuvol.lam_for_dimension(X, share * d) for share in _DIMENSION_SHARES]
    rounded = [float(f"{lam:.2g}") for lam in candidates]
    return min(rounded, key=mean_log_error)


def _errors(
    X: Floats, y: Floats, sizes: list[int], lam: float, n_runs: int, seed: int
) -> dict[str, Floats]:
    """Return each sampler's mean squared errors, of shape (sizes, runs)."""
    rng = np.random.default_rng(seed)
    # A draw from a larger draw is itself a draw, which spares a pass over X for each size.
    largest_draws = gpuvol.volume_sample(X, sizes[-1], lam=lam, n_draws=n_runs, rng=rng)
    volume_errors = []
    leverage_errors = []
    for size in sizes:
        draws = []
        for larger in largest_draws:
            draws.append(larger[gpuvol.volume_sample(X[larger], size, lam=lam, rng=rng)])
        rows = np.array(draws)
        volume_errors.append(losses.errors_of_draws(X, y, rows, np.ones(rows.shape), lam))

        rows, weights = gpuvol.leverage_sample(X, size, n_draws=n_runs, rng=rng)
        leverage_errors.append(losses.errors_of_draws(X, y, rows, weights, lam))
    return {"volume": np.array(volume_errors), "leverage": np.array(leverage_errors)}
