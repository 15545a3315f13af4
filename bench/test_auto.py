"""`auto` against every method that could be the fastest."""

import numpy as np
import pytest

import gpuvol

SHAPES = [(4177, 8), (20_640, 8), (5_000_000, 16), (463_715, 90), (100_000, 512)]


@pytest.mark.parametrize("sizing", ["d/2", "d", "10d", "n/2"])
@pytest.mark.parametrize(
    ("n", "d"), [pytest.param(n, d, marks=[pytest.mark.slow] * (n >= 100_000)) for n, d in SHAPES]
)
def test_auto(race, pool_of_shape, n, d, sizing):
    X, rng = pool_of_shape(n, d), np.random.default_rng(0)
    size, lam = {"d/2": (d // 2, 1), "d": (d, 0), "10d": (10 * d, 0), "n/2": (n // 2, 0)}[sizing]
    methods = ["sequential", "fastregvol", *["forward"] * (not lam), *["regvol"] * (n < 5000)]

    def drawing(method):
        return lambda: gpuvol.volume_sample(X, size, lam=lam, method=method, rng=rng)

    wide = d > 100  # too slow to run twice; the narrower shapes have compiled everything
    seconds = race.run(
        "auto against each method (generated)",
        f"{n:,} × {d}, s = {sizing}, λ = {lam}",
        drawing("auto"),
        {method: drawing(method) for method in methods},
        most_rounds=2 if wide else 5 if n > 100_000 else 45,
        warm=wide,
    )
    best = min(race.info["rivals"].values())
    race.target(
        "time ÷ the best ≤ 1.25, or within 1 ms",
        seconds / best,
        seconds <= max(1.25 * best, best + 1e-3),
    )
    if d >= 90:
        race.at_least(4, "sequential")
