"""Use a built image as a cluster job would: python tests/image/from_outside.py TOOL IMAGE

`make test-image` runs this. It needs only Python's standard library, and no GPU.
"""

import csv
import json
import random
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

USER = "54321:54321"  # The image has no name and no home folder for this user.
N_ROWS = 150_000  # A much smaller pool would never reach Numba, or its cache.
N_COLUMNS = 8
N_LABELS = 40


class Image:
    """An image, run with `folder/data` at /data and `folder/cache` at /cache."""

    def __init__(self, tool: str, name: str, folder: Path) -> None:
        self.tool = tool
        self.name = name
        self.is_buildah = Path(tool).name == "buildah"
        self.data = folder / "data"
        self.cache = folder / "cache"
        for mounted in self.data, self.cache:
            mounted.mkdir()
            mounted.chmod(0o777)

        inspect = ["inspect", "--type", "image"] if self.is_buildah else ["image", "inspect"]
        found = subprocess.run([tool, *inspect, name], capture_output=True, text=True)
        if found.returncode:
            sys.exit(f"{tool} has no image {name} ({found.stderr.strip()}); run `make image` first")
        facts = json.loads(found.stdout)
        self.config = facts["OCIv1"]["config"] if self.is_buildah else facts[0]["Config"]

    def gpuvol(self, arguments: str, cache_mode: str = "rw") -> str:
        """Run a command of gpuvol through the image's entry point, and return its output."""
        return self.run([*self.config["Entrypoint"], *arguments.split()], cache_mode)

    def run(self, command: Sequence[str], cache_mode: str = "rw") -> str:
        """Run a program in a new container, and return its output. Exit if it fails."""
        print("$", shlex.join(command), flush=True)
        # With `z`, a host that has SELinux lets the container use the folders.
        options = ["--user", USER, "--volume", f"{self.data}:/data:z"]
        options += ["--volume", f"{self.cache}:/cache:{cache_mode},z"]
        if not self.is_buildah:
            options += ["--rm", "--pull=never", "--network=none", "--read-only", "--tmpfs=/tmp"]
            program, *arguments = command
            return self._call("run", *options, "--entrypoint", program, self.name, *arguments)

        # Buildah has no read-only root, but this user can write only to the temporary folders.
        container = self._call("from", "--pull-never", self.name).strip()
        try:
            return self._call("run", *options, container, "--", *command)
        finally:
            self._call("rm", container)

    def _call(self, *arguments: str) -> str:
        process = subprocess.run([self.tool, *arguments], stdout=subprocess.PIPE, text=True)
        if process.returncode:
            sys.exit(f"{process.stdout}FAILED: {self.tool} {shlex.join(arguments)}")
        return process.stdout


def write_pool(path: Path) -> list[float]:
    """Write a pool of random rows, and return each one's outcome, which is exactly linear."""
    rng = random.Random(0)
    rows = [[round(rng.gauss(0, 1), 4) for _ in range(N_COLUMNS)] for _ in range(N_ROWS)]
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(f"x{column}" for column in range(N_COLUMNS))
        writer.writerows(rows)
    path.chmod(0o644)
    return [3 + 2 * row[0] - row[1] for row in rows]


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_labels(path: Path, rows: list[dict[str, str]], outcomes: list[float]) -> None:
    """Fill in the rows of a label file, as its user would."""
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, fieldnames=list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"y": outcomes[int(row["row"])]} for row in rows)
    path.chmod(0o644)


def check_variables(image: Image) -> None:
    """Check what NVIDIA's container runtime reads, to decide what to give the container."""
    variables = dict(entry.split("=", 1) for entry in image.config["Env"])
    assert variables["NVIDIA_VISIBLE_DEVICES"] == "all"
    assert variables["NVIDIA_DRIVER_CAPABILITIES"] == "compute,utility"
    assert variables["NVIDIA_REQUIRE_CUDA"].startswith("cuda>=")


def check_commands(image: Image) -> None:
    """Check that `info`, `select` and `fit` work, with a cache that can be written and without."""
    print(image.gpuvol("info"))

    outcomes = write_pool(image.data / "pool.csv")
    select = f"select pool.csv --size {N_LABELS} --target y --seed 1"
    image.gpuvol(f"{select} -o no_cache.csv", cache_mode="ro")
    image.gpuvol(f"{select} -o to_label.csv")
    rows = read_rows(image.data / "to_label.csv")
    assert len({row["row"] for row in rows}) == N_LABELS
    assert rows == read_rows(image.data / "no_cache.csv")
    assert list(image.cache.glob("numba/**/*.nbi")), "Numba kept nothing in /cache"

    write_labels(image.data / "labels.csv", rows, outcomes)
    image.gpuvol("fit pool.csv labels.csv --target y -o predictions.csv")
    predictions = read_rows(image.data / "predictions.csv")
    assert len(predictions) == N_ROWS
    errors = [abs(float(row["prediction"]) - outcomes[int(row["row"])]) for row in predictions]
    assert max(errors) < 0.01


def check_libraries(image: Image) -> None:
    """Run from_inside.py with the image's own Python."""
    script = image.data / "from_inside.py"
    shutil.copyfile(Path(__file__).with_name(script.name), script)
    script.chmod(0o644)
    print(image.run(["env", "CUPY_CACHE_DIR=/cache/cupy", "python", script.name]))


def main(tool: str, name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        image = Image(tool, name, Path(folder))
        try:
            check_variables(image)
            check_commands(image)
            check_libraries(image)
        finally:
            # The cache's folders belong to the container's user, so only that user can empty them.
            if any(image.cache.iterdir()):
                image.run(["find", "/cache", "-mindepth", "1", "-delete"])
    root = "a root that its user cannot write" if image.is_buildah else "a read-only root"
    print(f"The image {name} passed under {tool}, with {root}. No GPU was used.")


if __name__ == "__main__":
    main(*sys.argv[1:])
