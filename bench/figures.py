"""The report's plots."""

from typing import Any

import numpy as np

from gpuvol.evaluation.plots import COLOURS, MARKERS, loss_curves, new_figure

BUDGET_NAMES = ["d/2", "d", "2d", "5d"]

Entry = dict[str, Any]  # one benchmark of pytest-benchmark's JSON


def main_comparison(entries: list[Entry], hardware: str) -> Any:
    """Each bar is relative to the X.T @ X that was timed in turn with it."""
    ratios: dict[str, list[float]] = {}
    for entry in entries:
        info = entry["extra_info"]
        times = info["rivals"] | {f"gpuvol {info['label']}": entry["stats"]["median"]}
        for name, seconds in times.items():
            ratios.setdefault(name, []).append(seconds / times["X.T @ X"])
    medians = sorted(
        ((float(np.median(values)), name) for name, values in ratios.items()), reverse=True
    )
    names = ["gpuvol sequential (the paper's loop)" if n == "sequential" else n for _, n in medians]
    figure = new_figure(7.5, 1.2 + 0.35 * len(names))
    axes = figure.subplots()
    colours = [COLOURS[0] if name.startswith("gpuvol") else "0.65" for _, name in medians]
    axes.bar_label(
        axes.barh(names, [ratio for ratio, _ in medians], color=colours), fmt="%.1f×", padding=3
    )
    axes.set_xlabel("time ÷ time of X.T @ X on the CPU")
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"{entries[0]['group']}\n{hardware}", fontsize=10)
    return figure


def time_against_n(entries: list[Entry]) -> Any:
    curves: dict[str, list[tuple[int, float]]] = {}
    for entry in entries:
        info = entry["extra_info"]
        for name, seconds in ({"fastregvol": entry["stats"]["median"]} | info["rivals"]).items():
            curves.setdefault(name, []).append((info["rows"], seconds))
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    for (name, points), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
        axes.loglog(*zip(*sorted(points), strict=True), color=colour, marker=marker, label=name)
    axes.set(xlabel="rows", ylabel="seconds to draw d rows")
    axes.set_title(entries[0]["group"].partition(":")[0], fontsize=10)
    axes.grid(alpha=0.25)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def ridge_losses(entries: list[Entry]) -> Any:
    n_lines = -(-len(entries) // 2)
    figure = new_figure(9, 3 * n_lines)
    panels = figure.subplots(n_lines, 2, squeeze=False).ravel()
    for axes, entry in zip(panels, entries, strict=False):
        info = entry["extra_info"]
        ridge = info["ridge"]
        loss_curves(axes, ridge["sizes"], {k: np.array(v) for k, v in ridge["quartiles"].items()})
        facts = f"λ = {ridge['lam']:.2g}, d_λ = {ridge['d_lam']:.1f}, {ridge['runs']} runs"
        axes.set_title(f"{info['label']}: {facts}", fontsize=9)
    for axes in panels[len(entries) :]:
        axes.remove()
    panels[0].legend(frameon=False)
    return figure


def label_for_label(found: dict[str, Any]) -> Any:
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    for (name, losses), colour, marker in zip(
        found["losses"].items(), COLOURS, MARKERS, strict=False
    ):
        ours = name.startswith("gpuvol")
        style = {"color": colour, "marker": marker, "linestyle": "-" if ours else ":"}
        axes.plot(BUDGET_NAMES, losses, label=name if ours else f"{name} + RidgeCV", **style)
    axes.axhline(1, color="grey", linestyle="--", linewidth=1, label="all labels")
    axes.set(xlabel="labels, where d is the number of coefficients")
    axes.set(ylabel="loss ÷ loss with all labels")
    kind = "generated" if "generated" in found["tables"][0] else "real"
    axes.set_title(f"{len(found['tables'])} {kind} tables; lower is better", fontsize=10)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure
