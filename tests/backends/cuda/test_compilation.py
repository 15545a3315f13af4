"""What the real NVRTC and the real CuPy can confirm without a GPU."""

import ast
import inspect
import re
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpuvol.backends.cuda import sources
from tests.support import strict_cupy
from tests.support.nvrtc import compile_report


@pytest.fixture
def real_cupy():
    return pytest.importorskip(
        "cupy", reason="CuPy is not installed; it comes with the nvrtc extra"
    )


TARGETS = {12: (70, 86, 89, 90), 13: (75, 80, 86, 89, 90, 120)}
SMALL_SPILL = 256  # bytes. Compilers differ by this much, and it stays in the L1 cache


@pytest.mark.slow
@pytest.mark.parametrize(("cuda", "sm"), [(cuda, sm) for cuda in TARGETS for sm in TARGETS[cuda]])
@pytest.mark.parametrize("kernel", sources.INSTANTIATIONS)
def test_every_instantiation_compiles_with_no_large_spill(kernel, cuda, sm):
    names = sources.INSTANTIATIONS[kernel]
    reports = compile_report(sources.kernel_source(kernel), names, f"sm_{sm}", cuda)
    assert len(reports) == len(names)
    for report in reports:
        assert report["local"] <= SMALL_SPILL
        assert report["registers"] <= 168  # room for three blocks on an SM
        assert report["shared"] <= 16 << 10


def test_a_spill_would_be_noticed():
    code = sources.kernel_source("downdate").replace("fewest_blocks(WIDTH)", "16")
    assert compile_report(code, ["downdate<double, 32>"], "sm_80", 13)[0]["local"] > SMALL_SPILL


def test_every_kernel_file_is_used_and_has_no_atomics():
    files = list((Path(__file__).parents[3] / "kernels").glob("*.cu"))
    assert {file.stem for file in files} == set(sources.INSTANTIATIONS)
    assert not any("atomic" in sources.kernel_source(file.stem) for file in files)


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # compiled, with its signature in its docstring
        parameters = {}
    return keyword in parameters or bool(re.search(rf"\b{keyword}\b *[=(,)]", function.__doc__))


@pytest.mark.slow
def test_every_name_and_keyword_in_our_source_is_in_cupy(real_cupy):
    seen = set()
    root = Path(__file__).parents[3]
    for file in [*root.glob("gpuvol/**/*.py"), *root.glob("bench/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
            if re.fullmatch(r"cupy(\.\w+)+", name):
                target = reduce(getattr, name.split(".")[1:], real_cupy)
                keywords = [keyword.arg for keyword in getattr(node, "keywords", [])]
                assert all(accepts(target, keyword) for keyword in keywords), (name, keywords)
                seen.add(name)
    assert {"cupy.RawModule", "cupy.cuda.runtime.memGetInfo"} <= seen
    assert not accepts(real_cupy.argsort, "stable_order")


def test_the_stand_in_offers_nothing_that_cupy_lacks(real_cupy):
    """Methods cannot be told from source, but our code runs on these alone."""
    pairs = [(strict_cupy.cuda, real_cupy.cuda), (strict_cupy.linalg, real_cupy.linalg)]
    pairs += [(getattr(strict_cupy, n), getattr(real_cupy, n)) for n in ("ndarray", "RawModule")]
    pairs += [(strict_cupy.get_default_memory_pool(), real_cupy.cuda.MemoryPool)]
    for ours, theirs in pairs:
        for name, member in vars(ours).items():
            if isinstance(member, SimpleNamespace):
                pairs.append((member, getattr(theirs, name)))
            elif not name.startswith("_") or (name.endswith("__") and callable(member)):
                assert hasattr(theirs, name), name
