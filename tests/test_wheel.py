import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_the_package_and_its_kernels_alone(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = [name for name in wheel.namelist() if ".dist-info/" not in name]
        wheel.extractall(tmp_path / "site")
    assert {name.split("/")[0] for name in names} == {"gpuvol"}
    assert "gpuvol/py.typed" in names
    assert not [name for name in names if "strict_cupy" in name or "cuda_on_cpu" in name]
    code = "from gpuvol.backends.cuda.sources import *; print(kernel_source('pick'))"
    found = subprocess.check_output([sys.executable, "-S", "-c", code], cwd=tmp_path / "site")
    assert b"__global__" in found
