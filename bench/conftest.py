"""Options and fixtures of the benchmarks, and the facts about the machine that a run saves."""

import os
import platform
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

import psutil
import pytest
from threadpoolctl import threadpool_info

from bench import datasets
from bench.timing import Race
from gpuvol.backends.cuda import probe
from gpuvol.evaluation.generated import MSD_SHAPE, generated_pool
from gpuvol.runtime.threads import allowed_threads

# The GPU's benchmarks ask for it by name. All others run on the CPU.
os.environ["GPUVOL_BACKEND"] = "numpy"

_skipped = {}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="fewer rounds, and no slow cases")
    parser.addoption("--data", type=Path, help="a folder with real data sets")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out by --quick")
    folder = config.getoption("--data")
    if folder and not folder.is_dir():
        raise pytest.UsageError(f"{folder} is not a folder; set DATA to one that holds the data")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and item.config.getoption("--quick"):
        pytest.skip("left out of a quick run")


def pytest_runtest_logreport(report):
    if report.skipped:
        case = report.nodeid.partition("::")[2]
        _, _, reason = report.longrepr
        _skipped[case] = reason.removeprefix("Skipped: ")


def pytest_benchmark_update_json(config, benchmarks, output_json):
    blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    libraries = ("gpuvol", "numpy", "scipy", "numba", "dask", "pandas", "pyarrow")
    output_json["gpuvol"] = {
        "CPU": output_json["machine_info"]["cpu"].get("brand_raw", platform.machine()),
        "threads": allowed_threads(),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "GPU": "none" if probe.why_unavailable() else probe.describe_device(),
        "BLAS": ", ".join(sorted(f"{pool['internal_api']} {pool['version']}" for pool in blas)),
        "Python": platform.python_version(),
        "libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
        "run": "quick" if config.getoption("--quick") else "full",
    }
    output_json["skipped"] = _skipped


@pytest.fixture
def quick(request):
    return request.config.getoption("--quick")


@pytest.fixture
def race(benchmark, quick):
    return Race(benchmark, rounds=3 if quick else 9)


@pytest.fixture(scope="session")
def pool_of_shape():
    """Return a function of (n, d) that generates a pool, and keeps only the latest."""
    return lru_cache(maxsize=1)(generated_pool)


@pytest.fixture(scope="session")
def msd():
    """Return generated rows in the shape of MSD, even if --data has the real ones."""
    return generated_pool(*MSD_SHAPE)


@pytest.fixture(scope="session")
def dataset(request):
    return lru_cache(lambda name: datasets.load(request.config.getoption("--data"), name))


@pytest.fixture
def cupy():
    if probe.why_no_device():
        pytest.skip("no GPU")
    probe.require_gpu()
    return pytest.importorskip("cupy")


@pytest.fixture
def finished(cupy):
    """Make a GPU job wait for the device, so that its whole time is counted."""

    def with_waiting(job):
        def run_and_wait():
            job()
            cupy.cuda.runtime.deviceSynchronize()

        return run_and_wait

    return with_waiting
