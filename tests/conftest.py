"""Fixtures for all the tests.

A test that takes `home` runs four times: on the CPU's compiled kernels, in plain NumPy, on the
stand-in for CuPy, and on a real GPU if there is one. A test that takes `cupy` runs on the last two.

Most problems here are small, and would never reach the compiled kernels. So the tests in
`KERNEL_FOLDERS` use those at every size. The others take the path that a user's problem would.
"""

import io
import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gpuvol.cli.main import main
from tests.support import harness
from tests.support.clusters import loopback_cluster
from tests.support.devices import real_cupy_or_skip
from tests.support.laws import SIGNIFICANCE
from tests.support.paths import on_path
from tests.support.stand_in import cupy_stand_in

REAL_DATA = Path(os.environ.get("GPUVOL_DATA", Path(__file__).parents[2] / "shared" / "data"))

# RegVol's kernel serves 32 draws at once, so this many also leave it a ragged group.
N_COMPARED_DRAWS = 35

KERNEL_FOLDERS = {"backends", "cpu_kernels", "inputs", "runtime", "sampling"}

SLOW_FIXTURES = re.compile(r"\b(stand_in|cluster|real_data)\b")

os.environ.pop("GPUVOL_BACKEND", None)

# Idle BLAS and OpenMP threads spin on the cores that the other workers need. The workers inherit
# these settings, which put such threads to sleep. A limit of one would leave our threads untested.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")


def pytest_collection_modifyitems(items):
    """Mark as slow whatever needs the CUDA harness, a cluster or the real data."""
    for item in items:
        # A fixture that `home` or `cupy` chooses shows only in the test's name.
        names = " ".join([item.name, *item.fixturenames])
        if SLOW_FIXTURES.search(names):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _reach_the_kernels(request):
    folder = request.path.relative_to(Path(__file__).parent).parts[0]
    with on_path("compiled" if folder in KERNEL_FOLDERS else "by size"):
        yield


class Home:
    """Where a test's matrices live. Results must come back to the same place."""

    def __init__(self, xp, is_emulated, is_plain=False):
        self.xp = xp
        self.is_plain = is_plain
        self.is_emulated = is_emulated

    def put(self, array):
        return self.xp.asarray(array)

    def get(self, array):
        assert isinstance(array, self.xp.ndarray)
        return array if self.xp is np else array.get()

    def check_law(self, sample, X, p_value, n_draws):
        """Check the draws of `sample(X, n_draws=...)`, which must have a fixed seed.

        The CPU's kernels and real GPUs count draws, and `p_value` judges them. Plain NumPy and the
        CUDA harness are too slow for that, so they must give the very rows that those kernels give.
        """
        if self.is_emulated or self.is_plain:
            draws = self.get(sample(self.put(X), n_draws=N_COMPARED_DRAWS))
            with on_path("compiled"):
                assert_array_equal(draws, sample(X, n_draws=N_COMPARED_DRAWS))
        else:
            draws = self.get(sample(self.put(X), n_draws=n_draws))
            assert p_value(draws) > SIGNIFICANCE


@pytest.fixture
def stand_in():
    """A strict imitation of CuPy, which runs the real kernels on the CPU."""
    if not harness.COMPILER:
        pytest.skip("running the CUDA kernels on the CPU needs g++")
    with cupy_stand_in() as module:
        yield module


@pytest.fixture
def gpu():
    return real_cupy_or_skip()


@pytest.fixture(params=["stand_in", "gpu"])
def cupy(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["cpu", "plain", "stand_in", "gpu"])
def home(request):
    name = request.param
    xp = np if name in ("cpu", "plain") else request.getfixturevalue(name)
    with on_path("plain" if name == "plain" else "compiled"):
        yield Home(xp, is_emulated=name == "stand_in", is_plain=name == "plain")


@pytest.fixture
def real_data():
    if not REAL_DATA.is_dir():
        pytest.skip("GPUVOL_DATA does not name a folder with the real data sets")
    return REAL_DATA


@pytest.fixture(scope="session")
def cluster():
    with loopback_cluster(n_workers=2) as started:
        yield started


@pytest.fixture
def frame():
    """Generated sales, whose price is exactly linear in the rest."""
    rng = np.random.default_rng(0)
    n_rows = 120
    area = rng.uniform(900, 4000, n_rows).round(2)
    slope = rng.normal(size=n_rows).round(3)
    town = rng.choice(["Ely", "Sète", "Rye Bay"], n_rows, p=[0.5, 0.3, 0.2])
    sold = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n_rows), "D")
    table = pd.DataFrame({"area": area, "slope": slope, "town": town, "sold": sold})

    days = (table.sold - pd.Timestamp(0)).dt.days
    town_premium = np.where(town == "Sète", 500, 0)
    price = 2 * table.area - 30 * table.slope + town_premium + days / 4 + 7
    return table.assign(price=price.round(2))


@pytest.fixture
def gpuvol_cli(capsys, tmp_path, monkeypatch):
    """Give a function that runs a command in a scratch folder, and returns what it printed.

    Strings are split into words, and other arguments, such as paths, are not. The command must
    succeed, unless `fails` is a text that its one line of error must have.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=None):
        status = main([str(word) for part in arguments for word in _words(part)])
        out, err = capsys.readouterr()
        if fails:
            assert (status, out) == (1, "")
            last_line = err.splitlines()[-1]
            assert ": error: " in last_line
            assert fails in last_line
        else:
            assert status == 0, err
        return SimpleNamespace(out=out, err=err, csv=lambda: pd.read_csv(io.StringIO(out)))

    return run


def _words(part):
    return part.split() if isinstance(part, str) else [part]
