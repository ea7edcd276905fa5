"""The panels about a fitted model: its effects, and how well it predicts."""

from functools import partial
from typing import Any

import numpy as np

from rayopt.report.drawing import COLOURS, Panel, literal
from rayopt.result import Result
from rayopt.summary import ranked

_MOST_EFFECTS = 20
_SPREAD = 0.6  # of the space between two columns, over which their classes are drawn


def _effects(result: Result, axes: Any) -> None:
    model: Any = result.model
    top = ranked(model)[:_MOST_EFFECTS]
    names = [model["columns"][k] for k in top]
    scale = np.array(model.get("deviations") or np.ones(len(model["columns"])), float)[top]
    intervals = result.summary.get("confidence_intervals")
    rows = np.array(model["coef"], float)[: len(COLOURS), top] * scale
    rows[~(np.abs(rows) < 1e100)] = np.nan
    places = np.arange(len(top))
    each: list[Any] = [intervals] if len(rows) == 1 else [None, *(intervals or {}).values()]
    for k, row in enumerate(rows):
        label = literal(model["classes"][k]) if len(rows) > 1 and model["classes"] else None
        own = places + _SPREAD * (k - (len(rows) - 1) / 2) / len(rows)
        axes.plot(row, own, "o", color=COLOURS[k], markersize=4, label=label)
        if intervals and each[k]:
            ends = np.array([each[k][name] for name in names], float) * scale[:, None]
            axes.hlines(own, *ends.T, color=COLOURS[k], linewidth=1.5)
    if len(rows) > 1 and model["classes"]:
        axes.legend()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(places, [literal(name, 28) for name in names], fontsize=8)
    axes.set_ylim(len(top) - 0.4, -0.6)
    units = "coefficient × its column's deviation" if model.get("deviations") else "coefficient"
    axes.set_xlabel(f"{units}, with its 95% interval" if intervals else units)


def _binned(bins: dict[str, list[float]], of_residuals: bool, axes: Any) -> None:
    predicted, residual, deviation = (
        np.array(bins[k]) for k in ("predicted", "residual", "deviation")
    )
    ideal = 0 * predicted if of_residuals else predicted
    mean = ideal + residual
    axes.fill_between(
        predicted, mean - deviation, mean + deviation, alpha=0.2, label="± one deviation"
    )
    axes.plot(predicted, mean, "o-", markersize=3, label="mean of a bin of rows")
    axes.plot(predicted, ideal, color="black", linewidth=0.8, linestyle="--", label="no bias")
    axes.set(xlabel="predicted", ylabel="actual − predicted" if of_residuals else "actual")
    axes.legend()


def _roc(curves: dict[str, dict[str, Any]], axes: Any) -> None:
    for name, figures in curves.items():
        axes.plot(*np.transpose(figures["roc"]), label=f"{name}, AUC {figures['auc']:.3f}")
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, linestyle="--", label="chance")
    axes.set(xlabel="false positive rate", ylabel="true positive rate")
    axes.legend(loc="lower right")


def _cross_validation(cv: dict[str, Any], axes: Any) -> None:
    errors, spread = np.array(cv["scores"]), np.array(cv["standard_errors"])
    axes.fill_between(
        cv["values"], errors - spread, errors + spread, alpha=0.2, label="± one standard error"
    )
    axes.semilogx(cv["values"], errors, label=f"mean over {cv['folds']} folds")
    axes.axvline(cv["chosen"], color="black", linewidth=0.8, linestyle="--", label="chosen")
    axes.set(xlabel=cv["penalty"], ylabel=cv["measure"])
    axes.legend()


def model_panels(result: Result) -> list[Panel]:
    model: Any = result.model
    title = "Effects" if len(model["columns"]) <= _MOST_EFFECTS else "The largest effects"
    panels = [Panel("coefficients", title, partial(_effects, result))]
    if result.summary.get("cv"):
        panels.append(
            Panel("cv", "Cross-validation", partial(_cross_validation, result.summary["cv"]))
        )
    bins = result.tables.get("bins")
    if bins is not None and len(bins["rows"]) > 1:
        net = ", net of the absorbed effects" if "absorbed" in result.summary else ""
        title = f"Actual against predicted{net}"
        panels.append(Panel("predicted", title, partial(_binned, bins, False)))
        panels.append(Panel("residuals", "Residuals", partial(_binned, bins, True)))
    sets = {"training": result.summary, "test": result.summary.get("test", {})}
    curves = {name: own["metrics"] for name, own in sets.items() if "roc" in own.get("metrics", {})}
    if curves:
        panels.append(Panel("roc", "ROC", partial(_roc, curves)))
    return panels
