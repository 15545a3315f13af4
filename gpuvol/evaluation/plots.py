"""Plots, drawn without pyplot so that no window opens and no global state changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuvol.runtime.arrays import Floats
from gpuvol.runtime.extras import require_extra

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
COLOURS = ("#0072B2", "#009E73", "#E69F00", "#CC79A7", "#D55E00", "#56B4E9", "#000000")
MARKERS = "os^vDPX"


def new_figure(width: float, height: float) -> Any:
    """Return an empty figure of this size in inches."""
    module = require_extra("matplotlib.figure", "plot")
    return module.Figure((width, height), dpi=130, layout="constrained")


def loss_curves(axes: Any, sizes: Sequence[int], quartiles: Mapping[str, Floats]) -> None:
    """Plot each method's loss, relative to the fit on all labels, against the number of labels.

    Each entry of `quartiles` has shape (len(sizes), 3). The first method limits the vertical range.
    """
    for (name, values), colour, marker in zip(quartiles.items(), COLOURS, MARKERS, strict=False):
        lower, median, upper = values.T
        axes.plot(sizes, median, color=colour, marker=marker, markersize=4, label=name)
        axes.fill_between(sizes, lower, upper, color=colour, alpha=0.12, linewidth=0)
    axes.axhline(1, color="grey", linestyle="--", linewidth=1, label="all labels")
    axes.set(xscale="log", yscale="log", xlabel="labels", ylabel="loss ÷ loss with all labels")

    # A wild baseline may leave the plot, so that the rest stays readable.
    highest = [np.nanmax(values[:, 1], initial=1) for values in quartiles.values()]
    highest_shown = min(max(highest), 4 * highest[0])
    top = 1.15 * max(highest_shown, 1.01)
    axes.set_ylim(top**-0.04, top)
    ticks = _loss_ticks(top)
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    _lighten(axes)


def _loss_ticks(top: float) -> list[float]:
    """Return round numbers from 1 to `top`, with finer steps where the range is short."""
    ticks = [1, 2, 3, 5, 10, 20, 50, *10.0 ** np.arange(2, 12)]
    if top < 12:
        ticks.append(1.5)
    if top < 4:
        ticks += [1.1, 1.2]
    return sorted(tick for tick in ticks if tick <= top)


def plot_held_out(
    axes: Any, target: str, labels: Floats, held_out: Floats, mistyped: list[int]
) -> None:
    """Plot each label against its prediction in cross-validation, and mark the mistyped ones.

    `mistyped` has the indices of the labels that are so far off that they may be typing errors.
    """
    axes.axline((labels[0], labels[0]), slope=1, color="grey", linestyle="--", linewidth=1)
    axes.scatter(labels, held_out, s=14, color=COLOURS[0], alpha=0.7)
    if mistyped:
        axes.scatter(labels[mistyped], held_out[mistyped], color=COLOURS[4], label="mistyped?")
        axes.legend(frameon=False)
    axes.set(xlabel="label", ylabel="prediction made without that label")
    axes.set_title(f"{target}: held-out predictions", fontsize=10, parse_math=False)
    _lighten(axes)


def plot_forecast(axes: Any, errors: Mapping[int, float]) -> None:
    """Plot the RMSE by the number of labels. The first is the fit's own, and the rest forecasts."""
    sizes = list(errors)
    values = list(errors.values())
    axes.plot(sizes, values, "o:", color=COLOURS[0], markerfacecolor="white", label="forecast")
    axes.plot(sizes[:1], values[:1], "o", color=COLOURS[0], label="estimate now")
    axes.set(xlabel="labels", ylabel="RMSE on the pool", xticks=sizes)
    axes.set_ylim(0, 1.15 * np.nanmax([*values, 0]) or 1)
    axes.set_title("What more labels would buy", fontsize=10)
    axes.legend(frameon=False, loc="lower left")
    _lighten(axes)


def _lighten(axes: Any) -> None:
    """Add a faint grid, and hide the top and right of the frame."""
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
