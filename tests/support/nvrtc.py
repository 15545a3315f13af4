"""NVRTC through ctypes, because one CuPy can load only one of its versions."""

import ctypes
import re
from functools import cache
from importlib import metadata

import pytest

from gpuvol.backends.cuda import sources

_PACKAGES = {12: "nvidia-cuda-nvrtc-cu12", 13: "nvidia-cuda-nvrtc"}


@cache
def _library(version):
    try:
        files = metadata.files(_PACKAGES[version])
    except metadata.PackageNotFoundError:
        pytest.skip(f"NVRTC {version} is not installed; it comes with the nvrtc extra")
    for name in (f"libnvrtc-builtins.so.{version}", f"libnvrtc.so.{version}"):
        library = ctypes.CDLL(next(file for file in files if file.name.startswith(name)).locate())
    return library


def compile_report(code, names, architecture, version):
    """Registers, shared memory and spills of each instantiation, from ptxas."""
    nvrtc, program, size = _library(version), ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernel.cu", 0, None, None)
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    options = [*sources.OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    listed = (ctypes.c_char_p * len(options))(*map(str.encode, options))
    status = nvrtc.nvrtcCompileProgram(program, len(options), listed)
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, buffer := ctypes.create_string_buffer(size.value))
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    log = re.sub(r".*deprecated.*", "", buffer.value.decode())  # said of Volta by CUDA 12.9
    assert status == 0, log
    assert "warning" not in log
    return [
        {
            "registers": int(re.search(r"Used (\d+) registers", part)[1]),
            "shared": sum(map(int, re.findall(r"(\d+) bytes smem", part))),
            "local": sum(map(int, re.findall(r"(\d+) bytes (?:spill|stack frame)", part))),
        }
        for part in log.split("Compiling entry function")[1:]
    ]
