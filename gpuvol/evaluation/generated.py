"""Generated data, for the demo, the self-check and the benchmarks."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuvol.runtime.arrays import Floats, spans

MSD_SHAPE = (463_715, 90)  # This is the shape of the training set of YearPredictionMSD.
_BLOCK_ROWS = 8192  # Rows are made so many at a time, which keeps the temporaries small.


def generated_pool(n_rows: int, n_columns: int, seed: int = 0) -> Floats:
    """Return correlated, off-centre, heavy-tailed columns whose scales span 1 to 2,000."""
    rng = np.random.default_rng(seed)
    scales = rng.permutation(np.geomspace(1, 2000, n_columns))
    mixing = np.geomspace(1, 0.05, n_columns)[:, None] * _random_rotation(n_columns, rng)
    mixing *= scales / np.linalg.norm(mixing, axis=0)
    centre = scales * rng.standard_normal(n_columns)
    X = np.empty((n_rows, n_columns))
    for rows in spans(n_rows, _BLOCK_ROWS):
        noise = rng.standard_normal(X[rows].shape)
        # This gives Student's t with 5 degrees of freedom, scaled to unit variance.
        noise /= np.sqrt(rng.chisquare(5, (len(noise), 1)) / 3)
        X[rows] = noise @ mixing + centre
    return X


def generated_embeddings(
    n_rows: int, n_columns: int, dtype: DTypeLike = np.float64, seed: int = 0
) -> NDArray[Any]:
    """Return rows like a text model's: of length 1, with a decaying spectrum and an offset."""
    rng = np.random.default_rng(seed)
    spectrum = np.arange(1, n_columns + 1) ** -0.7
    mixing = spectrum[:, None] * _random_rotation(n_columns, rng)
    offset = rng.standard_normal(n_columns) * np.sqrt(np.mean(spectrum**2))
    X = np.empty((n_rows, n_columns), dtype)
    for rows in spans(n_rows, _BLOCK_ROWS):
        vectors = rng.standard_normal(X[rows].shape) @ mixing + offset
        X[rows] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return X


def generated_labels(X: Floats, seed: int = 0) -> Floats:
    """Return a linear signal, plus noise as large as the signal."""
    rng = np.random.default_rng([seed, 1])  # This stream differs from X's for the same seed.
    signal = X @ (rng.standard_normal(X.shape[1]) / X[:_BLOCK_ROWS].std(axis=0))
    return signal + signal.std() * rng.standard_normal(len(X))


def _random_rotation(order: int, rng: np.random.Generator) -> Floats:
    rotation, _ = np.linalg.qr(rng.standard_normal((order, order)))
    return rotation
