"""Whole processes, as a user starts them."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest

GROUP = "Whole processes"


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True
    )


def under(race, limit):
    race.target(f"seconds ≤ {limit:g}", race.seconds, race.seconds <= limit)


def test_help(race):
    race.run(GROUP, "gpuvol --help", python("-m", "gpuvol", "--help"))
    under(race, 0.5)


def first_draw(path, options):
    return f"import gpuvol, numpy; gpuvol.volume_sample(numpy.load({str(path)!r}), {options})"


@pytest.mark.parametrize("lam", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_new_process(race, dataset, tmp_path, lam):
    data = dataset("abalone")
    np.save(tmp_path / "X.npy", data.X)
    job = python("-c", first_draw(tmp_path / "X.npy", f"16, lam={lam}"))
    race.run(GROUP, f"import and draw from {data.title}, λ = {lam}", job, most_rounds=5)
    under(race, 2)


@pytest.mark.slow
@pytest.mark.parametrize("options", ["8", "4, lam=1, method='fastregvol'"])
def test_first_call_ever(race, dataset, tmp_path, options):
    np.save(tmp_path / "X.npy", dataset("abalone").X)

    def job():
        with tempfile.TemporaryDirectory() as empty:
            python("-c", first_draw(tmp_path / "X.npy", options), NUMBA_CACHE_DIR=empty)()

    race.run(GROUP, f"first call ever, size {options}", job, most_rounds=2, warm=True)
    under(race, 20)


@pytest.mark.slow
def test_select(race, pool_of_shape, tmp_path):
    path = tmp_path / "pool.csv"
    pd.DataFrame(pool_of_shape(1_000_000, 20).round(4)).add_prefix("x").to_csv(path, index=False)
    race.run(
        GROUP,
        "select 100 from a 1,000,000 × 20 CSV (generated)",
        python("-m", "gpuvol", "select", path, "--size", 100),
        {"pandas.read_csv": python("-c", f"import pandas; pandas.read_csv({str(path)!r})")},
        most_rounds=5,
    )
    race.at_most(2, "pandas.read_csv")
