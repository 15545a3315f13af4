"""What the choice of rows buys, what the model buys, and how good gpuvol's advice is.

Every way to choose rows is crossed with every model, so that neither takes the other's credit.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.cluster import KMeans
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import RidgeCV

from bench.datasets import Dataset
from gpuvol.inputs.recognize import recognize
from gpuvol.models.assessment import forecast_errors
from gpuvol.models.features import Features
from gpuvol.models.model import ModelOptions
from gpuvol.models.targets import Context, TargetFit, fit_target
from gpuvol.runtime.arrays import Floats, Positions
from gpuvol.runtime.threads import managed_threads
from gpuvol.selection.choose import choose

BUDGETS = (30, 100, 300)
CHOICES = ("uniform", "k-means", "exact", "refined")
MODELS = ("RidgeCV", "extra trees", "gpuvol linear", "gpuvol nonlinear")

_MAX_ROWS = 2500  # Larger sets are subsampled.
_RIDGE_GRID = np.logspace(-4, 4, 17)  # It is scaled by the mean variance of a column.

# The advice is checked for the default, and for the pairs that the manual recommends.
_CHECKED_PAIRS = {("exact", False), ("exact", True), ("refined", True)}

Figures = Iterator[tuple[str, float]]


class _Pool(NamedTuple):
    features: Features
    standardized: Floats  # what gpuvol's models take
    for_rivals: Floats  # a table's columns standardized, or vectors as they are
    y: Floats
    is_vectors: bool

    def fit(self, rows: Positions, *, nonlinear: bool) -> TargetFit:
        options = ModelOptions(nonlinear=nonlinear)
        with managed_threads():
            return fit_target(self.features, rows, self.y[rows], options, Context())

    def rmse(self, fit: TargetFit) -> float:
        return float(np.sqrt(np.mean((fit.model.predict(self.standardized) - self.y) ** 2)))

    def unexplained(self, predictions: Floats, rows: Positions) -> float:
        """Return 1 − R² on the whole pool, with the known labels put in."""
        errors = np.delete(predictions - self.y, rows)
        return float(errors @ errors / len(self.y) / self.y.var())


def run(datasets: Iterable[Dataset], n_runs: int, *, vectors: bool) -> dict[str, Any]:
    """Return the errors by set and the checks on the advice, each with an entry per budget.

    A set's error is the geometric mean over runs. It is NaN if the labels are over half its rows.
    """
    rng = np.random.default_rng(0)
    errors = {}
    checks: dict[str, list[list[float]]] = defaultdict(lambda: [[] for _ in BUDGETS])
    for dataset in datasets:
        pool = _prepare(dataset, vectors, rng)
        runs: dict[str, Floats] = defaultdict(lambda: np.full((len(BUDGETS), n_runs), np.nan))
        for (index, size), run_number in product(enumerate(BUDGETS), range(n_runs)):
            if 2 * size > len(pool.y):
                continue
            for name, value in _one_run(pool, size, rng):
                if name.endswith(MODELS):
                    runs[name][index, run_number] = value
                else:
                    checks[name][index].append(value)
        errors[dataset.title] = {
            name: np.exp(np.log(values).mean(axis=1)).tolist() for name, values in runs.items()
        }
    mean_checks = {
        name: [float(np.mean(values or np.nan)) for values in by_budget]
        for name, by_budget in checks.items()
    }
    return {"runs": n_runs, "errors": errors, "checks": mean_checks}


def mean_errors(results: dict[str, Any], choice: str, model: str) -> Floats:
    """Return a pair's error at each budget, as the geometric mean over the sets."""
    by_set = [errors[f"{choice}, {model}"] for errors in results["errors"].values()]
    return np.exp(np.nanmean(np.log(by_set), axis=0))


