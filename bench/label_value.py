"""What each label buys from gpuvol and from its rivals, and how honest gpuvol's estimates are."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import RidgeCV
from sklearn.metrics import pairwise_distances, r2_score

import gpuvol
from bench.datasets import Dataset
from gpuvol.evaluation import losses as evaluation
from gpuvol.labelling.choice import choose
from gpuvol.labelling.features import Features
from gpuvol.labelling.model import Labelled, Wanted, fit_and_assess
from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.threads import own_threads

BUDGETS = (0.5, 1, 2, 5)  # labels for each coefficient
WIDE_BUDGETS = (30, 100, 300)
_MOST_ROWS = 5000


def uniform(A: Floats, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    return rng.permutation(len(A))[:size], None


def kennard_stone(A: Floats, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    rows, gaps = [int(rng.integers(len(A)))], np.full(len(A), np.inf)
    for _ in range(size - 1):
        gaps = np.minimum(gaps, np.square(A - A[rows[-1]]).sum(axis=1))
        gaps[rows[-1]] = -1
        rows.append(int(gaps.argmax()))
    return rows, None


def k_means(A: Floats, size: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """One row for each cluster, which weighs as much as the cluster."""
    found = KMeans(size, n_init=1, max_iter=20, random_state=rng.integers(1 << 30)).fit(A)
    rows = pairwise_distances(found.cluster_centers_, A).argmin(axis=1)
    return rows, np.bincount(found.labels_, minlength=size) * size / len(A)


RIVALS = {"uniform": uniform, "Kennard–Stone": kennard_stone, "k-means": k_means}
OURS = {"gpuvol": "", "gpuvol, refined": ", refined", "gpuvol, nonlinear": ", nonlinear"}


def _one_run(features: Features, X: Floats, y: Floats, size: int, rng: Any) -> dict[str, float]:
    def rmse(predicted: Floats) -> float:
        return float(np.sqrt(np.square(predicted - y).mean()))

    A, found = X[:, 1:], {}
    with own_threads():
        for name, kind in OURS.items():
            rows = choose(features, size, refine="refined" in kind, rng=rng).rows
            labelled = Labelled(features, rows, Wanted(nonlinear="nonlinear" in kind))
            fit = labelled.fit(y[rows]).fit
            found[name] = truth = rmse(predicted := fit.predict(A))
            found[f"estimate within 1.5×{kind}"] = 1 / 1.5 <= fit.rmse / truth <= 1.5
            found[f"90% intervals cover{kind}"] = np.mean(abs(predicted - y) <= 1.645 * fit.std(A))
            if kind:
                continue
            own = fit_and_assess(labelled, y[rows])
            found["a label called mistyped"] = bool(own.mistyped)
            for total, forecast in own.forecast.items():
                more = np.union1d(rows, choose(features, total - size, labelled=rows, rng=rng).rows)
                later = Labelled(features, more, Wanted()).fit(y[more]).fit.predict(A)
                found[f"forecast ÷ truth, {total // size}× labels"] = forecast / rmse(later)
    for name, rival in RIVALS.items():
        rows, weights = rival(A, size, rng)
        found[name] = rmse(
            RidgeCV(np.logspace(-4, 4, 17)).fit(A[rows], y[rows], weights).predict(A)
        )
    return found


def run(tables: Iterable[Dataset], n_runs: int) -> dict[str, Any]:
    """A loss is a median over runs, then a geometric mean over tables. Shares are plain means."""
    rng, titles = np.random.default_rng(0), []
    figures: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in BUDGETS])
    contenders = (*OURS, *RIVALS)
    for table in tables:
        titles.append(table.title)
        rows = rng.permutation(len(table.X))[:_MOST_ROWS]
        design, y = gpuvol.design_matrix(table.X[rows]), table.y[rows]
        features, (n, d) = Features.of_design(design, "numpy"), design.X.shape
        least = evaluation.least_error(design.X, y)
        for place, budget in enumerate(own for own in BUDGETS if 2 * own * d <= n):
            count, size = n_runs if d < 60 else -(-n_runs // 4), max(round(budget * d), 3)
            runs = [_one_run(features, design.X, y, size, rng) for _ in range(count)]
            for name in runs[0]:
                values = np.array([own[name] for own in runs if name in own], dtype=float)
                middle = np.median if name in contenders or "÷" in name else np.mean
                figures[name][place].append(
                    middle(values**2 / least if name in contenders else values)
                )
    losses = {name: [np.exp(np.mean(np.log(v))) for v in figures.pop(name)] for name in contenders}
    honesty = {name: [np.mean(own or np.nan) for own in values] for name, values in figures.items()}
    return {"tables": titles, "runs": n_runs, "losses": losses, "honesty": honesty}


def _one_wide_run(X: Floats, y: Floats, size: int, seed: int) -> Iterator[tuple[str, float]]:
    for name, kind in OURS.items():
        options = {"refine": "refined" in kind, "nonlinear": "nonlinear" in kind}
        model = gpuvol.VolumeRegressor(size, random_state=seed, **options).fit(X, y)
        values, spreads = model.predict(X, return_std=True)
        yield name, r2_score(y, values)
        yield f"`r2_`{kind}", model.r2_
        is_inside = np.delete(abs(values - y) <= 1.645 * spreads, model.rows_)
        yield f"90% intervals cover{kind}", is_inside.mean()
    lams = np.logspace(-4, 4, 17) * X.var(axis=0).sum()
    for name in "uniform", "k-means":
        rows = RIVALS[name](X, size, np.random.default_rng(seed))[0]
        yield f"{name} + RidgeCV", r2_score(y, RidgeCV(lams).fit(X[rows], y[rows]).predict(X))


def run_wide(sets: Iterable[Dataset], n_runs: int) -> dict[str, dict[str, list[float]]]:
    """For each set of vectors, the means of the true R² and of gpuvol's estimates, by budget."""
    found: dict[str, dict[str, list[float]]] = {}
    for own in sets:
        found[own.title] = figures = defaultdict(lambda: [0.0] * len(WIDE_BUDGETS))
        for (place, size), seed in product(enumerate(WIDE_BUDGETS), range(n_runs)):
            for name, value in _one_wide_run(own.X, own.y, size, seed):
                figures[name][place] += float(value) / n_runs
    return found
