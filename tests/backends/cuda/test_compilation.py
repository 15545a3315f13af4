"""What the real NVRTC and the real CuPy can confirm without a GPU."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpuvol.backends.cuda import sources
from tests.support import strict_cupy
from tests.support.devices import ALL_TARGETS
from tests.support.nvrtc import compile_report

ROOT = Path(__file__).parents[3]

# Each target is a version of CUDA and a compute capability. They go from oldest to newest.
TARGETS = [(12, sm) for sm in (70, 86, 89, 90)] + [(13, sm) for sm in (75, 80, 86, 89, 90, 120)]
SMALL_SPILL = 256  # In bytes. Compilers differ by this much, and it stays in the L1 cache.


@pytest.fixture
def real_cupy():
    return pytest.importorskip(
        "cupy", reason="CuPy is not installed; it comes with the nvrtc extra"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("cuda", "sm"), TARGETS if ALL_TARGETS else [TARGETS[0], TARGETS[-1]])
@pytest.mark.parametrize("kernel", sources.INSTANTIATIONS)
def test_every_instantiation_compiles_with_no_large_spill(kernel, cuda, sm):
    names = sources.INSTANTIATIONS[kernel]
    reports = compile_report(sources.kernel_source(kernel), names, f"sm_{sm}", cuda)
    assert len(reports) == len(names)
    for report in reports:
        assert report["local"] <= SMALL_SPILL
        assert report["registers"] <= 168  # This leaves room for three blocks on an SM.
        assert report["shared"] <= 16 << 10


def test_a_spill_would_be_noticed():
    code = sources.kernel_source("downdate").replace("fewest_blocks(WIDTH)", "16")
    (report,) = compile_report(code, ["downdate<double, 32>"], "sm_80", 13)
    assert report["local"] > SMALL_SPILL


def test_every_kernel_file_is_used_and_has_no_atomics():
    files = list((ROOT / "kernels").glob("*.cu"))
    assert {file.stem for file in files} == set(sources.INSTANTIATIONS)
    assert not any("atomic" in sources.kernel_source(file.stem) for file in files)


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # A compiled function has its signature in its docstring.
        parameters = {}
    return keyword in parameters or bool(re.search(rf"\b{keyword}\b *[=(,)]", function.__doc__))


def uses_of_cupy(file):
    """Yield each dotted name under `cupy` or `cupyx` in a file, with the keywords of its call."""
    text = file.read_text()
    if "cupy" not in text:
        return
    for node in ast.walk(ast.parse(text)):
        expression = node.func if isinstance(node, ast.Call) else node
        if isinstance(expression, ast.Attribute):
            name = ast.unparse(expression)
            if re.fullmatch(r"cupyx?(\.\w+)+", name):
                yield name, [keyword.arg for keyword in getattr(node, "keywords", [])]


@pytest.mark.slow
def test_every_name_and_keyword_in_our_source_is_in_cupy(real_cupy):
    seen = set()
    for file in [*ROOT.glob("gpuvol/**/*.py"), *ROOT.glob("bench/*.py")]:
        for name, keywords in uses_of_cupy(file):
            package, *attributes = name.split(".")
            target = reduce(getattr, attributes, import_module(package))
            assert all(accepts(target, keyword) for keyword in keywords), (name, keywords)
            seen.add(name)
    assert {"cupy.RawModule", "cupy.cuda.runtime.memGetInfo", "cupyx.errstate"} <= seen
    assert not accepts(real_cupy.argsort, "stable_order")


def test_the_stand_in_offers_nothing_that_cupy_lacks(real_cupy):
    """Methods cannot be told from source, but our code runs on these alone."""
    pairs = [(strict_cupy.cuda, real_cupy.cuda), (strict_cupy.linalg, real_cupy.linalg)]
    pairs += [(getattr(strict_cupy, n), getattr(real_cupy, n)) for n in ("ndarray", "RawModule")]
    pairs += [(strict_cupy.get_default_memory_pool(), real_cupy.cuda.MemoryPool)]
    for imitation, real in pairs:
        for name, member in vars(imitation).items():
            if isinstance(member, SimpleNamespace):
                pairs.append((member, getattr(real, name)))
            elif not name.startswith("_") or (name.endswith("__") and callable(member)):
                assert hasattr(real, name), name
