"""Compile CUDA source against cuda_on_cpu.h, and call its kernels."""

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
SANITIZE = "libasan" in os.environ.get("LD_PRELOAD", "")

_seeds = itertools.count()


def build(code, names):
    exports = "".join(f"EXPORT_KERNEL({number}, {name})\n" for number, name in enumerate(names))
    source = f"{HEADER.read_text().replace('#pragma once', '')}\n{code}\n{exports}"
    flags = ["-O1", "-fsanitize=address"] if SANITIZE else ["-O2", "-ftree-vectorize"]
    # Static variables, which stand for shared memory, must not be merged between libraries.
    flags += ["-std=c++17", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-gnu-unique"]
    library = BUILD / f"{hashlib.sha256(repr((source, flags)).encode()).hexdigest()[:20]}.so"
    if not library.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        # Threads and processes may build at once, so each has a draft of its own.
        draft = library.with_suffix(f".{uuid.uuid4().hex}")
        command = [COMPILER, *flags, "-x", "c++", "-", "-o", draft]
        environment = os.environ | {"LD_PRELOAD": ""}
        subprocess.run(command, input=source, text=True, check=True, env=environment)
        draft.replace(library)
    return ctypes.PyDLL(library)  # keeps the GIL, so launches never overlap


class Kernel:
    def __init__(self, library, number):
        self._launch, signature = (library[f"{name}_{number}"] for name in ("launch", "signature"))
        self._launch.restype, signature.restype = ctypes.c_bool, ctypes.c_char_p
        self.parameters = signature().decode().split()

    def __call__(self, n_blocks, n_threads, values):
        """`values` are NumPy scalars, with addresses as uintp."""
        cells = [ctypes.create_string_buffer(value.tobytes(), 8) for value in values]
        pointers = (ctypes.c_void_p * len(cells))(*map(ctypes.addressof, cells))
        if not self._launch(n_blocks, n_threads, next(_seeds), pointers):
            raise RuntimeError("some threads wait at a barrier or shuffle that others skip")
