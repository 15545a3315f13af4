"""Write report.md and its plots beside a saved run: python -m bench.report RUN.json"""

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench import figures
from bench.figures import Entry
from bench.label_value import WIDE_BUDGETS


def table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    return "\n".join(
        f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *lines)
    )


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def timings(entries: list[Entry]) -> str:
    rivals = list(
        dict.fromkeys(name for entry in entries for name in entry["extra_info"]["rivals"])
    )
    lines = []
    for entry in entries:
        info, own = entry["extra_info"], entry["stats"]["median"]
        times = (info["rivals"].get(name) for name in rivals)
        beside = [f"{duration(t)} ({t / own:.2f}×)" if t else "" for t in times]
        lines.append([info["label"], duration(own), *beside, info.get("note", "")])
    return table(["case", "median", *rivals, "note"], lines)


def targets(entries: list[Entry]) -> str:
    lines = [
        [
            e["group"].split(" (")[0],
            e["extra_info"]["label"],
            t["wording"],
            f"{t['value']:.3g}",
            "met" if t["met"] else "**missed**",
        ]
        for e in entries
        for t in e["extra_info"]["targets"]
    ]
    return table(["benchmark", "case", "target", "measured", "verdict"], lines)


def ridge_table(entry: Entry) -> str:
    ridge, lines = entry["extra_info"]["ridge"], []
    for name, quartiles in ridge["quartiles"].items():
        pairs = zip(quartiles, ridge["means"][name], strict=True)
        lines.append([f"{name}, median / mean", *(f"{q[1]:.3g} / {m:.3g}" for q, m in pairs)])
    return table([f"{entry['extra_info']['label']}: labels", *map(str, ridge["sizes"])], lines)


def label_tables(found: dict[str, Any]) -> Iterator[str]:
    yield f"{found['runs']} runs on each of: {', '.join(found['tables'])}."
    for part, title in (
        ("losses", "loss ÷ loss with all labels"),
        ("honesty", "gpuvol's estimates"),
    ):
        lines = [[name, *(f"{v:.2f}" for v in values)] for name, values in found[part].items()]
        yield table([title, *figures.BUDGET_NAMES], lines)


def wide_tables(found: dict[str, dict[str, list[float]]]) -> Iterator[str]:
    names = next(iter(found.values()))
    means = {name: np.mean([own[name] for own in found.values()], axis=0) for name in names}
    for title, figures_of_set in ({"mean": means} | found).items():
        lines = [[name, *(f"{v:.3f}" for v in own)] for name, own in figures_of_set.items()]
        yield table([f"R², {title}", *(f"{size} labels" for size in WIDE_BUDGETS)], lines)


def plot_for(entries: list[Entry], machine: dict[str, Any]) -> tuple[str, Any] | None:
    group, info = entries[0]["group"], entries[0]["extra_info"]
    if group.startswith("One draw"):
        gpu = machine["GPU"].split(" (")[0]
        hardware = f"{machine['threads']} threads of {machine['CPU']}; GPU: {gpu}"
        return f"msd-{entries[0]['params']['dtype']}.png", figures.main_comparison(
            entries, hardware
        )
    if "label_value" in info:
        return "label-for-label.png", figures.label_for_label(info["label_value"])
    if "rows" in info:
        return "time-against-n.png", figures.time_against_n(entries)
    return ("ridge-loss.png", figures.ridge_losses(entries)) if "ridge" in info else None


def sections(run: dict[str, Any], folder: Path) -> Iterator[str]:
    entries, machine = run["benchmarks"], run["gpuvol"]
    yield "# gpuvol benchmarks"
    yield table(
        ["date", run["datetime"][:10]], [[key, str(value)] for key, value in machine.items()]
    )
    yield "Each case was timed in turn with its rivals. In brackets: their time over its own."
    yield f"## Targets\n\n{targets(entries)}"
    for group in dict.fromkeys(entry["group"] for entry in entries):
        own = [entry for entry in entries if entry["group"] == group]
        yield f"## {group}"
        if "label_value" in (info := own[0]["extra_info"]):
            yield from label_tables(info["label_value"])
        elif "wide_value" in info:
            yield from wide_tables(info["wide_value"])
        else:
            yield from map(ridge_table, own) if "ridge" in info else [timings(own)]
        if plot := plot_for(own, machine):
            plot[1].savefig(folder / plot[0])
            yield f"![{group}]({plot[0]})"
    if run["skipped"]:
        yield f"## Skipped\n\n{table(['case', 'reason'], list(run['skipped'].items()))}"


def write_report(path: Path) -> Path:
    text = "\n\n".join(sections(json.loads(path.read_text(encoding="utf-8")), path.parent))
    path.with_name("report.md").write_text(text + "\n", encoding="utf-8")
    return path.with_name("report.md")


if __name__ == "__main__":
    print("wrote", write_report(Path(sys.argv[1])))
