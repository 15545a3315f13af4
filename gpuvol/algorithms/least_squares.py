"""Least squares and ridge on a few rows, accurate whatever the scale of the columns."""

import numpy as np

from gpuvol.algorithms import linalg
from gpuvol.runtime.arrays import Floats


def solve(rows: Floats, labels: Floats | None, penalties: Floats) -> Floats:
    """The shortest w that minimizes ‖rows · w − labels‖² + Σ penalties · w².

    `labels` is 2-D. None stands for the identity, which gives the pseudoinverse.
    """
    n_rows, n_columns = rows.shape
    if not n_rows:
        return np.zeros((n_columns, 0 if labels is None else labels.shape[1]))
    if n_columns > n_rows and penalties.all():
        # The solution lies in the rows' span, so nothing d × d is needed.
        scales = np.sqrt(penalties)
        coordinates, span = linalg.row_space(rows / scales)
        return span @ solve(coordinates, labels, np.ones(n_rows)) / scales[:, None]
    stacked = np.vstack([rows, linalg.penalty_root(penalties)])
    norms = linalg.column_norms(stacked)
    left, singular, right = np.linalg.svd(stacked / norms, full_matrices=False)
    rank = np.count_nonzero(singular > linalg.RANK_TOLERANCE * singular[0])
    parts = left[:n_rows, :rank].T / singular[:rank, None]
    scaled = right[:rank].T @ (parts if labels is None else parts @ labels)
    if rank == n_columns:
        return scaled / norms[:, None]
    return _shortest(scaled, right[:rank], norms)


def _shortest(scaled: Floats, seen: Floats, norms: Floats) -> Floats:
    """The shortest w for which norms · w agrees with `scaled` in the directions `seen`."""
    solution = scaled / norms[:, None]
    # A column outside every dependency stays as it is, so its rounding cannot leak into others.
    involved = linalg.squared_norms(seen.T) < 1 - 1e-12
    _, singular, directions = np.linalg.svd(seen[:, involved], full_matrices=False)
    directions = directions[singular > 0.5]  # each is 1 or 0
    if directions.size:
        coordinates, span = linalg.row_space(directions * norms[involved])
        solution[involved] = span @ np.linalg.solve(coordinates, directions @ scaled[involved])
    return solution
