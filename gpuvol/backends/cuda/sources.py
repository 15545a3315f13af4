"""The CUDA source of each kernel, and the instantiations of its template that are compiled."""

import re
from pathlib import Path

# The kernels read these types in place, and have these names for them.
C_TYPES = {"float16": "Half", "float32": "float", "float64": "double"}
STORAGE_TYPES = tuple(C_TYPES)
DOWNDATE_WIDTHS = (1, 4, 32)  # How many draws `downdate` may serve with one read of X.
OPTIONS = ("--std=c++17",)

# The kernels and their launchers share these.
THREADS = 128  # The size of every thread block.
WARP = 32  # The threads of a warp, on every NVIDIA GPU.
GRAM_TILE = 48  # The side of the square of a Gram matrix that one thread block sums.
MOMENT_FIELDS = 5  # The numbers that summarize a column.
_CONSTANTS = f"""\
[[maybe_unused]] constexpr int THREADS = {THREADS};
[[maybe_unused]] constexpr int WARP = {WARP};
[[maybe_unused]] constexpr int GRAM_TILE = {GRAM_TILE};
[[maybe_unused]] constexpr int MOMENT_FIELDS = {MOMENT_FIELDS};
"""


def _for_each_type(name: str) -> list[str]:
    return [f"{name}<{c_type}>" for c_type in C_TYPES.values()]


# The keys are the names of the files in kernels/.
INSTANTIATIONS = {
    "accumulate": ["accumulate"],
    "add_outer": ["add_outer"],
    "batch_labels": ["batch_labels"],
    "bounds": _for_each_type("bounds"),
    "downdate": [
        f"downdate<{c_type}, {width}>" for c_type in C_TYPES.values() for width in DOWNDATE_WIDTHS
    ],
    "first_trials": _for_each_type("first_trials"),
    "forms": ["forms"],
    "gather": ["gather"],
    "grams": [
        *(f"grams<{c_type}, double>" for c_type in C_TYPES.values()),
        "grams<Half, float>",
        "grams<float, float>",
    ],
    "leverages": _for_each_type("leverages"),
    "matvec": ["matvec"],
    "merge_moments": ["merge_moments"],
    "moments": ["moments"],
    "pick": ["pick"],
    "propose": ["propose"],
    "screen": ["screen"],
    "sum_pieces": ["sum_pieces"],
}


def kernel_source(name: str) -> str:
    """Read a kernel and paste in its headers, since CuPy's cache would miss a changed header."""
    folder = _kernel_folder()
    included: set[str] = set()

    def expand(file_name: str) -> str:
        if file_name in included:
            return ""
        included.add(file_name)
        text = (folder / file_name).read_text(encoding="ascii")
        text = text.replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return _CONSTANTS + expand(f"{name}.cu")


def _kernel_folder() -> Path:
    """Find kernels/, which is beside this file in a wheel, and at the top of a clone."""
    package = Path(__file__).parent
    in_wheel = package / "kernels"
    return in_wheel if in_wheel.is_dir() else package.parents[2] / "kernels"
