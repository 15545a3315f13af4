"""One draw from raw X beside ``X.T @ X``, from MSD's width to embeddings and sparse rows."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse

import gpuvol
from bench.replay import Recording
from bench.timing import case
from gpuvol.evaluation.generated import MSD_SHAPE, generated_embeddings, generated_pool

FLOOR = "X.T @ X"  # Every method needs this product, so its time is the yardstick.


class Shape(NamedTuple):
    label: str
    sizes: tuple[int, int]  # These are indexed by λ, which is 0 or 1.
    targets: tuple[float, float]  # So are these, which are multiples of the time of X.T @ X.


SHAPES = {
    "msd": Shape("463,715 × 90, float64", sizes=(90, 90), targets=(1.0, 1.3)),
    "512": Shape("100,000 × 512, float64", sizes=(512, 200), targets=(1.8, 3.0)),
    "768": Shape("200,000 × 768, float32", sizes=(768, 200), targets=(3, 4.0)),
    "1536": Shape("10,000 × 1,536, float32", sizes=(1536, 200), targets=(8, 12)),
    "csr": Shape("1,000,000 × 200, CSR with 2% non-zero", sizes=(400, 400), targets=(1, 2)),
}


@lru_cache(maxsize=1)
def matrix(name):
    if name == "msd":
        return generated_pool(*MSD_SHAPE)
    if name == "csr":
        return scipy.sparse.random(10**6, 200, 0.02, "csr", random_state=np.random.default_rng(0))
    n_rows = {"512": 100_000, "768": 200_000, "1536": 10_000}[name]
    return generated_embeddings(n_rows, int(name), np.float64 if name == "512" else np.float32)


def cases(*names):
    return [case(name, slow=name != "msd") for name in names]


@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize("name", cases(*SHAPES))
def test_shape(race, name, lam):
    X = matrix(name)
    rng = np.random.default_rng(0)
    label, sizes, targets = SHAPES[name]
    size = sizes[lam]

    def draw():
        return gpuvol.volume_sample(X, size, lam=lam, rng=rng)

    group = "Widths and sparse rows (generated)"
    race.run(group, f"{label}, s = {size}, λ = {lam}", draw, {FLOOR: lambda: X.T @ X})
    race.at_most(targets[lam], FLOOR)
    if name == "768":
        race.memory_at_most(500, draw)


@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize("name", cases("512", "768"))
def test_shape_on_the_gpu(cupy, finished, race, name, lam):
    X = matrix(name)
    on_device = cupy.asarray(X)
    rng = np.random.default_rng(0)
    label, sizes, _ = SHAPES[name]
    size = sizes[lam]

    def drawing(pool, backend):
        return lambda: gpuvol.volume_sample(pool, size, lam=lam, backend=backend, rng=rng)

    rivals = {
        "gpuvol on the CPU": drawing(X, "numpy"),
        FLOOR: lambda: X.T @ X,
        f"{FLOOR} on the GPU": finished(lambda: on_device.T @ on_device),
    }
    group = "Wide rows, with X on the GPU (generated)"
    draw = finished(drawing(on_device, "cupy"))
    race.run(group, f"{label}, s = {size}, λ = {lam}", draw, rivals)


@pytest.mark.parametrize("name", cases("msd", "768"))
def test_host_share(race, name):
    X = matrix(name)
    label, sizes, _ = SHAPES[name]
    recording = Recording(X, sizes[1], lam=1.0)
    assert np.array_equal(recording.replay(), recording.rows)
    group = "The host's share of a GPU draw, replayed with no GPU (generated)"
    race.run(group, f"{label}, λ = 1", recording.replay, {FLOOR: lambda: X.T @ X})
    race.info["note"] = f"{len(recording.calls):,} calls of the backend"
    race.at_most(0.12 if name == "msd" else 0.2, FLOOR)
