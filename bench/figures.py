"""The report's plots."""

from collections import defaultdict
from math import ceil
from typing import Any

import numpy as np

from bench.label_value import BUDGETS, CHOICES, MODELS, mean_errors
from gpuvol.evaluation.plots import COLOURS, MARKERS, loss_curves, new_figure

_LONG_NAMES = {"sequential": "gpuvol sequential (the paper's loop)"}
_GREY = "0.65"

Entry = dict[str, Any]  # This is one benchmark of pytest-benchmark's JSON.


def main_comparison(entries: list[Entry], hardware: str) -> Any:
    """Draw a bar for each job: its time over that of the X.T @ X that was timed in turn with it."""
    ratios = defaultdict(list)
    for entry in entries:
        info = entry["extra_info"]
        times = info["rivals"] | {f"gpuvol {info['label']}": entry["stats"]["median"]}
        for name, seconds in times.items():
            ratios[name].append(seconds / times["X.T @ X"])
    medians = {name: float(np.median(values)) for name, values in ratios.items()}
    names = sorted(medians, key=lambda name: -medians[name])
    labels = [_LONG_NAMES.get(name, name) for name in names]
    colours = [COLOURS[0] if name.startswith("gpuvol") else _GREY for name in names]

    figure = new_figure(7.5, 1.2 + 0.35 * len(names))
    axes = figure.subplots()
    bars = axes.barh(labels, [medians[name] for name in names], color=colours)
    axes.bar_label(bars, fmt="%.1f×", padding=3)
    axes.set_xlabel("time ÷ time of X.T @ X on the CPU")
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"{entries[0]['group']}\n{hardware}", fontsize=10)
    return figure


def time_against_n(entries: list[Entry]) -> Any:
    """Draw each method's time against the number of rows."""
    curves = defaultdict(list)
    for entry in entries:
        info = entry["extra_info"]
        times = {"fastregvol": entry["stats"]["median"]} | info["rivals"]
        for name, seconds in times.items():
            curves[name].append((info["rows"], seconds))
    figure = new_figure(7, 4.2)
    axes = figure.subplots()
    for (name, points), colour, marker in zip(curves.items(), COLOURS, MARKERS, strict=False):
        n_rows, seconds = np.transpose(sorted(points))
        axes.loglog(n_rows, seconds, color=colour, marker=marker, label=name)
    axes.set(xlabel="rows", ylabel="seconds to draw d rows")
    axes.set_title(entries[0]["group"].partition(":")[0], fontsize=10)
    axes.grid(alpha=0.25)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def ridge_losses(entries: list[Entry]) -> Any:
    """Draw a panel of loss against labels for each data set, two to a line."""
    n_lines = ceil(len(entries) / 2)
    figure = new_figure(9, 3 * n_lines)
    panels = figure.subplots(n_lines, 2, squeeze=False).ravel()
    for axes, entry in zip(panels, entries, strict=False):
        info = entry["extra_info"]
        ridge = info["ridge"]
        quartiles = {name: np.array(values) for name, values in ridge["quartiles"].items()}
        loss_curves(axes, ridge["sizes"], quartiles)
        facts = f"λ = {ridge['lam']:.2g}, d_λ = {ridge['d_lam']:.1f}, {ridge['runs']} runs"
        axes.set_title(f"{info['label']}: {facts}", fontsize=9)
    for axes in panels[len(entries) :]:
        axes.remove()
    panels[0].legend(frameon=False)
    return figure


def label_for_label(entries: list[Entry]) -> Any:
    """Draw a panel for each kind of set and budget, with a mark for each model and its rows."""
    figure = new_figure(8.5, 0.7 + 2.1 * len(entries))
    panels = figure.subplots(len(entries), len(BUDGETS), sharey=True, squeeze=False)
    # Within a model's line, each choice of rows is a little lower than the last.
    offsets = np.linspace(-0.24, 0.24, len(CHOICES))
    colours = (_GREY, COLOURS[2], COLOURS[0], COLOURS[1])
    for entry, row_of_panels in zip(entries, panels, strict=True):
        info = entry["extra_info"]
        for choice, offset, colour, marker in zip(CHOICES, offsets, colours, MARKERS, strict=False):
            errors = np.array([mean_errors(info["label_value"], choice, model) for model in MODELS])
            heights = np.arange(len(MODELS)) + offset
            for axes, at_budget in zip(row_of_panels, errors.T, strict=True):
                axes.plot(at_budget, heights, marker, color=colour, label=f"{choice} rows")
        for axes, size in zip(row_of_panels, BUDGETS, strict=True):
            axes.set_title(f"{info['label']}, {size} labels", fontsize=10)
            axes.set_yticks(range(len(MODELS)), MODELS)
            axes.hlines(
                np.arange(0.5, len(MODELS) - 1), 0, 1, "0.9", transform=axes.get_yaxis_transform()
            )
            axes.spines[["top", "right"]].set_visible(False)
    panels[0, 0].invert_yaxis()
    figure.supxlabel("share of the variance left unexplained; lower is better", fontsize=10)
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, frameon=False, loc="outside upper center", ncols=len(CHOICES))
    return figure
