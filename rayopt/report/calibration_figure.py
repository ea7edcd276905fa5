"""The reliability diagram: how often a classifier's probabilities come true."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from rayopt.numerics.arrays import Array
from rayopt.report.page import COLOURS, GUIDE, SIZE, Panel, literal
from rayopt.results.files import Json
from rayopt.results.summary.probabilities import judged_rows

_Z = 1.96  # standard errors to either side, for 95%
_MARGIN = 0.02  # of an axis, so that a dot at 0 or 1 shows whole
_COUNTS_AT = (0.0, -0.3, 1.0, 0.24)  # the strip of counts, in the diagram's own widths and heights
_MOST_TICKS = 4  # that fit beside that strip
_TALL = (SIZE[0], 4.8)  # inches, for the diagram and that strip
_CLASS_WIDTH = 24  # characters of a class's name that fit along an axis


def _wilson(share: Array, rows: Array) -> tuple[Array, Array]:
    """Return Wilson's interval for a share of so many rows."""
    added = _Z**2 / rows
    half = np.sqrt(added * np.abs(share * (1 - share)) + added**2 / 4)
    return (share + added / 2 - half) / (1 + added), (share + added / 2 + half) / (1 + added)


def _diagram(summary: Json, axes: Axes) -> None:
    counts = axes.inset_axes(_COUNTS_AT, sharex=axes)
    reach = 0.0
    for colour, (name, figures) in zip(COLOURS, judged_rows(summary).items(), strict=False):
        bins = figures["calibration"]
        rows, predicted, actual = (
            np.array(bins[k], float) for k in ("rows", "predicted", "actual")
        )
        folds = f" of {figures['folds']} folds" if "folds" in figures else ""
        label = f"{rows.sum():,.0f} {name} rows{folds}"
        axes.plot(predicted, actual, "o-", color=colour, markersize=4, linewidth=1, label=label)
        low, high = _wilson(actual, rows)
        axes.vlines(predicted, low, high, color=colour, alpha=0.35, linestyles="-")
        counts.vlines(predicted, 1, rows, color=colour, alpha=0.35, linestyles="-")
        counts.plot(predicted, rows, "o", color=colour, markersize=3, linestyle="none")
        reach = np.nanmax([reach, *predicted, *high])
    axes.plot([0, 1], [0, 1], label="calibrated", **GUIDE)
    limits = -_MARGIN * reach, (1 + _MARGIN) * reach
    stated, came_true = "probability of the likeliest class", "share that are of that class"
    if len(summary["classes"]) == 2:
        positive = literal(summary["classes"][1], _CLASS_WIDTH)
        stated, came_true = f"probability of {positive}", f"share that are {positive}"
    axes.set(xlim=limits, ylim=limits, ylabel=f"{came_true},\nwith its 95% interval")
    axes.tick_params(labelbottom=False)
    axes.legend(loc="best")
    counts.set(yscale="log", ylabel="rows", xlabel=f"{stated}, the mean of a bin of rows")
    most = counts.dataLim.ymax
    decades = [10**k for k in range(len(f"{most:.0f}"))]
    decades = decades[:: math.ceil(len(decades) / _MOST_TICKS)]
    counts.set_yticks(decades, [f"{count:,}" for count in decades], fontsize=7)
    counts.set_ylim(1, 2 * most)
    counts.minorticks_off()


def calibration_panels(summary: Json) -> list[Panel]:
    judged = judged_rows(summary)
    if not judged:
        return []
    title = f"Calibration on the {' and '.join(judged)} rows"
    return [Panel("calibration", title, partial(_diagram, summary), _TALL)]
