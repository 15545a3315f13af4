"""The serial heart of every bundle of trials: Cholesky elimination with a trial before each step.

Removing a row, or adding one in forward sampling, is one step of elimination on a matrix whose
diagonal holds the rows' chances. So a bundle needs only its own rows' part of that
matrix (Epperly, Tropp and Webber, "Embrace rejection", 2024).
"""

import numpy as np
from scipy.linalg import lapack

from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.jit import compiled


def eliminate(
    matrix: Floats, rows: Positions, thresholds: Floats, most: int
) -> tuple[Positions, Floats]:
    """Make the trials in turn, and pass each whose diagonal entry is by then above its threshold.

    `matrix` has a line for each trial, and `rows` says whose it is: once a row has passed, its
    later trials are void. Return at most `most` trials, and R with RᵀR their part of the matrix.
    """
    size = min(most, len(matrix))
    lines, root = np.empty((size, len(matrix))), np.zeros((size, size))
    passed, diagonal = np.empty(size, dtype=np.int64), matrix.diagonal().copy()
    count = _run(np.ascontiguousarray(matrix), rows, thresholds, diagonal, lines, passed, root)
    return passed[:count], root[:count, :count]


def inverse_transpose(root: Floats) -> Floats:
    return lapack.dtrtri(root.T, lower=True)[0]


@compiled
def _run(
    matrix: Floats,
    rows: Positions,
    thresholds: Floats,
    diagonal: Floats,
    lines: Floats,
    passed: Positions,
    root: Floats,
) -> int:
    count = 0
    for trial in range(len(rows)):
        if count == len(passed) or not diagonal[trial] > thresholds[trial]:
            continue
        # Only the later trials matter. Slices from 0 let the compiler vectorize.
        line, later, owners = lines[count, trial:], diagonal[trial:], rows[trial:]
        given, scale = matrix[trial, trial:], 1 / np.sqrt(later[0])
        for j in range(len(line)):
            line[j] = given[j]
        for k in range(0, count - 3, 4):  # four at a time, to store the line less often
            a, b = lines[k, trial:], lines[k + 1, trial:]
            c, d = lines[k + 2, trial:], lines[k + 3, trial:]
            wa, wb, wc, wd = a[0], b[0], c[0], d[0]
            for j in range(len(line)):
                line[j] -= wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j]
        for k in range(count - count % 4, count):
            a = lines[k, trial:]
            wa = a[0]
            for j in range(len(line)):
                line[j] -= wa * a[j]
        for j in range(len(line)):
            line[j] *= scale
            later[j] = -1.0 if owners[j] == rows[trial] else later[j] - line[j] * line[j]
        for k in range(count + 1):
            root[k, count] = lines[k, trial]
        passed[count] = trial
        count += 1
    return count
