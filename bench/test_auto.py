"""`auto` against every method that could be the fastest."""

import numpy as np
import pytest

import gpuvol
from bench.timing import case

SHAPES = [(4177, 8), (20_640, 8), (5_000_000, 16), (463_715, 90), (100_000, 512)]


@pytest.mark.parametrize("sizing", ["d/2", "d", "10d", "n/2"])
@pytest.mark.parametrize(("n", "d"), [case(n, d, slow=n >= 100_000) for n, d in SHAPES])
def test_auto(race, pool_of_shape, n, d, sizing):
    X = pool_of_shape(n, d)
    rng = np.random.default_rng(0)
    size = {"d/2": d // 2, "d": d, "10d": 10 * d, "n/2": n // 2}[sizing]
    lam = 1 if size < d else 0
    methods = ["sequential", "fastregvol"]
    if lam == 0:
        methods.append("forward")
    if n < 5000:
        methods.append("regvol")

    def drawing(method):
        return lambda: gpuvol.volume_sample(X, size, lam=lam, method=method, rng=rng)

    # The wide shape is too slow to warm up, and the narrower ones have compiled everything.
    is_wide = d > 100
    if is_wide:
        most_rounds = 2
    elif n > 100_000:
        most_rounds = 5
    else:
        most_rounds = 45
    seconds = race.run(
        "auto against each method (generated)",
        f"{n:,} × {d}, s = {sizing}, λ = {lam}",
        drawing("auto"),
        {method: drawing(method) for method in methods},
        most_rounds=most_rounds,
        warm=is_wide,
    )
    best = min(race.info["rivals"].values())
    is_close = seconds <= max(1.25 * best, best + 1e-3)
    race.target("time ÷ the best ≤ 1.25, or within 1 ms", seconds / best, is_close)
    if d >= 90:
        race.at_least(4, "sequential")
