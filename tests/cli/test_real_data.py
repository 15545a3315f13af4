"""The paper's four data sets, where they are at hand."""

import numpy as np
import pandas as pd
import pytest

import gpuvol
from bench.datasets import load_real
from gpuvol.evaluation import losses as evaluation
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.options import ReadOptions

# Medians of loss over the least loss with 2d labels, from an independent implementation.
REFERENCE = {"abalone": 1.79, "cpusmall": 1.53, "cadata": 1.69, "MSD slice": 2.09}
TARGETS = {
    "abalone.data": "c9",
    "cpusmall.txt": "c1",
    "cal_housing.data": "c9",
    "housing.csv": "median_house_value",
    "msd_slice.csv": "c1",
}


@pytest.mark.parametrize("name", REFERENCE)
def test_median_loss_with_2d_labels(real_data, name):
    X, y = load_real(real_data, name)
    rows = gpuvol.volume_sample(X, 2 * X.shape[1], n_draws=400 if X.shape[1] < 20 else 60, rng=0)
    errors = evaluation.errors_of_draws(X, y, rows, np.ones(rows.shape), 0.0)
    ratio = np.median(errors) / evaluation.least_error(X, y)
    print(name, ratio)
    assert ratio == pytest.approx(REFERENCE[name], rel=0.1)


def labels_of(path):
    return Columns(read_table(path, ReadOptions())).values(TARGETS[path.name])


@pytest.mark.parametrize("file", TARGETS)
def test_two_rounds_with_no_cleaning(gpuvol_cli, real_data, file):
    pool, target = real_data / file, f"--target {TARGETS[file]}"
    gpuvol_cli("select", pool, target, "--size 60 --seed 0 -o one.csv")
    gpuvol_cli("fit", pool, "one.csv", target)
    gpuvol_cli("select", pool, target, "--size 600 --seed 0 --labelled one.csv -o two.csv")
    assert not set(pd.read_csv("one.csv").row) & set(pd.read_csv("two.csv").row)
    y, predicted = labels_of(pool), gpuvol_cli("fit", pool, "one.csv two.csv", target).csv()
    assert np.square(predicted.prediction - y).mean() < y.var()


def test_sixty_labels_on_housing(gpuvol_cli, real_data):
    pool, target = real_data / "housing.csv", "--target median_house_value"

    def loss(selection):
        gpuvol_cli("select", pool, target, selection, "-o labels.csv --force")
        return np.square(gpuvol_cli("fit", pool, "labels.csv", target).csv().prediction - y).mean()

    y = labels_of(pool)
    ratio = np.median([loss(f"--size 60 --seed {seed}") for seed in range(20)]) / loss(
        "--size 20640"
    )
    print("housing", ratio)
    assert 1 < ratio < 1.5
