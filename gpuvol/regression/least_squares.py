"""Least squares and ridge on a few rows, accurate whatever the scale of the columns."""

import numpy as np

from gpuvol.host import linalg
from gpuvol.runtime.arrays import Floats


def solve(rows: Floats, labels: Floats | None, penalties: Floats, precision: Floats) -> Floats:
    """The shortest w that minimizes ‖rows · w − labels‖² + Σ penalties · w².

    `labels` is 2-D. None stands for the identity, which gives the pseudoinverse.
    """
    n_rows, n_columns = rows.shape
    if not n_rows:
        return np.zeros((n_columns, 0 if labels is None else labels.shape[1]))
    if np.count_nonzero(penalties) > n_rows:
        return _solve_in_span(rows, labels, penalties, precision)
    stacked = np.vstack([rows, linalg.penalty_root(penalties)])
    norms = linalg.column_norms(stacked)
    left, singular, right = np.linalg.svd(stacked / norms, full_matrices=False)
    present = linalg.resolved(singular, right, precision)
    parts = left[:n_rows, present].T / singular[present, None]
    scaled = right[present].T @ (parts if labels is None else parts @ labels)
    if present.sum() == n_columns:
        return scaled / norms[:, None]
    return _shortest(scaled, right[present], norms)


def _solve_in_span(
    rows: Floats, labels: Floats | None, penalties: Floats, precision: Floats
) -> Floats:
    """The penalized coefficients lie in the rows' span, so nothing d × d is needed."""
    free, n_rows = penalties == 0, len(rows)
    scales = np.sqrt(penalties[~free])
    coordinates, span = linalg.row_space(rows[:, ~free] / scales)
    narrow = solve(
        np.hstack([coordinates, rows[:, free]]),
        labels,
        np.append(np.ones(n_rows), penalties[free]),
        np.append(np.zeros(n_rows), precision[free]),
    )
    solution = np.empty((len(free), narrow.shape[1]))
    solution[~free], solution[free] = span @ narrow[:n_rows] / scales[:, None], narrow[n_rows:]
    return solution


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
