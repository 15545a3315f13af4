"""The experiments of Dereziński and Warmuth's paper."""

import numpy as np
import pytest

import gpuvol
from bench import baselines, datasets, ridge_experiment

MOST_REGVOL_WORK = 4e10  # n² d


def slow_after_the_first(first, *others):
    return [first, *(pytest.param(other, marks=pytest.mark.slow) for other in others)]


def jobs(X):
    rng, (n, d) = np.random.default_rng(0), X.shape
    methods = ["fastregvol", "sequential", "forward", *["regvol"] * (n * n * d <= MOST_REGVOL_WORK)]
    draws = {m: lambda m=m: gpuvol.volume_sample(X, d, method=m, rng=rng) for m in methods}
    return draws | {"NumPy leverage sampling": lambda: baselines.leverage_sample(X, d, rng)}


@pytest.mark.parametrize("name", slow_after_the_first(*datasets.SHAPES))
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


@pytest.mark.parametrize(
    "n",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n > 2000))
        for n in (1000, 2000, 5000, 10_000, 20_000, 100_000, 463_715)
    ],
)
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


@pytest.mark.parametrize("name", slow_after_the_first(*datasets.SHAPES, "MSD slice"))
def test_ridge_loss(race, dataset, quick, name):
    data = dataset(name) or pytest.skip(f"no file of the {name} in the data folder")
    n_runs = 20 if quick or data.X.shape[1] > 20 else 100
    race.run(
        "Ridge loss against sample size (the time is the whole experiment's)",
        data.title,
        lambda: race.info.update(ridge=ridge_experiment.run(data.X, data.y, n_runs)),
        most_rounds=1,
        warm=True,
    )
