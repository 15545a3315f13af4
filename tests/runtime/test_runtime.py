"""Threads, forks, interrupts, caches, and silence."""

import doctest
import importlib
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import gpuvol
from gpuvol.evaluation.generated import generated_pool
from gpuvol.runtime import threads

X = generated_pool(60_000, 24)


def draw(method="fastregvol", seed=0):
    size = len(X) - 20 if method == "regvol" else 30
    return gpuvol.volume_sample(X, size, method=method, n_draws=3, rng=seed)


def python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol", "forward"])
def test_the_thread_count_does_not_change_the_rows(monkeypatch, method):
    results = []
    for count in (1, 5):
        monkeypatch.setattr(threads, "_thread_count", lambda _, count=count: count)
        results.append(draw(method))
    assert_array_equal(*results)


def threads_used():
    with threads.own_threads():
        return set(threads.parallel_map(lambda _: threading.get_ident(), range(9), work=1e9))


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_thread_limits_in_the_environment_hold(variable):
    code = "from gpuvol.runtime.threads import allowed_threads; print(allowed_threads())"
    assert python(code, **{variable: "1"}).stdout == "1\n"


def test_threadpoolctl_limits_hold():
    with threadpool_limits(1):
        assert threads_used() == {threading.get_ident()}


def test_concurrent_calls_agree_and_leave_nothing_behind(capfd):
    expected = [draw(seed=seed) for seed in range(4)]
    before = threadpool_info(), threading.active_count(), np.geterr()
    with ThreadPoolExecutor(4) as executor:
        assert_array_equal(list(executor.map(lambda seed: draw(seed=seed), range(4))), expected)
    assert (threadpool_info(), threading.active_count(), np.geterr()) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_can_draw():
    expected = draw()
    with threads.own_threads(), multiprocessing.get_context("fork").Pool(1) as workers:
        assert_array_equal(workers.apply_async(draw).get(timeout=120), expected)


@pytest.mark.slow
def test_ctrl_c_stops_long_work():
    code = "import gpuvol, numpy as np; X = np.random.rand(600_000, 30); print(flush=True)\n"
    code += "gpuvol.volume_sample(X, 30, method='regvol', progress=True)"  # hours of work
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen([sys.executable, "-c", prelude + code], **pipes) as process:
        try:
            shown = b""
            while shown.count(b"sampling") < 3:  # the bar has moved, so the loop is running
                shown += process.stderr.read1() or pytest.fail(shown.decode())
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("method", ["regvol", "sequential", "fastregvol", "forward"])
def test_progress_reaches_the_end(capsys, method):
    gpuvol.volume_sample(X[:500], 30, method=method, n_draws=2, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_code_is_cached_when_neither_install_nor_home_is_writable(tmp_path):
    # A file where a folder should be stops even root.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    (tmp_path / "tmp").mkdir()
    (tmp_path / "kernel.py").write_text(
        "from gpuvol.runtime.jit import compiled\n@compiled\ndef twice(x): return 2 * x\n"
    )
    code = "from kernel import twice; print(twice(2), len(twice.stats.cache_hits))"
    places = {"HOME": "home", "XDG_CACHE_HOME": "home", "TMPDIR": "tmp", "PYTHONPATH": ""}
    environment = {name: str(tmp_path / place) for name, place in places.items()}
    outputs = [python(code, **environment, NUMBA_CACHE_DIR="").stdout for _ in range(2)]
    assert outputs == ["4 0\n", "4 1\n"]


@pytest.mark.slow
def test_cached_kernels_load_in_a_new_process():
    code = """import gpuvol, numpy as np
X = np.random.rand(3000, 3)
for method in ("regvol", "sequential", "fastregvol", "forward"):
    print(*(len(gpuvol.volume_sample(X, size, method=method)) for size in (3, 2000)))"""
    for _ in range(2):  # the second time, nothing is compiled
        assert python(code).stdout == "3 2000\n" * 4


@pytest.mark.slow
def test_kernels_on_a_cpu_without_wide_vectors(tmp_path):
    code = """import gpuvol, numpy as np
from gpuvol.backends import selfcheck
from gpuvol.backends.cpu import block
from gpuvol.engine import simd
print(simd.LANES, all(selfcheck.check(block.CpuBlock).values()))
X = np.random.default_rng(0).random((500, 21))
print(*(gpuvol.volume_sample(X, 21, method=m, rng=0).sum() for m in ("sequential", "forward")))"""
    X = np.random.default_rng(0).random((500, 21))
    sums = [gpuvol.volume_sample(X, 21, method=m, rng=0).sum() for m in ("sequential", "forward")]
    result = python(code, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert result.stdout == f"4 True\n{sums[0]} {sums[1]}\n", result.stderr


def test_importing_is_light():
    code = "import sys, gpuvol.cli.main; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert python(code).stdout == "set()\n"


@pytest.mark.parametrize("module", ["sampler", "regression", "design", "estimator", "refined"])
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"gpuvol.api.{module}"))
    assert result.attempted
    assert not result.failed


@pytest.mark.parametrize("file", ["engine/simd.py", "runtime/clocks.py", "__init__.py"])
@pytest.mark.slow
def test_a_change_to_any_kernel_source_or_the_version_empties_the_cache(tmp_path, file):
    package = tmp_path / "gpuvol"
    shutil.copytree(Path(gpuvol.__file__).parent, package, ignore=shutil.ignore_patterns("__pyc*"))
    code = f"""import sys; sys.path.insert(0, {str(tmp_path)!r})
from gpuvol.runtime.clocks import uniform
uniform(1, 2, 3); print(len(uniform.stats.cache_hits))"""
    hits = [python(code, NUMBA_CACHE_DIR="").stdout for _ in range(2)]
    (package / file).write_text((package / file).read_text() + "# changed\n")
    assert [*hits, python(code, NUMBA_CACHE_DIR="").stdout] == ["0\n", "1\n", "0\n"]


def test_disabling_the_jit_is_explained():
    result = python("import gpuvol; gpuvol.volume_sample([[1]], 1)", NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT is set" in result.stderr.splitlines()[-1]


class Blas:
    """A library whose limit is kept for each thread, as MKL's is, or for the process."""

    def __init__(self, store):
        self._store = store

    num_threads = property(lambda self: getattr(self._store, "limit", 4))

    def set_num_threads(self, count):
        self._store.limit = count


@pytest.mark.parametrize("store", [threading.local, SimpleNamespace])
def test_workers_are_limited_and_overlapping_callers_restore_the_limit(monkeypatch, store):
    blas, inside, leave = Blas(store()), threading.Event(), threading.Event()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [blas])
    monkeypatch.setattr(threads, "_thread_count", max)
    seen = []

    def second():
        with threads.own_threads():
            inside.set()
            leave.wait(60)
            seen.append(blas.num_threads)
        seen.append(blas.num_threads)

    with threads.own_threads():
        assert threads.allowed_threads() == 4
        assert set(threads.parallel_map(lambda _: blas.num_threads, range(8), work=1e9)) == {1}
        (other := threading.Thread(target=second)).start()
        inside.wait(60)
    leave.set()
    other.join()
    assert (seen, blas.num_threads) == ([1, 4], 4)
