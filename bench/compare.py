"""Look for regressions between two saved runs: python -m bench.compare OLD NEW"""

import json
import sys
from pathlib import Path

from bench.figures import Entry
from bench.report import duration, table

# A benchmark that is slower by more than this factor has regressed.
TOLERANCE = 1.25

# These measure losses, and not time.
_EXPERIMENTS = {"ridge", "label_value", "wide_value"}

# These rivals are not our code, so a change in their time is the machine's.
_YARDSTICKS = ("X.T @ X", "X @ v", "plain NumPy", "pandas.read_csv", "NumPy leverage sampling")


def load(path: Path) -> dict[str, Entry]:
    """Return the timed benchmarks of a run, by name. `path` is its folder or its JSON file."""
    if path.is_dir():
        path = path / "run.json"
    run = json.loads(path.read_text(encoding="utf-8"))
    timed = [entry for entry in run["benchmarks"] if _EXPERIMENTS.isdisjoint(entry["extra_info"])]
    return {entry["name"]: entry for entry in timed}


def slowdown(old: Entry, new: Entry) -> float:
    """Return the new time over the old, with any change in the machine's speed divided out."""
    ratio = float(new["stats"]["median"] / old["stats"]["median"])
    old_rivals = old["extra_info"]["rivals"]
    new_rivals = new["extra_info"]["rivals"]
    for name in _YARDSTICKS:
        if name in old_rivals and name in new_rivals:
            return ratio * float(old_rivals[name] / new_rivals[name])
    return ratio


def main(old_path: str, new_path: str) -> int | str:
    """Print the comparison. Return the exit status, or a message of what was wrong."""
    try:
        old = load(Path(old_path))
        new = load(Path(new_path))
    except (OSError, ValueError, KeyError) as error:
        return f"OLD and NEW must each be a run that `make bench` saved ({error})"
    slowdowns = {name: slowdown(old[name], new[name]) for name in old if name in new}
    if not slowdowns:
        return "the two runs have no benchmark in common"

    rows = []
    for name, factor in slowdowns.items():
        old_time = duration(old[name]["stats"]["median"])
        new_time = duration(new[name]["stats"]["median"])
        verdict = "SLOWER" if factor > TOLERANCE else ""
        rows.append([name, old_time, new_time, f"{factor:.2f}×", verdict])
    print(table(["benchmark", "old", "new", "slowdown", ""], rows))
    return 1 if max(slowdowns.values()) > TOLERANCE else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
