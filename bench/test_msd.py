"""The main comparison: one draw of 90 rows from a generated 463,715 × 90 matrix."""

import numpy as np
import pytest

import gpuvol
from bench import baselines
from bench.timing import peak_bytes_of, seconds_of
from gpuvol.evaluation.generated import MSD_SHAPE

FLOOR = "X.T @ X"  # Every method needs this product, so its time is the yardstick.
LEVERAGE = "NumPy leverage sampling"
SIZE = MSD_SHAPE[1]
DTYPES = ["float64", "float32"]
RNG = np.random.default_rng(0)


def group(dtype):
    return f"One draw at 463,715 × 90, {dtype} (generated)"


def drawing(X, **options):
    return lambda: gpuvol.volume_sample(X, SIZE, rng=RNG, **options)


@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize("dtype", DTYPES)
def test_cpu(race, msd, dtype, lam):
    X = msd.astype(dtype, copy=False)
    rivals = {FLOOR: lambda: X.T @ X, LEVERAGE: lambda: baselines.leverage_sample(X, SIZE, RNG)}
    race.run(group(dtype), f"auto, λ = {lam}", drawing(X, lam=lam), rivals)
    if dtype == "float64":
        race.at_most(2, FLOOR)
        race.at_least(1, LEVERAGE)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_batched_against_sequential(race, msd, dtype):
    X = msd.astype(dtype, copy=False)
    rivals = {FLOOR: lambda: X.T @ X, "sequential": drawing(X, method="sequential")}
    race.run(group(dtype), "fastregvol, λ = 0", drawing(X, method="fastregvol"), rivals)
    if dtype == "float64":
        race.at_least(4, "sequential")


@pytest.mark.parametrize("source", ["device", "host"])
@pytest.mark.parametrize(("method", "lam"), [("forward", 0), ("fastregvol", 1)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_gpu(cupy, finished, race, msd, dtype, method, lam, source):
    X = msd.astype(dtype, copy=False)
    on_device = cupy.asarray(X)
    pool = on_device if source == "device" else X
    draw = finished(drawing(pool, lam=lam, method=method, backend="cupy"))
    race.info["note"] = f"warm-up call {seconds_of(draw):.2f} s"
    rivals = {
        FLOOR: lambda: X.T @ X,
        "X.T @ X on the GPU": finished(lambda: on_device.T @ on_device),
        "transfer to the GPU": finished(lambda: cupy.asarray(X)),
        f"gpuvol {method} on the CPU": drawing(X, lam=lam, method=method),
        "sequential": drawing(X, lam=lam, method="sequential"),
    }
    race.run(group(dtype), f"GPU {method}, λ = {lam}, X on the {source}", draw, rivals)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_dppy(race, msd):
    sampler = pytest.importorskip("dppy.exact_sampling").proj_dpp_sampler_eig
    orthonormal, _ = np.linalg.qr(msd)
    draw = drawing(msd)
    draw()
    rivals = {"DPPy": lambda: sampler(orthonormal, mode="GS")}
    race.run(
        "Against DPPy, given an orthonormal basis (generated)",
        "auto, λ = 0",
        draw,
        rivals,
        most_rounds=2,
        warm=True,
    )
    race.at_least(50, "DPPy")


def test_further_draws(race, msd):
    sampler = gpuvol.VolumeSampler(msd)
    rivals = {
        FLOOR: lambda: msd.T @ msd,
        "150 calls of one draw": lambda: [sampler.sample(SIZE, rng=RNG) for _ in range(150)],
    }
    seconds = race.run(
        "A prepared sampler, λ = 0 (generated)",
        "150 draws in one call",
        lambda: sampler.sample(SIZE, n_draws=150, rng=RNG),
        rivals,
    )
    per_floor = 150 * race.info["rivals"][FLOOR] / seconds
    race.target(f"draws in the time of {FLOOR} ≥ 150", per_floor, per_floor >= 150)


@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize("times", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_growth(race, msd, pool_of_shape, lam, times):
    X = msd if times == 1 else pool_of_shape(times * len(msd), SIZE)
    draw = drawing(X, lam=lam)
    rivals = {"a tenth of the rows": drawing(X[: len(X) // 10], lam=lam)}
    race.run(
        "Growth with n (generated)", f"{len(X):,} × 90, λ = {lam}", draw, rivals, most_rounds=5
    )
    race.at_most(12, "a tenth of the rows")
    share = peak_bytes_of(draw) / X.nbytes
    race.target("extra peak memory ÷ X ≤ 0.25", share, share <= 0.25)
