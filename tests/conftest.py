import io
import os
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gpuvol.cli.main import main
from tests.support import harness
from tests.support.clusters import loopback_cluster
from tests.support.devices import real_cupy_or_skip
from tests.support.stand_in import cupy_stand_in

REAL_DATA = Path(os.environ.get("GPUVOL_DATA", Path(__file__).parents[2] / "shared" / "data"))

os.environ.pop("GPUVOL_BACKEND", None)


def pytest_collection_modifyitems(items):
    """Whatever needs the CUDA harness, a cluster or the real data is slow."""
    for item in items:
        if re.search(
            r"\b(stand_in|cluster|real_data)\b", " ".join([item.name, *item.fixturenames])
        ):
            item.add_marker(pytest.mark.slow)


class Home:
    """Where a test's matrices live. Results must come back to the same place."""

    def __init__(self, xp, n_draws):
        self.xp, self.n_draws = xp, n_draws

    def put(self, array):
        return self.xp.asarray(array)

    def get(self, array):
        assert isinstance(array, self.xp.ndarray)
        return array if self.xp is np else array.get()


@pytest.fixture
def stand_in():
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


@pytest.fixture(params=["cpu", "stand_in", "gpu"])
def home(request):
    xp = np if request.param == "cpu" else request.getfixturevalue(request.param)
    return Home(xp, n_draws=300 if request.param == "stand_in" else 1500)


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
    table = pd.DataFrame(
        {
            "area": rng.uniform(900, 4000, 120).round(2),
            "slope": rng.normal(size=120).round(3),
            "town": rng.choice(["Ely", "Sète", "Rye Bay"], 120, p=[0.5, 0.3, 0.2]),
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, 120), "D"),
        }
    )
    days = (table.sold - pd.Timestamp(0)).dt.days
    price = 2 * table.area - 30 * table.slope + 500 * (table.town == "Sète") + days / 4 + 7
    return table.assign(price=price.round(2))


@pytest.fixture
def gpuvol_cli(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder. `fails` is a text that its one line of error must have."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=None):
        status = main([str(word) for part in arguments for word in _words(part)])
        out, err = capsys.readouterr()
        if fails:
            assert (status, out) == (1, "")
            assert ": error: " in err.splitlines()[-1]
            assert fails in err.splitlines()[-1]
        else:
            assert status == 0, err
        return SimpleNamespace(out=out, err=err, csv=lambda: pd.read_csv(io.StringIO(out)))

    return run


def _words(part):
    return part.split() if isinstance(part, str) else [part]
