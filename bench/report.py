"""Write report.md and its plots beside a saved run: python -m bench.report RUN.json"""

import json
import sys
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bench import figures, spectra
from bench.figures import Entry
from bench.label_value import BUDGETS, CHOICES, MODELS, mean_errors

REAL_ROWS_GROUP = "Pools of real rows"
HOW_TO_READ = "Each case was timed in turn with its rivals. In brackets: their time over its own."


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table in Markdown."""
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))


def duration(seconds: float) -> str:
    """Return a time to three digits, in milliseconds if it rounds to under a second."""
    if seconds >= 0.9995:
        return f"{seconds:.3g} s"
    return f"{1e3 * seconds:.3g} ms"


def timings_table(entries: list[Entry]) -> str:
    """Return a row for each case, with its median time and that of each rival."""
    all_rivals = [name for entry in entries for name in entry["extra_info"]["rivals"]]
    rivals = list(dict.fromkeys(all_rivals))
    rows = []
    for entry in entries:
        info = entry["extra_info"]
        median = entry["stats"]["median"]
        row = [info["label"], duration(median)]
        for name in rivals:
            seconds = info["rivals"].get(name)
            row.append(f"{duration(seconds)} ({seconds / median:.2f}×)" if seconds else "")
        rows.append([*row, info.get("note", "")])
    return table(["case", "median", *rivals, "note"], rows)


def targets_table(entries: list[Entry]) -> str:
    """Return a row for each target, with the value measured and whether it was met."""
    rows = []
    for entry in entries:
        benchmark, _, remark = entry["group"].partition(" (")
        if remark.startswith("generated"):
            benchmark += " (generated)"
        case = entry["extra_info"]["label"]
        for target in entry["extra_info"]["targets"]:
            verdict = "met" if target["met"] else "**missed**"
            rows.append([benchmark, case, target["wording"], f"{target['value']:.3g}", verdict])
    return table(["benchmark", "case", "target", "measured", "verdict"], rows)


def ridge_table(entry: Entry) -> str:
    """Return each sampler's median and mean loss at each number of labels."""
    info = entry["extra_info"]
    ridge = info["ridge"]
    rows = []
    for sampler, quartiles in ridge["quartiles"].items():
        row = [f"{sampler}, median / mean"]
        for (_, median, _), mean in zip(quartiles, ridge["means"][sampler], strict=True):
            row.append(f"{median:.3g} / {mean:.3g}")
        rows.append(row)
    return table([f"{info['label']}: labels", *map(str, ridge["sizes"])], rows)


def label_tables(entries: list[Entry]) -> Iterator[str]:
    """Yield the results of `label_value.run`, with a column for each kind of set and budget."""
    results = {
        entry["extra_info"]["label"]: entry["extra_info"]["label_value"] for entry in entries
    }
    columns = [f"{kind}: {size}" for kind in results for size in BUDGETS]
    rows = []
    for model, choice in product(MODELS, CHOICES):
        errors = [mean_errors(of_kind, choice, model) for of_kind in results.values()]
        rows.append([model, choice, *_three_decimals(np.concatenate(errors))])
    yield "The share of the variance left unexplained, 1 − R², by the number of labels."
    yield table(["model", "rows", *columns], rows)

    for kind, of_kind in results.items():
        yield f"{of_kind['runs']} runs on each of: {', '.join(of_kind['errors'])}."
        rows = [[name, *_three_decimals(values)] for name, values in of_kind["checks"].items()]
        if rows:
            yield table([f"gpuvol's advice on {kind}", *map(str, BUDGETS)], rows)


def claims_table(entries: list[Entry]) -> str:
    """Return the results of `claims.run`, with a row for each kind of data and each setting."""
    rows = []
    for entry in entries:
        info = entry["extra_info"]
        for setting, shares in info["claims"].items():
            rows.append([info["label"], setting, *(f"{share:.2f}" for share in shares.values())])
    return table(["data", "rows and model", *shares], rows)


def spectra_table(entry: Entry) -> str:
    """Return each set's 1 − R² under both methods, by the number of labels."""
    rows = []
    for title, errors in entry["extra_info"]["spectra"].items():
        pairs = zip(errors["gpuvol"], errors["standard"], strict=True)
        rows.append([title, *(f"{ours:.3g} / {standard:.3g}" for ours, standard in pairs)])
    return table(["gpuvol / the standard method", *map(str, spectra.BUDGETS)], rows)


def _three_decimals(values: Any) -> list[str]:
    return [f"{value:.3f}" for value in values]


def group_tables(entries: list[Entry]) -> Iterator[str]:
    """Yield the tables for one group of benchmarks."""
    info = entries[0]["extra_info"]
    if "label_value" in info:
        yield from label_tables(entries)
    elif "spectra" in info:
        yield from map(spectra_table, entries)
    elif "claims" in info:
        yield claims_table(entries)
    elif "ridge" in info:
        yield from map(ridge_table, entries)
    else:
        yield timings_table(entries)


def group_plot(entries: list[Entry], machine: dict[str, Any]) -> tuple[str, Any] | None:
    """Return the file name and the figure for one group of benchmarks, if it has one."""
    first = entries[0]
    info = first["extra_info"]
    if first["group"].startswith("One draw"):
        gpu = machine["GPU"].split(" (")[0]
        hardware = f"{machine['threads']} threads of {machine['CPU']}; GPU: {gpu}"
        return f"msd-{first['params']['dtype']}.png", figures.main_comparison(entries, hardware)
    if "label_value" in info:
        return "label-for-label.png", figures.label_for_label(entries)
    if "rows" in info:
        return "time-against-n.png", figures.time_against_n(entries)
    if "ridge" in info:
        return "ridge-loss.png", figures.ridge_losses(entries)
    return None


def paragraphs(run: dict[str, Any], folder: Path) -> Iterator[str]:
    """Yield the report's headings and tables, and save its plots in `folder`."""
    # The sort is stable, so it only moves the real rows to the front.
    entries = sorted(run["benchmarks"], key=lambda entry: entry["group"] != REAL_ROWS_GROUP)
    machine = run["gpuvol"]
    yield "# gpuvol benchmarks"
    facts = [[key, str(value)] for key, value in machine.items()]
    yield table(["date", run["datetime"][:10]], facts)
    yield HOW_TO_READ
    yield (
        "A pool is made of real rows unless it is marked as generated. Generated rows have no dead "
        "or dependent columns, so a draw from them may be faster."
    )
    yield "## Targets"
    yield targets_table(entries)

    for group in dict.fromkeys(entry["group"] for entry in entries):
        members = [entry for entry in entries if entry["group"] == group]
        yield f"## {group}"
        yield from group_tables(members)
        plot = group_plot(members, machine)
        if plot:
            file_name, figure = plot
            figure.savefig(folder / file_name)
            yield f"![{group}]({file_name})"

    if run["skipped"]:
        yield "## Skipped"
        yield table(["case", "reason"], list(run["skipped"].items()))


def write_report(run_path: Path) -> Path:
    """Write the report beside a saved run, and return its path."""
    run = json.loads(run_path.read_text(encoding="utf-8"))
    text = "\n\n".join(paragraphs(run, run_path.parent))
    report_path = run_path.with_name("report.md")
    report_path.write_text(text + "\n", encoding="utf-8")
    return report_path


if __name__ == "__main__":
    print("wrote", write_report(Path(sys.argv[1])))
