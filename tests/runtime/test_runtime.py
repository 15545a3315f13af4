"""Threads, forks, interrupts, caches, and silence."""

import ast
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

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import gpuvol
from gpuvol.evaluation.generated import generated_pool
from gpuvol.runtime import dispatchers, jit, threads
from tests.support.paths import COMPILED_PRELUDE

PACKAGE = Path(gpuvol.__file__).parent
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
    with threads.managed_threads():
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
    with threads.managed_threads(), multiprocessing.get_context("fork").Pool(1) as workers:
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
    code = "from kernel import twice; print(twice(2), len(twice.dispatcher.stats.cache_hits))"
    places = {"HOME": "home", "XDG_CACHE_HOME": "home", "TMPDIR": "tmp", "PYTHONPATH": ""}
    environment = {name: str(tmp_path / place) for name, place in places.items()}
    outputs = [python(code, **environment, NUMBA_CACHE_DIR="").stdout for _ in range(2)]
    assert outputs == ["4 0\n", "4 1\n"]


@pytest.mark.slow
def test_cached_kernels_load_in_a_new_process():
    code = """import gc, gpuvol, numba, numpy as np
X = np.random.default_rng(0).random((3000, 3))
for method in ("regvol", "sequential", "fastregvol", "forward"):
    for size in (3, 2000):
        assert len(gpuvol.volume_sample(X, size, method=method, rng=0)) == size
kernels = [item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher]
print(sum(len(kernel.stats.cache_hits) for kernel in kernels))
print(sum(len(kernel.stats.cache_misses) for kernel in kernels))"""
    for _ in range(2):  # The first process may have to fill the cache.
        result = python(COMPILED_PRELUDE + code)
        assert result.returncode == 0, result.stderr
        n_loaded, n_compiled = map(int, result.stdout.split())
        if n_compiled == 0:
            break
    assert n_loaded > 0
    assert n_compiled == 0


def test_a_kernel_is_compiled_once_for_all_constants_that_another_passes():
    @jit.compiled
    def twice(x):
        return 2 * x

    assert numba.njit(lambda x: twice(1) + twice(2) + twice(x))(3) == 12
    assert len(twice._inner_dispatcher.signatures) == 1


@pytest.mark.slow
def test_kernels_on_a_cpu_without_wide_vectors(cache):
    """Compiling takes most of the time, so the code is kept until a kernel's source changes."""
    code = """import gpuvol, numpy as np
from gpuvol.backends import selfcheck
from gpuvol.backends.cpu import block
from gpuvol.cpu_kernels import simd
from gpuvol.runtime.threads import managed_threads
with managed_threads():
    print(simd.LANES, all(selfcheck.check(block.CpuBlock).values()))
X = np.random.default_rng(0).random((500, 21))
print(*(gpuvol.volume_sample(X, 21, method=m, rng=0).sum() for m in ("sequential", "forward")))"""
    X = np.random.default_rng(0).random((500, 21))
    sums = [gpuvol.volume_sample(X, 21, method=m, rng=0).sum() for m in ("sequential", "forward")]
    result = python(
        COMPILED_PRELUDE + code,
        NUMBA_CPU_NAME="generic",
        NUMBA_CACHE_DIR=str(cache.mkdir("generic")),
    )
    assert result.stdout == f"4 True\n{sums[0]} {sums[1]}\n", result.stderr


def test_importing_is_light():
    code = "import sys, gpuvol.cli.main; print({'numpy', 'numba', 'pandas'} & set(sys.modules))"
    assert python(code).stdout == "set()\n"


def modules_with_examples():
    for file in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in file.read_text(encoding="utf-8"):
            parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


def test_modules_with_examples_are_found():
    assert gpuvol.volume_sample.__module__ in modules_with_examples()


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted
    assert not result.failed


@pytest.fixture
def package_copy(tmp_path):
    return shutil.copytree(PACKAGE, tmp_path / "gpuvol", ignore=shutil.ignore_patterns("__pyc*"))


def append_comment(file):
    file.write_bytes(file.read_bytes() + b"# changed\n")


@pytest.mark.slow
def test_a_change_to_another_file_makes_a_kernel_compile_again(package_copy):
    code = f"""import sys; sys.path.insert(0, {str(package_copy.parent)!r})
from gpuvol.cpu_kernels.clocks import uniform
uniform(1, 2, 3); print(len(uniform.dispatcher.stats.cache_hits))"""
    hits = [python(code, NUMBA_CACHE_DIR="").stdout for _ in range(2)]
    append_comment(package_copy / "cpu_kernels/simd.py")
    hits.append(python(code, NUMBA_CACHE_DIR="").stdout)
    assert hits == ["0\n", "1\n", "0\n"]


def test_the_cache_key_changes_with_every_shared_source_and_the_version(package_copy, monkeypatch):
    monkeypatch.setattr(dispatchers, "_PACKAGE", package_copy)
    uncached_key = dispatchers._cache_key.__wrapped__
    kernel_file = package_copy / "linalg/blas.py"
    for file in (
        kernel_file,
        package_copy / "__init__.py",
        *package_copy.glob("cpu_kernels/*.py"),
        *package_copy.glob("runtime/*.py"),
    ):
        key = uncached_key(str(kernel_file))
        append_comment(file)
        assert uncached_key(str(kernel_file)) != key, file


def names_in(nodes):
    return {child.id for node in nodes for child in ast.walk(node) if isinstance(child, ast.Name)}


def files_read_by_kernels(file):
    """Find where a file's kernels get functions and constants, also by way of its constants."""
    statements = ast.parse(file.read_text(encoding="utf-8")).body
    used = set()
    for node in statements:
        if isinstance(node, ast.FunctionDef) and "compiled" in names_in(node.decorator_list):
            used |= names_in(node.body)
    for node in reversed(statements):
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            if names_in(targets) & used:
                used |= names_in([node.value])
    for node in statements:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gpuvol"):
            origin = PACKAGE.parent.joinpath(*node.module.split("."))
            for alias in node.names:
                if (alias.asname or alias.name) in used:
                    module = origin / alias.name if origin.is_dir() else origin
                    yield module.with_suffix(".py")


def test_the_cache_key_covers_all_that_kernels_import():
    inlined = set()
    for file in PACKAGE.rglob("*.py"):
        sources = set(files_read_by_kernels(file))
        assert sources <= set(dispatchers._source_files(str(file))), file
        inlined |= sources
    assert PACKAGE / "cpu_kernels/tiles.py" in inlined


def test_disabling_the_jit_is_explained():
    result = python(
        COMPILED_PRELUDE + "import gpuvol; gpuvol.volume_sample([[1]], 1)", NUMBA_DISABLE_JIT="1"
    )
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
        with threads.managed_threads():
            inside.set()
            leave.wait(60)
            seen.append(blas.num_threads)
        seen.append(blas.num_threads)

    with threads.managed_threads():
        assert threads.allowed_threads() == 4
        assert set(threads.parallel_map(lambda _: blas.num_threads, range(8), work=1e9)) == {1}
        other = threading.Thread(target=second)
        other.start()
        inside.wait(60)
    leave.set()
    other.join()
    assert (seen, blas.num_threads) == ([1, 4], 4)
