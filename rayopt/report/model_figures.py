"""The panels about a fitted model: its effects, and how well it predicts."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis

from rayopt.numerics.arrays import Array
from rayopt.report.calibration_figure import calibration_panels
from rayopt.report.page import COLOURS, GUIDE, SIZE, Panel, literal
from rayopt.results.files import Json
from rayopt.results.result import Result
from rayopt.results.summary import ranked
from rayopt.results.summary.facts import has_lasso, kept_columns
from rayopt.results.summary.tables import confusion_matrices
from rayopt.results.summary.text import missing

MOST_TABULATED = 10  # classes whose confusion is a table; two such tables fill the page's width
_MOST_COUNTED = 20  # classes whose figure of confusion has room for a count in each cell
_MOST_LABELLED = 40  # classes whose names fit along an axis
_MOST_DOTTED = 5  # classes whose effects can be told apart as dots; more get a grid of colours
_MOST_EFFECTS = 20  # columns whose names fit along an axis
_SPREAD = 0.6  # of the space between two columns, over which their classes are drawn
_NAME_WIDTH = 28  # characters of a column's name; more would squeeze the plot
_CLASS_WIDTH = 14  # the same for a class, whose name may stand upright
_LEVEL_LABEL = 2  # characters of a class's name that fit under its column without being turned
_HUGE = 1e100  # an effect of a diverged run, past which an axis would overflow
_DARK = 0.55  # the share from which a cell is dark enough for white digits
_DIGITS_ACROSS = 420  # digits of size 1 that fit across a matrix, which sets the counts' size
_SQUARE = (SIZE[0], 5.4)  # inches, for a matrix with its labels and its scale


def _drawn_columns(result: Result, model: Json) -> list[int]:
    """Rank the columns, less those that a lasso dropped or whose coefficients ran away."""
    columns = ranked(model)
    if has_lasso(result.summary):
        kept = set(kept_columns(model))
        columns = [k for k in columns if k in kept]
    errors = result.summary.get("standard_errors")
    if result.status == "diverged" and errors:
        by_class = [errors] if len(model["coef"]) == 1 else errors.values()
        lost = {name for each in by_class for name, error in each.items() if missing(error)}
        columns = [k for k in columns if model["columns"][k] not in lost]
    return columns


def _scaled(model: Json, columns: list[int]) -> tuple[Array, Array, str]:
    """Return the effects by class and column, each column's scale, and their units in words."""
    scale = np.array(model.get("deviations") or np.ones(len(model["columns"])), float)[columns]
    effects = np.array(model["coef"], float)[:, columns] * scale
    effects[~(np.abs(effects) < _HUGE)] = np.nan
    units = "coefficient × its column's deviation" if model.get("deviations") else "coefficient"
    return effects, scale, units


def _name_columns(model: Json, columns: list[int], axes: Axes) -> None:
    names = [literal(model["columns"][k], _NAME_WIDTH) for k in columns]
    axes.set_yticks(range(len(names)), names, fontsize=8)


def _name_classes(classes: list[object], axis: Axis) -> None:
    """Label an axis with the classes, or with evenly spaced ones if they are too many."""
    places = range(0, len(classes), math.ceil(len(classes) / _MOST_LABELLED))
    names = [literal(classes[k], _CLASS_WIDTH) for k in places]
    turned = isinstance(axis, XAxis) and max(map(len, names)) > _LEVEL_LABEL
    axis.set_ticks(places, names, fontsize=7, rotation=90 if turned else 0)


def _effects(summary: Json, model: Json, columns: list[int], axes: Axes) -> None:
    """Draw each effect as a dot, with its interval if it has one."""
    effects, scale, units = _scaled(model, columns)
    found = summary.get("confidence_intervals") or {}
    labels = model["classes"] if len(effects) > 1 else None
    intervals = [found] * len(effects)
    if labels and found:  # the first class is the reference, and all its effects are zero
        units += f", against {literal(labels[0], _CLASS_WIDTH)}"
        effects, labels, intervals = effects[1:], labels[1:], list(found.values())
    for k, row in enumerate(effects):
        label = literal(labels[k], _NAME_WIDTH) if labels else None
        places = np.arange(len(columns)) + _SPREAD * (k - (len(effects) - 1) / 2) / len(effects)
        axes.plot(row, places, "o", color=COLOURS[k], markersize=4, label=label)
        if found:
            ends = np.array([intervals[k][model["columns"][j]] for j in columns], float)
            axes.hlines(places, *(ends.T * scale), color=COLOURS[k], linewidth=1.5)
    if labels:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    axes.axvline(0, color="black", linewidth=0.8)
    _name_columns(model, columns, axes)
    axes.set_ylim(len(columns) - 0.4, -0.6)
    axes.set_xlabel(f"{units},\nwith its 95% interval" if found else units)


def _effect_grid(model: Json, columns: list[int], axes: Axes) -> None:
    """Draw the effects of many classes as colours, with a column for each class."""
    effects, _, units = _scaled(model, columns)
    reach = np.nanmax(np.abs(effects), initial=0) or 1.0
    image = axes.imshow(
        effects.T, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label=units)
    _name_columns(model, columns, axes)
    if model["classes"]:
        _name_classes(model["classes"], axes.xaxis)
        axes.set_xlabel("class")
    axes.grid(False)


