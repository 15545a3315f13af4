"""Check, inside the image, that all that gpuvol needs on a GPU is there. This needs no GPU."""

import pkgutil
import re
import subprocess
import sys
import sysconfig
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import gpuvol
from gpuvol.backends.cuda import sources

PACKAGES = Path(sysconfig.get_path("platlib"))

# CuPy adds these to every compilation. Its own compiler cannot be called, since it asks the driver.
CUPYS_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")

# CuPy imports these only when they are first used, and each then loads one of NVIDIA's libraries.
LAZY_IMPORTS = (
    "from cupy_backends.cuda.libs import cublas, cusolver, cusparse",
    "import cupy.cublas, cupyx.cusolver, cupyx.lapack",
)


def check_imports() -> None:
    """Import every module of gpuvol, and the parts of CuPy that a draw reaches."""
    for statement in LAZY_IMPORTS:
        exec(statement, {})
    left_out = {"gpuvol.__main__"}
    if not find_spec("dask"):
        left_out.add("gpuvol.backends.dask")
    names = {module.name for module in pkgutil.walk_packages(gpuvol.__path__, "gpuvol.")}
    for name in sorted(names - left_out):
        import_module(name)
    print(f"imported {len(names - left_out)} modules of gpuvol, cuBLAS, cuSOLVER and cuSPARSE")


def check_links() -> None:
    """Check that no library of NVIDIA or Arrow links to one that was removed."""
    libraries = [*PACKAGES.glob("nvidia/**/*.so*"), *PACKAGES.glob("pyarrow/*.so*")]
    present = {library.name for library in libraries}
    for library in libraries:
        links = subprocess.run(["ldd", library], capture_output=True, text=True, check=True).stdout
        # CuPy finds a library that lies in another wheel's folder, though ldd may not.
        missing = set(re.findall(r"(\S+) => not found", links)) - present
        assert not missing, f"{library.name} needs {missing}"
    print(f"found all that {len(libraries)} libraries link to")


def compile_for_a_gpu(code: str, names: list[str], options: list[str]) -> None:
    """Compile to machine code, through CuPy's own binding of NVRTC."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    for name in names:
        nvrtc.addNameExpression(program, name)
    try:
        nvrtc.compileProgram(program, [*options, *CUPYS_OPTIONS, "-arch=sm_80"])
    except nvrtc.NVRTCError:
        sys.exit(f"NVRTC cannot compile {names}:\n{nvrtc.getProgramLog(program)}")
    machine_code = nvrtc.getCUBIN(program)
    for name in names:
        assert nvrtc.getLoweredName(program, name).encode() in machine_code, name
    nvrtc.destroyProgram(program)


def check_our_kernels() -> None:
    """Compile every instantiation that the installed gpuvol lists."""
    for kernel, names in sources.INSTANTIATIONS.items():
        compile_for_a_gpu(sources.kernel_source(kernel), list(names), list(sources.OPTIONS))
    n_compiled = sum(map(len, sources.INSTANTIATIONS.values()))
    print(f"compiled {len(sources.INSTANTIATIONS)} kernels, in {n_compiled} instantiations")


def check_cupys_headers() -> None:
    """Compile the headers of the kernels that CuPy writes itself, which include some of CUDA's."""
    from cuda.pathfinder import find_nvidia_header_directory

    own = PACKAGES / "cupy" / "_core" / "include"
    cccl = own / "cupy" / "_cccl"
    folders = [own, cccl / "libcudacxx", cccl / "thrust", cccl / "cub"]
    folders.append(find_nvidia_header_directory("cudart"))
    code = "#include <cupy/carray.cuh>\n#include <cupy/float16.cuh>\n__global__ void empty() {}"
    compile_for_a_gpu(code, ["empty"], ["--std=c++17", *(f"-I{folder}" for folder in folders)])
    print("compiled CuPy's headers")


def check_where_cuda_came_from() -> None:
    """Check that the libraries now in memory are the wheels', and not those of a base image."""
    mapped = set(Path("/proc/self/maps").read_text().split())
    for name in "libnvrtc.so", "libcublas.so", "libcusolver.so":
        (path,) = (path for path in mapped if name in path)
        assert Path(path).is_relative_to(PACKAGES), path


if __name__ == "__main__":
    if not find_spec("cupy"):
        sys.exit("this image has no CuPy; build it with cuda12 or cuda13 in EXTRAS")
    check_imports()
    check_links()
    check_our_kernels()
    check_cupys_headers()
    check_where_cuda_came_from()
