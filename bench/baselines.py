"""What a careful user would write in plain NumPy."""

import numpy as np

from gpuvol.runtime.arrays import Floats, Positions


def leverage_sample(X: Floats, size: int, rng: np.random.Generator) -> Positions:
    """By Cholesky and one product, which is far faster than the usual QR."""
    whitened = X @ np.linalg.inv(np.linalg.cholesky(X.T @ X)).T
    running = np.einsum("ij,ij->i", whitened, whitened).cumsum(dtype=np.float64)
    return running.searchsorted(rng.random(size) * running[-1])


def regvol(X: Floats, size: int, rng: np.random.Generator) -> Positions:
    """A removed row is overwritten by the last, so each step touches only the rows alive."""
    X, rows = X.copy(), np.arange(len(X))
    Z = np.linalg.inv(X.T @ X)
    h = 1 - np.einsum("ij,ij->i", X @ Z, X)
    for last in range(len(X) - 1, size - 1, -1):
        running = h[: last + 1].cumsum()
        i = running.searchsorted(rng.random() * running[-1])
        v = Z @ X[i] / np.sqrt(h[i])
        X[i], h[i], rows[i] = X[last], h[last], rows[last]
        h[:last] -= (X[:last] @ v) ** 2
        Z += np.outer(v, v)
    return np.sort(rows[:size])
