"""The paper's four data sets, from a folder that the user names, or generated stand-ins."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.datasets import make_friedman1

from gpuvol.evaluation.generated import (
    MSD_SHAPE,
    generated_embeddings,
    generated_labels,
    generated_pool,
)
from gpuvol.runtime.arrays import Floats
from gpuvol.tables.cells.columns import Columns
from gpuvol.tables.reading.formats import read_table
from gpuvol.tables.reading.options import ReadOptions

SHAPES = {"abalone": (4177, 8), "cpusmall": (8192, 12), "cadata": (20_640, 8), "MSD": MSD_SHAPE}

# For each data set, the files that may hold it and the index of the labels' column in each.
_FILES = {
    "abalone": {"abalone.data": -1, "abalone": 0},
    "cpusmall": {"cpusmall.txt": 0, "cpusmall": 0},
    "cadata": {"cal_housing.data": -1, "cadata": 0},
    "MSD": {"YearPredictionMSD.txt": 0, "YearPredictionMSD": 0},
    "MSD slice": {"msd_slice.csv": 0},
}
_ABALONE_SEXES = {"M": 1, "F": 2, "I": 3}


@dataclass(frozen=True)
class Dataset:
    """Rows of shape (n, d), and a label for each."""

    title: str
    X: Floats
    y: Floats


def load_real(folder: Path | None, name: str) -> tuple[Floats, Floats] | None:
    """Return X and y if the folder holds them: unscaled and with no intercept, as in the paper."""
    if folder is None:
        return None
    for file, target_position in _FILES[name].items():
        if not (folder / file).is_file():
            continue
        table = read_table(folder / file, ReadOptions())
        columns = [Columns(table).values(column) for column in table.names]
        if file == "abalone.data":
            columns[0] = np.array([_ABALONE_SEXES[sex] for sex in table["c1"].to_pylist()])
        y = columns.pop(target_position)
        X = np.column_stack(columns)
        # The full MSD file has its test rows last.
        n_training_rows = MSD_SHAPE[0]
        return X[:n_training_rows], y[:n_training_rows]
    return None


def load(folder: Path | None, name: str) -> Dataset | None:
    """Return one of the paper's data sets, or else generated data of its shape if that is known."""
    real = load_real(folder, name)
    if real:
        return Dataset(name, *real)
    if name not in SHAPES:
        return None
    X = generated_pool(*SHAPES[name])
    return Dataset(f"{name}-sized (generated)", X, generated_labels(X))


def labelled_tables(folder: Path | None) -> list[Dataset]:
    """Return the paper's data sets and every other numeric CSV, whose last column is the target."""
    datasets = []
    for name in _FILES:
        real = load_real(folder, name)
        if real:
            datasets.append(Dataset(name, *real))

    files_of_the_paper = {file for files in _FILES.values() for file in files}
    for path in _files_below(folder, "*.csv*"):
        if path.name in files_of_the_paper:
            continue
        table = read_table(path, ReadOptions())
        cells = np.column_stack([Columns(table).values(column) for column in table.names])
        if np.isfinite(cells).all():
            datasets.append(Dataset(path.name.split(".")[0], cells[:, :-1], cells[:, -1]))
        else:
            warnings.warn(f"{path} is not all numbers, and is left out", stacklevel=1)
    return datasets or list(_generated_tables())


def vector_sets(folder: Path | None) -> list[Dataset]:
    """Return every .npz file that holds vectors `X` and labels `y`, or else one generated set."""
    datasets = []
    for path in _files_below(folder, "*.npz"):
        with np.load(path) as arrays:
            if "X" in arrays and "y" in arrays:
                datasets.append(Dataset(path.stem, arrays["X"].astype(np.float32), arrays["y"]))
    if datasets:
        return datasets
    X = generated_embeddings(3000, 256)
    return [Dataset("embeddings (generated)", X, generated_labels(X))]


def _files_below(folder: Path | None, pattern: str) -> list[Path]:
    return sorted(folder.rglob(pattern)) if folder else []


def _generated_tables() -> Iterator[Dataset]:
    X = generated_pool(5000, 12)
    yield Dataset("heavy tails (generated)", X, generated_labels(X))
    yield Dataset("not linear (generated)", *make_friedman1(5000, 15, noise=1, random_state=0))
    X = generated_embeddings(5000, 64)
    yield Dataset("embeddings (generated)", X, generated_labels(X))
