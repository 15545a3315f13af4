"""How well k rows or columns stand for a real matrix: python -m bench.few_rows [FOLDER]

The error is the squared distance of all rows from the span of the k that were chosen, over that of
the best approximation of rank k. So it is at least 1.
"""

import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import scipy.linalg

import gpuvol
from bench import real_rows
from bench.report import table
from gpuvol.runtime.arrays import Floats, Positions

SIZES = (5, 10, 20)
N_DRAWS = 20
MOST_ROWS = 1000

# The one-hot tables are left out, as a few columns in large units make up nearly all of their norm.
SETS = ("text", "herg", "soil", "msd64", "digits", "meat", "series")


def choices(X: Floats, k: int, left: Floats, pivots: Positions) -> dict[str, Positions]:
    """Return each method's draws, as (draws, k). `left` holds the left singular vectors of X."""
    rng = np.random.default_rng(0)
    lam = gpuvol.lam_for_dimension(X, k)
    uniform = [rng.choice(len(X), k, replace=False) for _ in range(N_DRAWS)]
    return {
        "uniform": np.array(uniform),
        "ridge": gpuvol.volume_sample(X, k, lam=lam, n_draws=N_DRAWS, rng=rng),
        "top k vectors": gpuvol.volume_sample(left[:, :k], k, n_draws=N_DRAWS, rng=rng),
        "pivoted QR": pivots[np.newaxis, :k],
    }


def squared_error(X: Floats, rows: Positions) -> float:
    """Return the summed squared distances of the rows of X from the span of some of them."""
    basis = scipy.linalg.orth(X[rows].T)
    residuals = X - (X @ basis) @ basis.T
    return float(np.vdot(residuals, residuals))


def error_ratios(X: Floats) -> Iterator[dict[str, float]]:
    """Yield for each size every method's mean error, over the least that its rank allows."""
    left, singular, _ = np.linalg.svd(X, full_matrices=False)
    _, pivots = scipy.linalg.qr(X.T, mode="r", pivoting=True)
    # This has the same distances and angles between rows as X, and may have far fewer columns.
    rotated = left * singular
    for k in SIZES:
        least_error = np.sum(singular[k:] ** 2)
        ratios = {}
        for method, draws in choices(rotated, k, left, pivots).items():
            errors = [squared_error(rotated, rows) for rows in draws]
            ratios[method] = float(np.mean(errors) / least_error)
        yield ratios


def geometric_means(results: list[dict[str, float]]) -> dict[str, float]:
    """Return each method's geometric mean over some results."""
    means = {}
    for method in results[0]:
        logs = np.log([result[method] for result in results])
        means[method] = float(np.exp(logs.mean()))
    return means


def matrices(folder: Path | None) -> dict[str, Floats]:
    """Return the real matrices that are at hand, by title, and say which are not."""
    found = {}
    for name in SETS:
        source = real_rows.SOURCES[name]
        try:
            rows = source.load(folder)
        except real_rows.MissingDataError as error:
            print(f"Skipped {source.title}: {error}", file=sys.stderr)
            continue
        n_rows = min(len(rows), MOST_ROWS)
        found[source.title] = real_rows.resampled(rows, n_rows).astype(np.float64)
    return found


def main(folder: Path | None) -> None:
    """Print a table of the errors, with a line for the rows and for the columns of each matrix."""
    results = {}
    for (title, X), kind in product(matrices(folder).items(), ("rows", "columns")):
        ratios = error_ratios(X if kind == "rows" else X.T)
        results[f"{title}: {kind}"] = geometric_means(list(ratios))
    results["All"] = geometric_means(list(results.values()))

    lines = []
    for title, means in results.items():
        lines.append([title, *(f"{mean:.2f}" for mean in means.values())])
    print(table(["matrix", *results["All"]], lines))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
