"""What a careful user would write in plain NumPy."""

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions


def leverage_sample(X: Floats, size: int, rng: np.random.Generator, lam: float = 0) -> Positions:
    """Draw rows in proportion to leverage, by Cholesky, which is far faster than the usual QR."""
    gram = X.T @ X
    gram[np.diag_indices_from(gram)] += lam
    whitened = X @ np.linalg.inv(np.linalg.cholesky(gram)).T
    leverages = np.einsum("ij,ij->i", whitened, whitened)
    cumulative = leverages.cumsum(dtype=np.float64)
    return cumulative.searchsorted(rng.random(size) * cumulative[-1])


def workable_lam(X: Floats, lam: float) -> float:
    """Return λ, raised if need be until `leverage_sample` can factor the Gram matrix of X.

    Dead and dependent columns stop Cholesky. A larger λ changes the leverages, but not the time.
    """
    gram = X.T @ X
    identity = np.eye(len(gram), dtype=gram.dtype)
    rounding_error = float(np.finfo(gram.dtype).eps * gram.max())
    while True:
        try:
            np.linalg.cholesky(gram + lam * identity)
        except np.linalg.LinAlgError:
            lam = max(10 * lam, rounding_error)
        else:
            return lam


def regvol(X: Floats, size: int, rng: np.random.Generator) -> Positions:
    """Run the paper's RegVol at λ = 0."""
    X = X.copy()
    rows = np.arange(len(X))
    Z = np.linalg.inv(X.T @ X)
    h = 1 - np.einsum("ij,ij->i", X @ Z, X)
    for last in range(len(X) - 1, size - 1, -1):
        cumulative = h[: last + 1].cumsum()
        i = cumulative.searchsorted(rng.random() * cumulative[-1])
        v = Z @ X[i] / np.sqrt(h[i])
        # The last row takes the removed row's place, so each step touches only the rows alive.
        X[i] = X[last]
        h[i] = h[last]
        rows[i] = rows[last]
        h[:last] -= (X[:last] @ v) ** 2
        Z += np.outer(v, v)
    return np.sort(rows[:size])
