"""One draw from large pools of real rows, beside ``X.T @ X`` and leverage sampling in NumPy."""

from functools import lru_cache

import numpy as np
import pytest

import gpuvol
from bench import baselines, real_rows
from bench.report import REAL_ROWS_GROUP

FLOOR = "X.T @ X"  # Every method needs this product, so its time is the yardstick.
LEVERAGE = "NumPy leverage sampling"
MOST_ROWS_WITH_A_RIDGE = 200
QUICK_SHRINKAGE = 20  # A quick run's pools have this many times fewer rows.


@pytest.fixture(scope="module")
def real_pool(request):
    """Return a function from a source's name to its pool and its number of real rows."""
    folder = request.config.getoption("--data")
    shrinkage = QUICK_SHRINKAGE if request.config.getoption("--quick") else 1

    @lru_cache(maxsize=1)
    def pool_of(name):
        source = real_rows.SOURCES[name]
        try:
            rows = source.load(folder)
        except real_rows.MissingDataError as error:
            pytest.skip(str(error))
        return real_rows.resampled(rows, source.pool_size // shrinkage), len(rows)

    return pool_of


@pytest.mark.filterwarnings("ignore:.*so X has rank")
@pytest.mark.parametrize("lam", [0, 1])
@pytest.mark.parametrize("name", real_rows.SOURCES)
def test_real_rows(race, real_pool, name, lam):
    X, n_real_rows = real_pool(name)
    n, d = X.shape
    size = min(d, MOST_ROWS_WITH_A_RIDGE) if lam else d
    rng = np.random.default_rng(0)

    # BLAS has no product of integers, so the rivals get a float32 copy that is not timed.
    floats = X if X.dtype.kind == "f" else X.astype(np.float32)
    baseline_lam = baselines.workable_lam(floats, lam)
    rivals = {
        FLOOR: lambda: floats.T @ floats,
        LEVERAGE: lambda: baselines.leverage_sample(floats, size, rng, baseline_lam),
    }

    def draw():
        return gpuvol.volume_sample(X, size, lam=lam, rng=rng)

    label = f"{real_rows.SOURCES[name].title}, {n:,} × {d:,}, {X.dtype}, s = {size:,}, λ = {lam}"
    draw()  # The rivals compile nothing, so only this needs a call to warm up.
    race.run(REAL_ROWS_GROUP, label, draw, rivals, most_rounds=3 if d > 100 else 5, warm=True)
    n_dead_columns = np.count_nonzero(~X.any(axis=0))
    floors = race.seconds / race.info["rivals"][FLOOR]
    race.info["note"] = (
        f"{floors:.2f} × the time of {FLOOR}; {n_real_rows:,} real rows; "
        f"dead columns: {n_dead_columns}"
    )
    race.at_least(1, LEVERAGE)
