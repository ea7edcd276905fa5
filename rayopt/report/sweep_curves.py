"""A sweep's errors against its costs: a curve for each method, and a plot for each problem."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.markers import CARETDOWNBASE

from rayopt.numerics.arrays import Array
from rayopt.report.page import COLOURS, DASHES, MARKERS, SIZE, Panel, label_counts, literal
from rayopt.report.tables import described
from rayopt.results.files import Json
from rayopt.results.sweeps import METHOD_AXES, Sweep

_AGAINST = {
    "round": "rounds",
    "messages": "messages",
    "bytes": "bytes sent, sums included",
    "gradient_calls": "gradient calls per agent",
    "time": "flow time or iterations",
}
_MOST_STYLES = 32  # more curves than this go on in another figure
_MARKER_SPACING = 0.22  # along a curve, as a share of the plot's diagonal
_FEW_POINTS = 8  # of a curve, each of which then gets a marker
_MOST_PLOTS = 12  # in a figure, which then fills a page
_MOST_COLUMNS = 3  # of plots, which fit the page's width
_PLOT_SIZE = (3.7, 2.9)  # inches
_LEGEND_ROW = 0.17  # inches
_LEGEND_HANDLE = 0.75  # inches for an entry's line and the space around it
_LEGEND_LETTER = 0.065  # inches
_CEILING = 1e2  # the largest error shown; a run that diverges leaves at the top
_WIDE_RANGE = 12  # the longest curve over the shortest, past which the axis is logarithmic
_NEEDS_SUMS = " *"


@dataclass(frozen=True)
class _Curve:
    plot: str  # the title of the plot that it goes in
    label: str
    trials: list[Json]


def label_of(point: Json, only: Sequence[str] | None = None) -> str:
    return literal(described(point, only))


def curve_style(k: int) -> dict[str, Any]:
    """Return the k-th curve's style. No two of the first 64 have the same dashes and marker."""
    turn, place = divmod(k, len(COLOURS))
    return {
        "color": COLOURS[place],
        "marker": MARKERS[place],
        "linestyle": DASHES[(place + turn) % len(DASHES)],
        "markerfacecolor": "white" if turn % 2 else COLOURS[place],
        "markeredgewidth": 0.8,
        "markersize": 4.5,
        "linewidth": 1.2,
    }


def time_label(trials: Iterable[Json]) -> str:
    """Say what `time` counts in these trials. Those of earlier releases do not tell."""
    kinds = {trial["row"].get("is_flow") for trial in trials if trial["curve"]}
    if kinds == {True}:
        return "flow time"
    return "iterations" if kinds == {False} else _AGAINST["time"]


def _curves(sweep: Sweep) -> list[_Curve]:
    """Make a curve for each point of the grid. If they are many, each problem gets a plot."""
    groups, within = sweep.groups(), [axis for axis in sweep.axes if axis in METHOD_AXES]
    within = within if within and len(groups) > len(COLOURS) else sweep.axes
    between = [axis for axis in sweep.axes if axis not in within]
    found = [(point, [sweep.trials[k] for k in trials]) for point, trials in groups]
    summing = {
        label_of(point, within)
        for point, trials in found
        if any(trial["row"].get("neighbour_only") is False for trial in trials)
    }
    curves = []
    for point, trials in found:
        label = label_of(point, within)
        shown = label or "all trials"
        if label in summing:
            shown += _NEEDS_SUMS
        curves.append(_Curve(label_of(point, between), shown, trials))
    return curves


def _band(trials: list[Json], against: str) -> tuple[Array, Array] | None:
    """The least, the median and the greatest error over the seeds. An ended run keeps its last."""
    curves = [trial["curve"] for trial in trials if any(trial["curve"].get(against, ()))]
    pairs = [np.array([c[against], c["error"]], dtype=float) for c in curves]
    pairs = [pair[:, np.isfinite(pair).all(axis=0)] for pair in pairs]
    if not (pairs := [pair for pair in pairs if pair.size]):
        return None
    grid = np.unique(np.concatenate([pair[0] for pair in pairs]))
    grid = grid[grid <= np.median([pair[0, -1] for pair in pairs])]
    logs = [np.interp(grid, pair[0], np.log10(np.clip(pair[1], 1e-17, 1e4))) for pair in pairs]
    return grid, 10 ** np.quantile(logs, [0, 0.5, 1], axis=0)


def without_curves(sweep: Sweep) -> list[str]:
    """The settings of which no trial gave an error to draw."""
    missing = (curve for curve in _curves(sweep) if _band(curve.trials, "round") is None)
    return [", ".join(filter(None, [curve.plot, curve.label])) for curve in missing]


