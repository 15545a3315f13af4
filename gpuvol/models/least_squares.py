"""Least squares and ridge on a few rows, accurate whatever the scale of the columns."""

import numpy as np

from gpuvol.linalg import factorizations
from gpuvol.runtime.arrays import Floats


def solve_ridge(
    rows: Floats, labels: Floats | None, penalties: Floats, precision: Floats
) -> Floats:
    """Return the shortest w, (d, k), that minimizes ‖rows · w − labels‖² + Σ penalties · w².

    `rows` is (n, d) and `labels` is (n, k). None stands for the identity, which gives the
    pseudoinverse. `precision` is the relative rounding in each column, and decides the rank.
    """
    n_rows, n_columns = rows.shape
    if not n_rows:
        return np.zeros((n_columns, 0 if labels is None else labels.shape[1]))
    if np.count_nonzero(penalties) > n_rows:
        return _solve_in_row_space(rows, labels, penalties, precision)

    stacked = np.vstack([rows, factorizations.penalty_root(penalties)])
    norms = factorizations.column_norms(stacked)
    left, singular_values, right = np.linalg.svd(stacked / norms, full_matrices=False)
    nonzero = factorizations.resolved(singular_values, right, precision)
    coordinates = left[:n_rows, nonzero].T / singular_values[nonzero, None]
    if labels is not None:
        coordinates = coordinates @ labels
    scaled_solution = right[nonzero].T @ coordinates
    if nonzero.sum() == n_columns:
        return scaled_solution / norms[:, None]
    return _shortest_solution(scaled_solution, right[nonzero], norms)


def _solve_in_row_space(
    rows: Floats, labels: Floats | None, penalties: Floats, precision: Floats
) -> Floats:
    """Solve a wide problem with nothing d × d, as its penalized part lies in the rows' span."""
    n_rows = len(rows)
    penalized = penalties != 0
    scales = np.sqrt(penalties[penalized])
    coordinates, basis = factorizations.row_space(rows[:, penalized] / scales)
    reduced = solve_ridge(
        np.hstack([coordinates, rows[:, ~penalized]]),
        labels,
        np.append(np.ones(n_rows), penalties[~penalized]),
        np.append(np.zeros(n_rows), precision[~penalized]),
    )
    solution = np.empty((len(penalties), reduced.shape[1]))
    solution[penalized] = basis @ reduced[:n_rows] / scales[:, None]
    solution[~penalized] = reduced[n_rows:]
    return solution


def _shortest_solution(scaled_solution: Floats, determined: Floats, norms: Floats) -> Floats:
    """Return the shortest w for which norms · w agrees with `scaled_solution` where it must.

    `determined` has orthonormal rows, which span the directions that the labels fix.
    """
    solution = scaled_solution / norms[:, None]
    # A column outside every dependency stays as it is, so its rounding cannot leak into others.
    dependent = factorizations.squared_norms(determined.T) < 1 - 1e-12
    _, singular_values, directions = np.linalg.svd(determined[:, dependent], full_matrices=False)
    directions = directions[singular_values > 0.5]  # Each singular value is 1 or 0.
    if directions.size:
        coordinates, basis = factorizations.row_space(directions * norms[dependent])
        fixed_values = directions @ scaled_solution[dependent]
        solution[dependent] = basis @ np.linalg.solve(coordinates, fixed_values)
    return solution
