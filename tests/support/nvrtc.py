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
    options = [*sources.OPTIONS, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
    status, log = _compile(_load_nvrtc(version), code, names, options)
    log = re.sub(r".*deprecated.*", "", log)  # CUDA 12.9 says this of Volta.
    assert status == 0, log
    assert "warning" not in log
    _, *sections = log.split("Compiling entry function")
    return [_resources(section) for section in sections]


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


def _compile(nvrtc, code, names, options):
    """Return NVRTC's status, which is 0 for success, and its log."""
    program = ctypes.c_void_p()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"kernel.cu", 0, None, None)
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    c_options = (ctypes.c_char_p * len(options))(*[option.encode() for option in options])
    status = nvrtc.nvrtcCompileProgram(program, len(options), c_options)

    log_size = ctypes.c_size_t()
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(log_size))
    log = ctypes.create_string_buffer(log_size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return status, log.value.decode()


def _resources(section):
    """Read one kernel's registers, and bytes of shared and local memory, from what ptxas says."""

    def total(pattern):
        return sum(int(number) for number in re.findall(pattern, section))

    return {
        "registers": int(re.search(r"Used (\d+) registers", section)[1]),
        "shared": total(r"(\d+) bytes smem"),
        "local": total(r"(\d+) bytes (?:spill|stack frame)"),
    }