def _mark_accuracy(accuracy: float, axes: Axes) -> None:
    axes.axhline(accuracy, color="black", linewidth=0.5, linestyle="-")
    axes.annotate(
        f"accuracy {accuracy:g}",
        (0, accuracy),
        xycoords=axes.get_yaxis_transform(),
        xytext=(3, 2),
        textcoords="offset points",
        fontsize=8,
        bbox={"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5},
    )


def _plot(
    curves: list[_Curve], labels: list[str], against: str, accuracy: float, axes: Axes
) -> None:
    ends, foot = [], accuracy / 30
    for curve in curves:
        if band := _band(curve.trials, against):
            grid, (low, middle, high) = band
            k = labels.index(curve.label)
            style = curve_style(k)
            if len(grid) > _FEW_POINTS:  # each curve's start elsewhere, lest they cover each other
                style["markevery"] = _MARKER_SPACING * (k + 1) / len(labels), _MARKER_SPACING
            elif middle[-1] < foot:  # an exact method's last point, which is far below the plot
                middle = np.maximum(middle, foot)
                axes.plot(grid[-1], foot / 1.5, marker=CARETDOWNBASE, color=style["color"], ms=4)
            axes.plot(grid, middle, label=curve.label, **style)
            axes.fill_between(grid, low, high, color=style["color"], alpha=0.15, linewidth=0)
            ends.append(grid[-1])
    _mark_accuracy(accuracy, axes)
    axes.set_yscale("log")
    bottom, top = axes.get_ylim()
    axes.set_ylim(max(bottom, accuracy / 100), min(top, _CEILING))
    if ends and max(ends) > _WIDE_RANGE * min(filter(None, ends), default=np.inf):
        axes.set_xscale("log", nonpositive="mask")


def _plots_and_labels(curves: list[_Curve]) -> tuple[list[str], list[str]]:
    plots = dict.fromkeys(curve.plot for curve in curves)
    labels = dict.fromkeys(curve.label for curve in curves)
    return list(plots), list(labels)


def _shape(plots: int) -> tuple[int, int]:
    columns = 2 if plots == 4 else min(plots, _MOST_COLUMNS)
    return math.ceil(plots / columns), columns


def _plots_size(plots: int) -> tuple[float, float]:
    rows, columns = _shape(plots)
    return (columns * _PLOT_SIZE[0], rows * _PLOT_SIZE[1]) if plots > 1 else SIZE


def _legend_columns(plots: int, labels: list[str]) -> int:
    entry = _LEGEND_HANDLE + _LEGEND_LETTER * max(map(len, labels), default=0)
    return max(math.floor(_plots_size(plots)[0] / entry), 1)


def _axis_label(curves: list[_Curve], against: str) -> str:
    if against == "time":
        return time_label(trial for curve in curves for trial in curve.trials)
    return _AGAINST[against]


def _figure(curves: list[_Curve], against: str, accuracy: float, axes: Axes) -> None:
    figure, grid = axes.figure, [axes]
    words = _axis_label(curves, against)
    titles, labels = _plots_and_labels(curves)
    rows, columns = _shape(len(titles))
    if len(titles) > 1:
        axes.remove()
        grid = [figure.add_subplot(rows, columns, k + 1) for k in range(len(titles))]
    lines: dict[str, Artist] = {}
    for k, (title, plot) in enumerate(zip(titles, grid, strict=True)):
        _plot([curve for curve in curves if curve.plot == title], labels, against, accuracy, plot)
        plot.set(xlabel=words, ylabel="" if k % columns else "relative error")
        if plot.get_xscale() == "linear":
            width = _PLOT_SIZE[0] if len(titles) > 1 else SIZE[0]
            label_counts(plot, "B" if against == "bytes" else "", width)
        if title:
            plot.set_title(title, fontsize=9)
        handles, names = plot.get_legend_handles_labels()
        lines.update(zip(names, handles, strict=True))
    shown = [label for label in labels if label in lines]
    figure.legend(
        [lines[label] for label in shown],
        shown,
        loc="outside lower center",
        ncols=_legend_columns(len(titles), labels),
        title="* needs network-wide sums" if any(s.endswith(_NEEDS_SUMS) for s in shown) else None,
        title_fontsize=8,
    )


def _pages(curves: list[_Curve]) -> list[list[_Curve]]:
    """Share the curves out among figures, so that none has too many plots or line styles."""
    titles, labels = _plots_and_labels(curves)
    pages: dict[tuple[int, int], list[_Curve]] = {}
    for curve in curves:
        page = titles.index(curve.plot) // _MOST_PLOTS, labels.index(curve.label) // _MOST_STYLES
        pages.setdefault(page, []).append(curve)
    return list(pages.values())


def curve_panels(sweep: Sweep) -> list[Panel]:
    panels, pages = [], _pages(_curves(sweep))
    for against in _AGAINST:
        for number, curves in enumerate(pages, 1):
            if not any(_band(curve.trials, against) for curve in curves):
                continue
            titles, labels = _plots_and_labels(curves)
            width, height = _plots_size(len(titles))
            lines = len(labels) // _legend_columns(len(titles), labels) + 1
            size = width, height + _LEGEND_ROW * lines
            name = f"error_{against}"
            if number > 1:
                name += f"_{number}"
            title = f"Error against {_axis_label(curves, against)}"
            if len(pages) > 1:
                title += f" ({number} of {len(pages)})"
            draw = partial(_figure, curves, against, sweep.accuracy)
            panels.append(Panel(name, title, draw, size))
    return panels
