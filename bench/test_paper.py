"""The experiments of Dereziński and Warmuth's paper."""

from functools import partial

import numpy as np
import pytest

import gpuvol
from bench import baselines, datasets, ridge_experiment
from bench.timing import case

MOST_REGVOL_WORK = 4e10  # RegVol costs n²d, and is left out above this.
ROW_COUNTS = (1000, 2000, 5000, 10_000, 20_000, 100_000, 463_715)


def data_sets(*names):
    return [case(name, slow=name != "abalone") for name in names]


def jobs(X):
    """Return a job for each way to draw d rows."""
    n, d = X.shape
    rng = np.random.default_rng(0)
    methods = ["fastregvol", "sequential", "forward"]
    if n * n * d <= MOST_REGVOL_WORK:
        methods.append("regvol")
    draws = {name: partial(gpuvol.volume_sample, X, d, method=name, rng=rng) for name in methods}
    return draws | {"NumPy leverage sampling": partial(baselines.leverage_sample, X, d, rng)}


@pytest.mark.parametrize("name", data_sets(*datasets.SHAPES))
def test_run_time(race, dataset, name):
    data = dataset(name)
    rivals = jobs(data.X)
    race.run(
        "The paper's run times: fastregvol",
        data.title,
        rivals.pop("fastregvol"),
        rivals,
        most_rounds=5,
    )


@pytest.mark.parametrize("n", [case(n, slow=n > 2000) for n in ROW_COUNTS])
def test_time_against_n(race, dataset, n):
    data = dataset("MSD")
    rivals = jobs(data.X[:n])
    race.info["rows"] = n
    race.run(
        f"Time against n on {data.title}: fastregvol",
        f"{n:,} rows",
        rivals.pop("fastregvol"),
        rivals,
        most_rounds=3,
    )


@pytest.mark.parametrize("name", data_sets(*datasets.SHAPES, "MSD slice"))
def test_ridge_loss(race, dataset, quick, name):
    data = dataset(name)
    if data is None:
        pytest.skip(f"no file of the {name} in the data folder")
    n_runs = 20 if quick or data.X.shape[1] > 20 else 100
    race.run(
        "Ridge loss against sample size (the time is the whole experiment's)",
        data.title,
        lambda: race.info.update(ridge=ridge_experiment.run(data.X, data.y, n_runs)),
        most_rounds=1,
        warm=True,
    )