def _effect_panels(result: Result, model: Json) -> list[Panel]:
    columns = _drawn_columns(result, model)
    if not columns or model.get("kernel"):  # a landmark's coefficient is no effect
        return []
    title = "Effects" if len(columns) <= _MOST_EFFECTS else "The largest effects"
    if has_lasso(result.summary):
        title += " that the lasso kept"
    elif result.status == "diverged":
        tested = result.summary.get("standard_errors")
        title += " that are estimable" if tested else " where the solver stopped"
    draw = partial(_effects, result.summary, model, columns[:_MOST_EFFECTS])
    if len(model["coef"]) > _MOST_DOTTED:
        draw = partial(_effect_grid, model, columns[:_MOST_EFFECTS])
    return [Panel("coefficients", title, draw)]


def _confusion(matrix: list[list[int]], classes: list[object], axes: Axes) -> None:
    counts = np.array(matrix)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = axes.imshow(
        shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest"
    )
    axes.figure.colorbar(image, ax=axes, label="share of the actual class's rows")
    if len(classes) <= _MOST_COUNTED:
        size = min(8, _DIGITS_ACROSS / len(classes) / len(str(counts.max())))
        for actual, predicted in zip(*np.nonzero(counts), strict=True):
            colour = "white" if shares[actual, predicted] > _DARK else "black"
            count = str(counts[actual, predicted])
            axes.text(predicted, actual, count, ha="center", va="center", color=colour, size=size)
    _name_classes(classes, axes.xaxis)
    _name_classes(classes, axes.yaxis)
    axes.set(xlabel="predicted", ylabel="actual")
    axes.grid(False)


def _confusion_panels(summary: Json) -> list[Panel]:
    classes = summary.get("classes") or []
    if len(classes) <= MOST_TABULATED:
        return []
    panels = []
    for rows, matrix in confusion_matrices(summary).items():
        draw = partial(_confusion, matrix, classes)
        panels.append(Panel(f"confusion_{rows}", f"Confusion on the {rows} rows", draw, _SQUARE))
    return panels


def _binned(bins: dict[str, list[float]], of_residuals: bool, axes: Axes) -> None:
    """Draw the mean of the target, or of the residuals, in bins of the prediction."""
    predicted, residual, deviation = (
        np.array(bins[k]) for k in ("predicted", "residual", "deviation")
    )
    ideal = 0 * predicted if of_residuals else predicted
    mean = ideal + residual
    axes.fill_between(
        predicted, mean - deviation, mean + deviation, alpha=0.2, label="± one deviation"
    )
    axes.plot(predicted, mean, "o-", markersize=3, label="mean of a bin of rows")
    axes.plot(predicted, ideal, label="no bias", **GUIDE)
    axes.set(xlabel="predicted", ylabel="actual − predicted" if of_residuals else "actual")
    axes.legend()


def _roc(curves: dict[str, Json], axes: Axes) -> None:
    for name, figures in curves.items():
        axes.plot(*np.transpose(figures["roc"]), label=f"{name}, AUC {figures['auc']:.3f}")
    axes.plot([0, 1], [0, 1], label="chance", **GUIDE)
    axes.set(xlabel="false positive rate", ylabel="true positive rate")
    axes.legend(loc="lower right")


def _cross_validation(cv: Json, axes: Axes) -> None:
    errors, spread = np.array(cv["scores"]), np.array(cv["standard_errors"])
    axes.fill_between(
        cv["values"], errors - spread, errors + spread, alpha=0.2, label="± one standard error"
    )
    axes.semilogx(cv["values"], errors, label=f"mean over {cv['folds']} folds")
    axes.axvline(cv["chosen"], label="chosen", **GUIDE)
    axes.set(xlabel=cv["penalty"], ylabel=cv["measure"])
    axes.legend()


def model_panels(result: Result) -> list[Panel]:
    if result.model is None:
        return []
    panels = _confusion_panels(result.summary) + _effect_panels(result, result.model)
    if cv := result.summary.get("cv"):
        panels.append(Panel("cv", "Cross-validation", partial(_cross_validation, cv)))
    bins = result.tables.get("bins")
    if bins is not None and len(bins["rows"]) > 1:
        net = ", net of the absorbed effects" if "absorbed" in result.summary else ""
        title = f"Actual against predicted{net}"
        panels.append(Panel("predicted", title, partial(_binned, bins, False)))
        panels.append(Panel("residuals", "Residuals", partial(_binned, bins, True)))
    sets = {"training": result.summary, "test": result.summary.get("test", {})}
    metrics = {name: figures.get("metrics", {}) for name, figures in sets.items()}
    curves = {name: found for name, found in metrics.items() if "roc" in found}
    if curves:
        panels.append(Panel("roc", "ROC", partial(_roc, curves)))
    return panels + calibration_panels(result.summary)
