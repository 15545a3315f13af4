"""The CUDA source of each kernel, and the instantiations that are used."""

import re
from pathlib import Path

STORAGE_TYPES = ("float16", "float32", "float64")  # which the kernels read in place
READ_AS = {"float32": "float", "float64": "double"}
DOWNDATE_WIDTHS = (1, 4, 32)  # draws served by one read of X

_FOR_EACH_TYPE = ("gather", "leverages", "first_trials", "pick", "grams", "bounds")
INSTANTIATIONS = {
    **{name: [f"{name}<{T}>" for T in READ_AS.values()] for name in _FOR_EACH_TYPE},
    "downdate": [f"downdate<{T}, {w}>" for T in READ_AS.values() for w in DOWNDATE_WIDTHS],
    **{name: [name] for name in ("batch_labels", "hopeful", "sum_pieces", "accumulate", "forms")},
}
OPTIONS = ("--std=c++17",)


def kernel_source(name: str) -> str:
    """With its headers pasted in, because CuPy's cache would not notice a changed header."""
    here = Path(__file__).parent
    folder = here / "kernels" if (here / "kernels").is_dir() else here.parents[2] / "kernels"
    seen: set[str] = set()

    def expand(file: str) -> str:
        if file in seen:
            return ""
        seen.add(file)
        text = (folder / file).read_text(encoding="ascii").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), text)

    return expand(f"{name}.cu")
