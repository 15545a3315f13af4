"""Say how to install a CuPy that works beside the other GPU libraries in this environment.

CuPy may take the cuBLAS that another library has loaded or installed. If that is of another major
version of CUDA than its own, it then fails. So an environment should keep to one.
"""

import re
from importlib import metadata
from pathlib import Path

_MAJORS_WITH_AN_EXTRA = (12, 13)
_CUBLAS_WHEELS = ("nvidia-cublas", "nvidia-cublas-cu12", "nvidia-cublas-cu11")


def how_to_install() -> str:
    """Name the extra to install, which must match PyTorch's CUDA if there is a PyTorch."""
    torch_major = _cuda_major_of_torch()
    if torch_major in _MAJORS_WITH_AN_EXTRA:
        return f"{_pip_install(torch_major)}, to match PyTorch's CUDA {torch_major}"
    return (
        f"{_pip_install(13)}, or '.[cuda12]' if nvidia-smi shows CUDA 12 "
        "or the GPU is older than Turing"
    )


def how_to_mend_libraries(cupy_major: int) -> str:
    """Say what to do when a CuPy for this major version of CUDA cannot use CUDA's libraries."""
    torch_major = _cuda_major_of_torch()
    if torch_major not in (None, cupy_major):
        return _advice_on_clash(cupy_major, "PyTorch", torch_major)
    for wheel in _CUBLAS_WHEELS:
        wheel_major = _major_of(wheel)
        if wheel_major not in (None, cupy_major):
            return _advice_on_clash(cupy_major, f"the package {wheel}", wheel_major)
    return how_to_install()


def _advice_on_clash(cupy_major: int, other: str, other_major: int | None) -> str:
    """Advise a new environment, since swapping CuPy alone leaves its CUDA libraries behind."""
    major = other_major if other_major in _MAJORS_WITH_AN_EXTRA else cupy_major
    return (
        f"CuPy is for CUDA {cupy_major} and {other} is for CUDA {other_major}, which clash; "
        f"make a new environment with every GPU library for CUDA {major}, "
        f"and {_pip_install(major)}"
    )


def _pip_install(major: int | None) -> str:
    command = f"pip install '.[cuda{major}]'"
    if major == _cuda_major_of_torch():
        # Unless PyTorch is named too, pip replaces the CUDA libraries that it has pinned.
        command += f" torch=={metadata.version('torch')}"
    return f"in a clone of gpuvol, run {command}"


def _cuda_major_of_torch() -> int | None:
    """Read what `torch.version.cuda` would say, without the seconds that an import takes."""
    try:
        path = metadata.distribution("torch").locate_file("torch/version.py")
        source = Path(str(path)).read_text(encoding="utf-8")
    except (metadata.PackageNotFoundError, OSError):
        return None
    match = re.search(r"^cuda\b.*= *['\"](\d+)\.", source, flags=re.MULTILINE)
    return int(match[1]) if match else None


def _major_of(package: str) -> int | None:
    try:
        return int(metadata.version(package).partition(".")[0])
    except metadata.PackageNotFoundError:
        return None
