"""Look for regressions between two saved runs: python -m bench.compare OLD NEW"""

import json
import sys
from pathlib import Path

from bench.figures import Entry
from bench.report import duration, table

TOLERANCE = 1.25
_EXPERIMENTS = {"ridge", "label_value", "wide_value"}  # these measure losses, and not time
_YARDSTICKS = ("X.T @ X", "X @ v", "plain NumPy", "pandas.read_csv", "NumPy leverage sampling")


def load(path: Path) -> dict[str, Entry]:
    run = json.loads((path / "run.json" if path.is_dir() else path).read_text(encoding="utf-8"))
    return {
        entry["name"]: entry
        for entry in run["benchmarks"]
        if not _EXPERIMENTS & set(entry["extra_info"])
    }


def slowdown(old: Entry, new: Entry) -> float:
    """Where a rival is not our own code, its change is the machine's, and is divided out."""
    before, after = old["extra_info"]["rivals"], new["extra_info"]["rivals"]
    machine = next((after[n] / before[n] for n in _YARDSTICKS if n in before and n in after), 1)
    return float(new["stats"]["median"] / old["stats"]["median"] / machine)


def main(old_path: str, new_path: str) -> int | str:
    try:
        old, new = load(Path(old_path)), load(Path(new_path))
    except (OSError, ValueError, KeyError) as error:
        return f"OLD and NEW must each be a run that `make bench` saved ({error})"
    changes = {name: slowdown(old[name], new[name]) for name in old if name in new}
    if not changes:
        return "the two runs have no benchmark in common"
    lines = [
        [
            name,
            *(duration(run[name]["stats"]["median"]) for run in (old, new)),
            f"{change:.2f}×",
            "SLOWER" * (change > TOLERANCE),
        ]
        for name, change in changes.items()
    ]
    print(table(["benchmark", "old", "new", "slowdown", ""], lines))
    return int(max(changes.values()) > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
