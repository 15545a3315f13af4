"""Read the limits on memory and CPU time that Linux control groups set.

A container or a Slurm job may use less than its machine has. Both versions of cgroups are read.
Where there are none, as on other systems, no limits are found.
"""

from collections.abc import Iterator
from math import ceil
from pathlib import Path
from typing import NamedTuple

ROOT = Path("/sys/fs/cgroup")
LISTING = Path("/proc/self/cgroup")  # Each line is "id:controllers:path".


class _MemoryFiles(NamedTuple):
    """Where one version of cgroups reports a group's memory."""

    limit: str
    usage: str
    reclaimable: tuple[str, ...]  # The keys in memory.stat for file cache that can be given up.


_VERSION_2 = _MemoryFiles(
    limit="memory.max",
    usage="memory.current",
    reclaimable=("inactive_file", "active_file"),
)
_VERSION_1 = _MemoryFiles(
    limit="memory.limit_in_bytes",
    usage="memory.usage_in_bytes",
    reclaimable=("total_inactive_file", "total_active_file"),
)


def spare_memory(root: Path) -> list[int]:
    """Return the bytes that are left under each limit that applies to this process."""
    spare = []
    for group in _groups(root, "memory"):
        for files in (_VERSION_2, _VERSION_1):
            limit = _read(group / files.limit)
            if limit.isdecimal():
                spare.append(max(int(limit) - _bytes_in_use(group, files), 0))
    return spare


def _bytes_in_use(group: Path, files: _MemoryFiles) -> int:
    """Return the memory that a group uses and cannot give up."""
    lines = _read(group / "memory.stat").splitlines()
    statistics = dict(line.split() for line in lines)
    reclaimable = sum(int(statistics.get(key, 0)) for key in files.reclaimable)
    usage = int(_read(group / files.usage) or 0)
    return max(usage - reclaimable, 0)


def cpu_quotas(root: Path) -> list[int]:
    """Return each CPU quota that applies to this process, rounded up to whole cores."""
    quotas = []
    for group in _groups(root, "cpu"):
        version_2_fields = _read(group / "cpu.max").split()
        if version_2_fields:
            quota, period = version_2_fields
        else:
            quota = _read(group / "cpu.cfs_quota_us")
            period = _read(group / "cpu.cfs_period_us")
        if quota.isdecimal() and period.isdecimal():  # No quota is written as "max" or "-1".
            quotas.append(ceil(int(quota) / int(period)))
    return quotas


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of all above it, whose limits apply too."""
    for line in _read(LISTING).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # Version 2 has one hierarchy for all controllers.
            hierarchy = root
        elif controller in controllers.split(","):
            hierarchy = root / controller
        else:
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield hierarchy / folder


def _read(file: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    try:
        return file.read_text().strip()
    except OSError:
        return ""
