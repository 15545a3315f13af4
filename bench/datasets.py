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
from gpuvol.tables.files.formats import read_table
from gpuvol.tables.files.reading import Reading

SHAPES = {"abalone": (4177, 8), "cpusmall": (8192, 12), "cadata": (20_640, 8), "MSD": MSD_SHAPE}

# For each data set, the files that may hold it and the place of the target in each.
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
    title: str
    X: Floats
    y: Floats


def load_real(folder: Path | None, name: str) -> tuple[Floats, Floats] | None:
    """With no intercept and no scaling, as in the paper."""
    for file, target in _FILES[name].items():
        if folder and (folder / file).is_file():
            table = read_table(folder / file, Reading())
            columns = [Columns(table).values(own) for own in table.names]
            if file == "abalone.data":
                columns[0] = np.array([_ABALONE_SEXES[sex] for sex in table["c1"].to_pylist()])
            y = columns.pop(target)
            # The full MSD file has its test rows last.
            return np.column_stack(columns)[: MSD_SHAPE[0]], y[: MSD_SHAPE[0]]
    return None


def load(folder: Path | None, name: str) -> Dataset | None:
    if real := load_real(folder, name):
        return Dataset(name, *real)
    if name not in SHAPES:
        return None
    X = generated_pool(*SHAPES[name])
    return Dataset(f"{name}-sized (generated)", X, generated_labels(X))


def labelled_tables(folder: Path | None) -> list[Dataset]:
    """The paper's data sets, and every other numeric CSV in or below the folder, target last."""
    found = [Dataset(name, *real) for name in _FILES if (real := load_real(folder, name))]
    papers = {file for files in _FILES.values() for file in files}
    for path in sorted(folder.rglob("*.csv*")) if folder else ():
        if path.name in papers:
            continue
        table = read_table(path, Reading())
        cells = np.column_stack([Columns(table).values(own) for own in table.names])
        if np.isfinite(cells).all():
            found.append(Dataset(path.name.split(".")[0], cells[:, :-1], cells[:, -1]))
        else:
            warnings.warn(f"{path} is not all numbers, and is left out", stacklevel=1)
    return found or list(_generated_tables())


def vector_sets(folder: Path | None) -> list[Dataset]:
    """Every .npz in or below the folder that holds vectors `X` and labels `y`."""
    found = []
    for path in sorted(folder.rglob("*.npz")) if folder else ():
        with np.load(path) as stored:
            if {"X", "y"} <= set(stored):
                found.append(Dataset(path.stem, stored["X"].astype(np.float32), stored["y"]))
    if found:
        return found
    X = generated_embeddings(3000, 256)
    return [Dataset("embeddings (generated)", X, generated_labels(X))]


def _generated_tables() -> Iterator[Dataset]:
    X = generated_pool(5000, 12)
    yield Dataset("heavy tails (generated)", X, generated_labels(X))
    yield Dataset("not linear (generated)", *make_friedman1(5000, 15, noise=1, random_state=0))
    X = generated_embeddings(5000, 64)
    yield Dataset("embeddings (generated)", X, generated_labels(X))
