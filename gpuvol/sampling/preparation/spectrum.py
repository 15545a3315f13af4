"""The effective dimension d_λ = Σ σ² / (σ² + λ), solved for λ."""

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats


def singular_values(root: Floats, precision: Floats) -> Floats:
    """Those that are not zero."""
    singular = np.linalg.svd(root, compute_uv=False)[: linalg.rank(root, precision)]
    return singular[singular > 0].astype(np.float64)


def lam_for(singular: Floats, dimension: float) -> float:
    from scipy.optimize import brentq
    from scipy.special import expit

    if dimension >= len(singular):
        return 0.0
    log_squares = 2 * np.log(singular)  # logarithms, because σ² can overflow
    log_lam = brentq(
        lambda log_lam: expit(log_squares - log_lam).sum() - dimension,
        log_squares[-1] - 800,
        log_squares[0] + 800,
    )
    return float(np.exp(min(log_lam, 709)))
