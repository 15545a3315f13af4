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
    return require_extra("matplotlib.figure", "plot").Figure(
        (width, height), 130, layout="constrained"
    )


def loss_curves(axes: Any, sizes: Sequence[int], quartiles: Mapping[str, Floats]) -> None:
    """Each entry of `quartiles` has a line for each size, relative to the fit on all labels."""
    for (name, values), colour, marker in zip(quartiles.items(), COLOURS, MARKERS, strict=False):
        axes.plot(sizes, values[:, 1], color=colour, marker=marker, markersize=4, label=name)
        axes.fill_between(sizes, values[:, 0], values[:, 2], color=colour, alpha=0.12, linewidth=0)
    axes.axhline(1, color="grey", linestyle="--", linewidth=1, label="all labels")
    axes.set(xscale="log", yscale="log", xlabel="labels", ylabel="loss ÷ loss with all labels")
    # A wild baseline may leave the plot, so that the rest stays readable.
    highest = [np.nanmax(values[:, 1], initial=1) for values in quartiles.values()]
    top = 1.15 * max(min(max(highest), 4 * highest[0]), 1.01)
    axes.set_ylim(top**-0.04, top)
    steps = [1, 1.1, 1.2, 1.5] if top < 4 else [1, 1.5] if top < 12 else [1]
    ticks = [
        tick for tick in (*steps, 2, 3, 5, 10, 20, 50, *10.0 ** np.arange(2, 12)) if tick <= top
    ]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def model_quality(
    pair: Any,
    target: str,
    labels: Floats,
    held_out: Floats,
    mistyped: list[int],
    errors: Mapping[int, float],
) -> None:
    """`errors` has the estimated RMSE by the number of labels: today's first, then forecasts."""
    left, right = pair
    left.axline((labels[0], labels[0]), slope=1, color="grey", linestyle="--", linewidth=1)
    left.scatter(labels, held_out, s=14, color=COLOURS[0], alpha=0.7)
    if mistyped:
        left.scatter(labels[mistyped], held_out[mistyped], color=COLOURS[4], label="mistyped?")
        left.legend(frameon=False)
    left.set(xlabel="label", ylabel="prediction made without that label")
    left.set_title(f"{target}: held-out predictions", fontsize=10, parse_math=False)

    sizes, values = list(errors), list(errors.values())
    right.plot(sizes, values, "o:", color=COLOURS[0], markerfacecolor="white", label="forecast")
    right.plot(sizes[:1], values[:1], "o", color=COLOURS[0], label="estimate now")
    right.set(xlabel="labels", ylabel="RMSE on the pool", xticks=sizes)
    right.set_ylim(0, 1.15 * np.nanmax([*values, 0]) or 1)
    right.set_title("What more labels would buy", fontsize=10)
    right.legend(frameon=False, loc="lower left")
    for axes in (left, right):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
