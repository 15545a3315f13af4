"""RegVol, and its h-update alone.

After each removal, h −= (X v)² updates every row's weight. A *fused* kernel does it in one pass.
"""

import numpy as np
import pytest

import gpuvol
from bench import baselines
from gpuvol.backends.cpu.block import CpuBlock
from gpuvol.runtime.threads import managed_threads

GROUP = "The h-update at 463,715 × 90 (generated)"
FUSED_ONE = "fused, 1 draw"
PRODUCT = "X @ v"
UNFUSED = "h -= (X @ v)**2"


@pytest.mark.slow
def test_against_numpy(race, dataset):
    data = dataset("cadata")
    X = data.X
    size = X.shape[1]
    rng = np.random.default_rng(0)
    gpuvol.volume_sample(X[:1000], size, method="regvol", rng=rng)
    race.run(
        "RegVol",
        data.title,
        lambda: gpuvol.volume_sample(X, size, method="regvol", rng=rng),
        {"plain NumPy": lambda: baselines.regvol(X, size, rng)},
        most_rounds=5,
        warm=True,
    )
    race.at_least(5, "plain NumPy")


def in_mid_draw(block, X, n_draws):
    """Return RegVol's state just after its first removal, with an update of h to make."""
    root = np.triu(np.linalg.inv(np.linalg.cholesky(X.T @ X).T))
    removals = block.removals(np.ones(len(X), dtype=bool), np.arange(n_draws), None)
    removals.restart(np.array([root] * n_draws))
    removals.remove(range(1))
    return removals


def fused_on_the_cpu(X, n_draws):
    with managed_threads():
        removals = in_mid_draw(CpuBlock(X), X, n_draws)

    def update():
        with managed_threads():
            removals.downdate()

    return update


def unfused(X, v, h):
    def update():
        h[...] -= (X @ v) ** 2

    return update


def operands(X, n_draws):
    """Return a v and an h, with a column for each draw if there are several."""
    shape = () if n_draws == 1 else (n_draws,)
    return np.full((X.shape[1], *shape), 1e-9), np.ones((len(X), *shape))


def note_bandwidth(race, X, n_draws):
    bytes_of_h = 2 * 8 * len(X) * n_draws  # Each float64 is read and written.
    race.info["note"] = f"{(X.nbytes + bytes_of_h) / race.seconds / 1e9:.1f} GB/s"


@pytest.mark.parametrize("n_draws", [1, 32])
def test_h_update(race, msd, n_draws):
    fused = fused_on_the_cpu(msd, n_draws)
    v, h = operands(msd, n_draws)
    rivals = {PRODUCT: lambda: msd @ v, UNFUSED: unfused(msd, v, h)}
    if n_draws == 1:
        race.run(GROUP, FUSED_ONE, fused, rivals)
        race.at_most(1, PRODUCT)
    else:
        rivals[FUSED_ONE] = fused_on_the_cpu(msd, 1)
        race.run(GROUP, f"fused, {n_draws} draws", fused, rivals)
        race.at_most(8, FUSED_ONE)
    note_bandwidth(race, msd, n_draws)


@pytest.mark.parametrize("n_draws", [1, 32])
def test_h_update_on_the_gpu(cupy, finished, race, msd, n_draws):
    from gpuvol.backends.cuda.block import CudaBlock

    X, v, h = map(cupy.asarray, (msd, *operands(msd, n_draws)))
    fused = finished(in_mid_draw(CudaBlock(X), msd, n_draws).downdate)
    rivals = {PRODUCT: finished(lambda: X @ v), UNFUSED: finished(unfused(X, v, h))}
    rivals["fused, on the CPU"] = fused_on_the_cpu(msd, n_draws)
    race.run(f"{GROUP}, on the GPU", f"fused, {n_draws} at once", fused, rivals)
    note_bandwidth(race, msd, n_draws)
