"""Whole processes, as a user starts them."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest

GROUP = "Whole processes"
LATER = "later runs"


def python(*arguments, **environment):
    """Return a job that runs Python with these arguments and environment variables."""
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.run(
        command, env=os.environ | environment, check=True, capture_output=True
    )


def seconds_at_most(race, limit):
    race.target(f"seconds ≤ {limit:g}", race.seconds, race.seconds <= limit)


def test_help(race):
    race.run(GROUP, "gpuvol --help", python("-m", "gpuvol", "--help"))
    seconds_at_most(race, 0.5)


def drawing(X, folder, options):
    """Save X, and return the arguments of a Python that loads it and draws from it."""
    path = folder / "X.npy"
    np.save(path, X)
    code = f"import gpuvol, numpy; gpuvol.volume_sample(numpy.load({str(path)!r}), {options})"
    return ["-c", code]


def race_first_run(race, label, arguments, tmp_path, *, at_most):
    """Time a process with an empty cache of compiled code, against the same with a full one."""
    later_run = python(*arguments, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    later_run()

    def first_run():
        with tempfile.TemporaryDirectory() as empty:
            python(*arguments, NUMBA_CACHE_DIR=empty)()

    race.run(GROUP, label, first_run, {LATER: later_run}, most_rounds=3, warm=True)
    race.at_most(at_most, LATER)


@pytest.mark.parametrize("command", ["select", pytest.param("fit", marks=pytest.mark.slow)])
def test_first_command(race, pool_of_shape, tmp_path, command):
    """The pool has the shape of California's housing table, once that is encoded."""
    X = pool_of_shape(20_640, 12)
    noise = np.random.default_rng(0).normal(size=len(X))
    table = pd.DataFrame(X).add_prefix("x").assign(y=X.sum(axis=1) + noise)
    pool = tmp_path / "pool.csv"
    labels = tmp_path / "labels.csv"
    table.round(4).to_csv(pool, index=False)

    arguments = ["-m", "gpuvol", "select", pool, "--size", 60, "--target", "y"]
    if command == "fit":
        python(*arguments, "-o", labels)()
        arguments = ["-m", "gpuvol", "fit", pool, labels, "--target", "y"]
    label = f"first `{command}` ever, 20,640 × 13 (generated)"
    race_first_run(race, label, arguments, tmp_path, at_most=1.5)


@pytest.mark.parametrize("lam", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_first_small_draw(race, dataset, tmp_path, lam):
    data = dataset("abalone")
    arguments = drawing(data.X, tmp_path, f"16, lam={lam}")
    label = f"first draw ever from {data.title}, λ = {lam}"
    race_first_run(race, label, arguments, tmp_path, at_most=1.5)
    seconds_at_most(race, 2)


@pytest.mark.slow
def test_first_large_draw(race, msd, tmp_path):
    arguments = drawing(msd, tmp_path, "90, lam=1")
    label = "first draw ever from 463,715 × 90 (generated), λ = 1"
    race_first_run(race, label, arguments, tmp_path, at_most=4)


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