def _prepare(dataset: Dataset, vectors: bool, rng: np.random.Generator) -> _Pool:
    rows = rng.permutation(len(dataset.X))[:_MAX_ROWS]
    X = dataset.X[rows]
    features = Features.from_matrix(recognize(X, "numpy").pool)
    standardized = features.take(np.arange(len(X)))
    y = dataset.y[rows].astype(np.float64)
    return _Pool(features, standardized, X if vectors else standardized, y, vectors)


def _one_run(pool: _Pool, size: int, rng: np.random.Generator) -> Figures:
    """Yield each pair's error under "choice, model", and the checks under other names."""
    for choice in CHOICES:
        rows, weights = _choose(pool, choice, size, rng)
        for name, rival in _rival_models(pool, rng).items():
            rival.fit(pool.for_rivals[rows], pool.y[rows], weights)
            yield f"{choice}, {name}", pool.unexplained(rival.predict(pool.for_rivals), rows)
        for kind, nonlinear in ("linear", False), ("nonlinear", True):
            fit = pool.fit(rows, nonlinear=nonlinear)
            predictions = fit.model.predict(pool.standardized)
            yield f"{choice}, gpuvol {kind}", pool.unexplained(predictions, rows)
            if (choice, nonlinear) in _CHECKED_PAIRS and not pool.is_vectors:
                for check, value in _checks_on_advice(pool, fit, rows, choice == "refined", rng):
                    yield f"{check} ({choice}, {kind})", value


def _choose(
    pool: _Pool, choice: str, size: int, rng: np.random.Generator
) -> tuple[Positions, Floats | None]:
    """Return the rows, and any weights that the rival models should give them."""
    if choice == "uniform":
        return rng.permutation(len(pool.y))[:size], None
    if choice == "k-means":
        return _nearest_to_centres(pool.for_rivals, size, rng)
    with managed_threads():
        return choose(pool.features, size, refine=choice == "refined", rng=rng).rows, None


def _nearest_to_centres(X: Floats, size: int, rng: np.random.Generator) -> tuple[Positions, Floats]:
    """Take the row nearest to each cluster's centre, which weighs as much as the cluster."""
    clusters = KMeans(size, n_init=1, max_iter=20, random_state=rng.integers(1 << 30)).fit(X)
    distances = clusters.transform(X)
    rows = np.empty(size, dtype=np.int64)
    for centre in range(size):
        rows[centre] = distances[:, centre].argmin()
        distances[rows[centre]] = np.inf  # No row is taken twice.
    weights = np.maximum(np.bincount(clusters.labels_, minlength=size), 1)
    return rows, weights / weights.mean()


def _rival_models(pool: _Pool, rng: np.random.Generator) -> dict[str, Any]:
    """Return both rivals. Among a vector's many entries, a tree's split tries a third."""
    lams = _RIDGE_GRID * pool.for_rivals.var(axis=0).mean()
    share_of_columns = 1 / 3 if pool.is_vectors else 1.0
    trees = ExtraTreesRegressor(max_features=share_of_columns, random_state=rng.integers(1 << 30))
    return {"RidgeCV": RidgeCV(lams), "extra trees": trees}


def _checks_on_advice(
    pool: _Pool, fit: TargetFit, rows: Positions, refine: bool, rng: np.random.Generator
) -> Figures:
    """Yield the share of the RMSE that twice the labels should save, and the share that they do."""
    nonlinear = fit.training.options.nonlinear
    with managed_threads():
        forecast = forecast_errors(fit.training, fit.result, fit.claims.rmse)[2 * len(rows)]
        more = choose(pool.features, len(rows), labelled=rows, refine=refine, rng=rng).rows
        if not nonlinear:
            yield "a true label called mistyped", bool(fit.assessment.mistyped)
    larger_fit = pool.fit(np.union1d(rows, more), nonlinear=nonlinear)
    yield "forecast gain from 2× the labels", 1 - forecast / fit.claims.rmse
    yield "true gain from 2× the labels", 1 - pool.rmse(larger_fit) / pool.rmse(fit)
