"""The Makefile's choices of CUDA and of a container tool, and the image's shell steps."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "Dockerfile.cuda").read_text()


def shell(script, folder, **variables):
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", **variables}
    return subprocess.run(
        ["sh", "-c", script], cwd=ROOT, env=environment, capture_output=True, text=True
    )


def program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.fixture
def make(tmp_path):
    """Gives the CUDA extras that a target installs, in a venv whose programs do nothing."""
    (tmp_path / "bin").mkdir()
    for name in ("python", "pytest", "gpuvol"):
        program(tmp_path / "bin" / name, 'echo "ran $*"')

    def run(target, driver=None, capability=8.0):
        said = (
            f'[ -n "$1" ] && echo {capability} || echo "Driver Version: 1  CUDA Version: {driver}"'
        )
        program(tmp_path / "nvidia-smi", said if driver else "exit 9")
        result = shell(f"make --silent {target} VENV={tmp_path} OUT={tmp_path}", tmp_path)
        assert result.returncode == 0, result.stderr
        return re.findall(r"uninstall|(?<=\[)(?:cuda\d+|nvrtc)", result.stdout)

    return run


@pytest.mark.parametrize(
    ("driver", "capability", "extra"),
    [
        (13.0, 9.0, "cuda13"),
        (13.0, 12.0, "cuda13"),
        (13.0, 7.0, "cuda12"),
        (12.4, 9.0, "cuda12"),
        (11.8, 8.0, "nvrtc"),
    ],
)
def test_make_picks_a_cuda_that_can_work(make, driver, capability, extra):
    assert make("test", driver, capability) == ["uninstall", extra]


def test_a_venv_from_a_login_node_gains_one_cupy_and_keeps_it(make):
    assert make("test") == ["uninstall", "nvrtc"]
    assert make("bench", 12.4) == ["uninstall", "cuda12"]
    assert make("test", 12.4) == make("test") == make("demo", 12.4) == []


def make_image(folder, working):
    """Run `make image` among made-up container tools, of which only these have an engine."""
    for tool in "docker", "podman", "buildah":
        program(folder / tool, f'echo "{tool} $*"' if tool in working else "exit 1")
    return shell("make --silent image BUILD_FLAGS=--no-cache", folder)


@pytest.mark.parametrize("working", ["docker podman buildah", "podman buildah", "buildah"])
def test_make_builds_with_the_first_tool_that_works(tmp_path, working):
    first = working.split()[0]
    command = make_image(tmp_path, working).stdout
    assert command == f"{first} build --file Dockerfile.cuda --tag gpuvol --no-cache .\n"


def test_make_says_when_no_tool_works(tmp_path):
    result = make_image(tmp_path, working="")
    assert result.returncode != 0
    assert "none of docker, podman and buildah works" in result.stderr


def step(containing):
    steps = re.findall(r"^RUN ((?:.*\\\n)*.*)", DOCKERFILE, re.MULTILINE)
    return next(own for own in steps if containing in own)


def test_one_folder_keeps_both_caches(tmp_path):
    program(tmp_path / "gpuvol", 'echo "$NUMBA_CACHE_DIR $CUPY_CACHE_DIR $*"')
    moved = step("/opt/gpuvol/start").replace("/opt/gpuvol", str(tmp_path))
    shell(moved.replace("/cache", f"{tmp_path}/cache"), tmp_path)
    start = f"sh {tmp_path}/start info --check"
    assert (
        shell(start, tmp_path).stdout
        == f"{tmp_path}/cache/numba {tmp_path}/cache/cupy info --check\n"
    )
    (tmp_path / "cache").rmdir()
    assert shell(start, tmp_path, TMPDIR=str(tmp_path)).stdout.startswith(f"{tmp_path}/tmp.")
    assert "CUPY_CACHE_IN_MEMORY" not in DOCKERFILE


def test_the_build_arguments_for_cuda_12(tmp_path):
    (flags,) = re.findall(r"--build-arg EXTRAS=\S+", DOCKERFILE)
    assert flags in (ROOT / "docs" / "image.md").read_text()
    extras = flags.rpartition("=")[2]
    offered = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert set(extras.split(",")) <= set(offered)
    assert shell(step("CUDA_VERSION"), tmp_path, EXTRAS=extras).returncode == 0
    assert (
        shell(step("CUDA_VERSION"), tmp_path, EXTRAS=extras, CUDA_VERSION="13.0.0").returncode == 1
    )
