"""What a container or a Slurm job may use, which is less than its machine has. Linux only."""

from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
LISTING = Path("/proc/self/cgroup")

# The limit, the use, and the statistic for file cache that can be given up: in v2, then in v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The process's own group and all above it, for the limits of each apply."""
    for line in _text(LISTING).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own, top = Path(path.lstrip("/")), root / (controller if controllers else "")
            yield from (top / level for level in (own, *own.parents))


def _text(file: Path) -> str:
    with suppress(OSError):
        return file.read_text().strip()
    return ""


def spare_memory(root: Path) -> list[int]:
    """The bytes that are left under each limit."""
    spare = []
    for group in _groups(root, "memory"):
        for limit_file, use_file, caches in _MEMORY_FILES:
            if (limit := _text(group / limit_file)).isdecimal():
                facts = dict(line.split() for line in _text(group / "memory.stat").splitlines())
                used = int(_text(group / use_file) or 0) - sum(int(facts.get(c, 0)) for c in caches)
                spare.append(max(int(limit) - max(used, 0), 0))
    return spare


def cpu_quotas(root: Path) -> list[int]:
    """In cores, rounded up."""
    quotas = []
    for group in _groups(root, "cpu"):
        in_version_1 = [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        quota, period = _text(group / "cpu.max").split() or in_version_1
        if quota.isdecimal() and period.isdecimal():
            quotas.append(ceil(int(quota) / int(period)))
    return quotas
