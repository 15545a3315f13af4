"""Compile CUDA source for the CPU, against cuda_on_cpu.h, and call its kernels."""

import ctypes
import hashlib
import itertools
import os
import shutil
import subprocess
import uuid
from pathlib import Path

HEADER = Path(__file__).with_name("cuda_on_cpu.h")
BUILD = Path(__file__).parents[2] / "build" / "harness"
COMPILER = shutil.which("g++")
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")  # AddressSanitizer is loaded.

_seeds = itertools.count()  # Each launch runs its blocks, warps and lanes in a new order.


def build(code, names):
    """Load a library that exports ``names[k]`` as kernel k. It is compiled once, and kept."""
    header = HEADER.read_text().replace("#pragma once", "")
    exports = "".join(f"EXPORT_KERNEL({number}, {name})\n" for number, name in enumerate(names))
    source = f"{header}\n{code}\n{exports}"

    flags = ["-O1", "-fsanitize=address"] if SANITIZE else ["-O2", "-ftree-vectorize"]
    flags += ["-std=c++17", "-shared", "-fPIC"]
    flags += ["-U_FORTIFY_SOURCE"]  # A fortified longjmp refuses to jump to another fiber's stack.
    flags += ["-fno-gnu-unique"]  # Statics stand for shared memory. Libraries must not merge them.

    digest = hashlib.sha256(repr((source, flags)).encode()).hexdigest()
    library = BUILD / f"{digest[:20]}.so"
    if not library.exists():
        _compile(source, flags, library)
    return ctypes.PyDLL(library)  # This keeps the GIL, so launches never overlap.


def _compile(source, flags, library):
    BUILD.mkdir(parents=True, exist_ok=True)
    # Threads and processes may build at once, so each has a draft of its own.
    draft = library.with_suffix(f".{uuid.uuid4().hex}")
    command = [COMPILER, *flags, "-x", "c++", "-", "-o", draft]
    environment = os.environ | {"LD_PRELOAD": ""}  # The compiler itself is not to be sanitized.
    subprocess.run(command, input=source, text=True, check=True, env=environment)
    draft.replace(library)


class Kernel:
    """One kernel of a library. `parameters` lists its C types, such as "*float64" and "int32"."""

    def __init__(self, library, number):
        self._launch = library[f"launch_{number}"]
        self._launch.restype = ctypes.c_bool
        signature = library[f"signature_{number}"]
        signature.restype = ctypes.c_char_p
        self.parameters = signature().decode().split()

    def __call__(self, n_blocks, n_threads, values):
        """Run the kernel to its end. `values` are NumPy scalars, with addresses as uintp."""
        buffers = [ctypes.create_string_buffer(value.tobytes(), 8) for value in values]
        addresses = [ctypes.addressof(buffer) for buffer in buffers]
        arguments = (ctypes.c_void_p * len(addresses))(*addresses)
        finished = self._launch(n_blocks, n_threads, next(_seeds), arguments)
        if not finished:
            raise RuntimeError("some threads wait at a barrier or shuffle that others skip")
