"""Generated data, for the demo, the self-check and the benchmarks."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuvol.runtime.arrays import Floats, spans

MSD_SHAPE = (463_715, 90)  # the training set of YearPredictionMSD


def generated_pool(n_rows: int, n_columns: int, seed: int = 0) -> Floats:
    """Correlated, off-centre, heavy-tailed columns whose scales span 1 to 2,000."""
    rng = np.random.default_rng(seed)
    scales = rng.permutation(np.geomspace(1, 2000, n_columns))
    rotation = np.linalg.qr(rng.standard_normal((n_columns, n_columns)))[0]
    mixing = np.geomspace(1, 0.05, n_columns)[:, None] * rotation
    mixing *= scales / np.linalg.norm(mixing, axis=0)
    centre = scales * rng.standard_normal(n_columns)
    X = np.empty((n_rows, n_columns))
    for rows in spans(n_rows, 8192):
        noise = rng.standard_normal(X[rows].shape)
        noise /= np.sqrt(rng.chisquare(5, (len(noise), 1)) / 3)  # Student's t, unit variance
        X[rows] = noise @ mixing + centre
    return X


def generated_embeddings(
    n_rows: int, n_columns: int, dtype: DTypeLike = np.float64, seed: int = 0
) -> NDArray[Any]:
    """Like a text model's vectors: a decaying spectrum, a common offset, and rows of length 1."""
    rng = np.random.default_rng(seed)
    spectrum = np.arange(1, n_columns + 1) ** -0.7
    mixing = spectrum[:, None] * np.linalg.qr(rng.standard_normal((n_columns, n_columns)))[0]
    offset = rng.standard_normal(n_columns) * np.sqrt(np.mean(spectrum**2))
    X = np.empty((n_rows, n_columns), dtype)
    for rows in spans(n_rows, 8192):
        vectors = rng.standard_normal(X[rows].shape) @ mixing + offset
        X[rows] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return X


def generated_labels(X: Floats, seed: int = 0) -> Floats:
    """A linear signal, and noise as large as the signal."""
    rng = np.random.default_rng([seed, 1])
    signal = X @ (rng.standard_normal(X.shape[1]) / X[:8192].std(axis=0))
    return signal + signal.std() * rng.standard_normal(len(X))
