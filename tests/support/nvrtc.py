"""Compile the kernels for real GPUs, which needs no GPU.

NVRTC is called through ctypes, because one CuPy can load only one of its versions.
"""

import ctypes
import re
from functools import cache
from importlib import metadata

import pytest

from gpuvol.backends.cuda import sources

_PACKAGES = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}


def compile_report(code, names, architecture, version):
    """Compile these instantiations with no warning, and return the resources that each one uses.

    `architecture` is a name such as "sm_90", and `version` is NVRTC's major version.
    """
    log, _ = _compile(code, names, architecture, version)
    _, *sections = log.split("Compiling entry function")
    return [_resources(section) for section in sections]


def compile_cubin(code: str, name: str, architecture: str) -> bytes:
    """Compile one instantiation with NVRTC 13, and return its machine code."""
    _, cubin = _compile(code, [name], architecture, version=13)
    return cubin


@cache
def _load_nvrtc(version):
    try:
        files = metadata.files(_PACKAGES[version])
    except metadata.PackageNotFoundError:
        pytest.skip(f"NVRTC {version} is not installed; it comes with the nvrtc extra")

    def load(name):
        file = next(file for file in files if file.name.startswith(name))
        return ctypes.CDLL(file.locate())

    load(f"libnvrtc-builtins.so.{version}")  # NVRTC needs this, and it is on no search path.
    return load(f"libnvrtc.so.{version}")


def _compile(code, names, architecture, version):
    """Compile as CuPy does, require that there is no warning, and return the log and the cubin."""
    nvrtc = _load_nvrtc(version)
    options = [*sources.OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    program = ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernel.cu", 0, None, None)
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    c_options = (ctypes.c_char_p * len(options))(*[option.encode() for option in options])
    status = nvrtc.nvrtcCompileProgram(program, len(options), c_options)

    def result(kind):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{kind}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{kind}")(program, buffer)
        return buffer

    log = result("ProgramLog").value.decode()
    cubin = result("CUBIN").raw
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))

    log = re.sub(r".*deprecated.*", "", log)  # CUDA 12.9 says this of Volta.
    assert status == 0, log
    assert "warning" not in log
    return log, cubin


def _resources(section):
    """Read one kernel's registers, and bytes of shared and local memory, from what ptxas says."""

    def total(pattern):
        return sum(int(number) for number in re.findall(pattern, section))

    return {
        "registers": int(re.search(r"Used (\d+) registers", section)[1]),
        "shared": total(r"(\d+) bytes smem"),
        "local": total(r"(\d+) bytes (?:spill|stack frame)"),
    }
