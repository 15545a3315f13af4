"""Other libraries' thread limits, and those of containers and cluster jobs."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpuvol.runtime import cgroups, memory, threads

G, JOB = 10**9, "slurm/uid_1/job_7"


def blas_threads():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]


def test_blas_is_restored_when_the_last_caller_out_is_not_the_first_in():
    threads.allowed_threads()
    before, steps = blas_threads(), [threading.Event() for _ in range(3)]

    def first():
        with threads.managed_threads():
            steps[0].set()
            steps[1].wait(60)
        steps[2].set()

    with ThreadPoolExecutor(1) as executor:  # its thread outlives its call
        executor.submit(first)
        steps[0].wait(60)
        with threads.managed_threads():
            steps[1].set()
            steps[2].wait(60)
            assert set(blas_threads()) == {1}
        assert blas_threads() == before


def test_threadpool_limits_still_works_after_a_call_in_another_thread():
    with ThreadPoolExecutor(1) as executor:
        executor.submit(threads.allowed_threads).result()
        with threadpool_limits(1):
            assert set(blas_threads()) == {1}


def test_what_a_dask_cluster_writes_into_the_environment_is_ignored():
    """Even though SciPy's BLAS is loaded afterwards, and obeys it."""
    code = """import os, numpy
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
from gpuvol.runtime.threads import allowed_threads; print(allowed_threads())"""
    clean = {name: value for name, value in os.environ.items() if "NUM_THREADS" not in name}
    counts = [
        subprocess.check_output([sys.executable, "-c", script], env=clean)
        for script in (code, code.splitlines()[-1])
    ]
    assert counts[0] == counts[1]


@pytest.fixture
def in_group(tmp_path, monkeypatch):
    def enter(listing, files):
        for name, text in (files | {"listing": listing}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(cgroups, "LISTING", tmp_path / "listing")
        monkeypatch.setattr(cgroups, "ROOT", tmp_path)
        monkeypatch.setattr(threads, "_cpu_quotas", lambda: cgroups.cpu_quotas(tmp_path))

    return enter


@pytest.mark.parametrize(
    ("listing", "files"),
    [
        ("0::/job/step", {"job/memory.max": G // 5, "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": G, "memory.current": G, "memory.stat": f"inactive_file {G // 5}"}),
        (
            f"4:memory:/{JOB}/step_0\n1:name=systemd:/system.slice/slurmd.service",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                f"memory/{JOB}/memory.limit_in_bytes": G // 2,
                f"memory/{JOB}/memory.usage_in_bytes": 3 * G // 10,
            },
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": G // 5}),
    ],
    ids=["v2 above us", "v2 in use", "Slurm on v1", "Docker on v1"],
)
def test_memory_limits(in_group, listing, files):
    in_group(listing, files)
    assert memory.available_bytes() == G // 5


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may not enforce these limits")
@pytest.mark.parametrize(("limit", "counted_as"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_counts_less_what_is_in_use(limit, counted_as):
    code = f"""import psutil, resource
from gpuvol.runtime import memory
in_use = psutil.Process().memory_info().{counted_as}
_, hard_limit = resource.getrlimit(resource.{limit})
resource.setrlimit(resource.{limit}, (in_use + {G // 5}, hard_limit))
print(memory.available_bytes())"""
    available = int(subprocess.check_output([sys.executable, "-c", code]))
    assert available == pytest.approx(G // 5, rel=0.02)


def test_memory_is_known_on_a_system_without_ulimit(in_group, monkeypatch):
    in_group("0::/", {"memory.max": G // 5})
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.available_bytes() == G // 5


@pytest.mark.parametrize(
    ("listing", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": 400000, "cpu/cpu.cfs_period_us": 100000}, 4),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_cpu_quotas(in_group, monkeypatch, listing, files, expected):
    in_group(listing, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert threads._thread_count([64]) == expected
