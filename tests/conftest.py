import os
from pathlib import Path

import numpy as np
import pytest

from gpuvol.backends.cuda import probe
from tests.support import harness
from tests.support.clusters import loopback_cluster
from tests.support.stand_in import cupy_stand_in

REAL_DATA = Path(os.environ.get("GPUVOL_DATA", Path(__file__).parents[2] / "shared" / "data"))

os.environ.pop("GPUVOL_BACKEND", None)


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
    if probe.why_unavailable():
        pytest.skip("no working GPU (`gpuvol info` says why)")
    return pytest.importorskip("cupy")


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
