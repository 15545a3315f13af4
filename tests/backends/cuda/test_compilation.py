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


@pytest.fixture
def real_cupy():
    return pytest.importorskip(
        "cupy", reason="CuPy is not installed; it comes with the nvrtc extra"
    )


def compile_report(code, names, architecture):
    """Registers, shared memory and spills of each instantiation, from ptxas."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    for name in names:
        nvrtc.addNameExpression(program, name)
    options = [*sources.OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program)
    log = nvrtc.getProgramLog(program)
    assert "warning" not in log
    return [
        {
            "registers": int(re.search(r"Used (\d+) registers", part)[1]),
            "shared": sum(map(int, re.findall(r"(\d+) bytes smem", part))),
            "local": sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", part))),
        }
        for part in log.split("Compiling entry function")[1:]
    ]


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("kernel", sources.INSTANTIATIONS)
def test_every_instantiation_compiles_without_spills(real_cupy, kernel, architecture):
    names = sources.INSTANTIATIONS[kernel]
    reports = compile_report(sources.kernel_source(kernel), names, architecture)
    assert len(reports) == len(names)
    for report in reports:
        assert report["local"] == 0
        assert report["registers"] <= 168  # room for three blocks on an SM
        assert report["shared"] <= 16 << 10


def test_a_spill_would_be_noticed(real_cupy):
    code = sources.kernel_source("downdate").replace("fewest_blocks(WIDTH)", "16")
    assert compile_report(code, ["downdate<double, 32>"], "sm_80")[0]["local"] > 0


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
