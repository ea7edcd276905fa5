"""The report of a sweep: its tables, and curves with bands over the seeds."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import EngFormatter

from rayopt.arrays import Array
from rayopt.errors import InputError
from rayopt.report.drawing import COLOURS, Panel, literal
from rayopt.report.page import write_page
from rayopt.report.tables import latex, markdown, summary_table
from rayopt.storage.files import write_csv, write_text
from rayopt.storage.sweeps import Sweep
from rayopt.summary import counted

_AGAINST = {
    "round": "rounds",
    "messages": "messages",
    "bytes": "bytes sent",
    "time": "flow time or iterations",
}
_MOST_CURVES = 16
_SIDES = {
    "lambda2": "λ₂",
    "adapted_lambda2": "λ₂ after adapting",
    "l2_gain": "measured L2 gain",
    "l2_bound": "its bound",
}


def _label(point: dict[str, Any], skip: str = "") -> str:
    named = [
        str(v) if isinstance(v, str) else f"{k.rpartition('.')[2]} {v}"
        for k, v in point.items()
        if k != skip
    ]
    return literal(", ".join(named) or "all trials")


def _band(curves: list[dict[str, Any]], against: str) -> tuple[Array, Array] | None:
    """The least, the median and the greatest error over the seeds. An ended run keeps its last."""
    pairs = [np.array([c[against], c["error"]], dtype=float) for c in curves if c.get("error")]
    pairs = [pair[:, np.isfinite(pair).all(axis=0)] for pair in pairs]
    if not (pairs := [pair for pair in pairs if pair.size]):
        return None
    grid = np.unique(np.concatenate([pair[0] for pair in pairs]))
    grid = grid[
        (grid <= np.median([pair[0, -1] for pair in pairs])) & (grid >= min(p[0, 0] for p in pairs))
    ]
    logs = [np.interp(grid, pair[0], np.log10(np.clip(pair[1], 1e-17, 1e4))) for pair in pairs]
    return grid, 10 ** np.quantile(logs, [0, 0.5, 1], axis=0)


def _curves(sweep: Sweep, against: str, axes: Any) -> None:
    ends = []
    for k, (point, trials) in enumerate(sweep.groups()[:_MOST_CURVES]):
        if band := _band([sweep.trials[t]["curve"] for t in trials], against):
            grid, (low, middle, high) = band
            marker, foot = "o" if len(grid) < 3 else "", sweep.accuracy / 60
            if marker and middle[-1] < foot:  # an exact method's lone point is below the plot
                marker, middle = "v", np.maximum(middle, foot)
            look = {
                "color": COLOURS[k % len(COLOURS)],
                "linestyle": "--" if k >= len(COLOURS) else "-",
            }
            axes.plot(
                grid,
                middle,
                label=_label(point),
                linewidth=1.2,
                marker=marker,
                **look,
            )
            axes.fill_between(grid, low, high, color=look["color"], alpha=0.15, linewidth=0)
            ends.append(grid[-1])
    axes.axhline(sweep.accuracy, color="black", linewidth=0.8, linestyle=":")
    axes.set(yscale="log", xlabel=_AGAINST[against], ylabel="relative error")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], sweep.accuracy / 100))
    if ends and max(ends) > 30 * min(ends) > 0:
        axes.set_xscale("log")
    elif against != "time":
        axes.xaxis.set_major_formatter(EngFormatter(unit="B" if against == "bytes" else ""))
    axes.figure.legend(loc="outside lower center", ncols=3 if len(ends) > 4 else 2)


def _along(sweep: Sweep, axis: str, measures: dict[str, str], axes: Any) -> None:
    """Figures against one numeric setting, with a line for each value of the other settings."""
    summary, lines = sweep.summary, {}  # type: ignore[var-annotated]
    for k, (point, _) in enumerate(sweep.groups()):
        lines.setdefault(_label(point, axis), []).append(k)
    for label, rows in lines.items():
        own = summary.iloc[rows].sort_values(axis)
        for name, title in measures.items():
            words = [title] * (len(measures) > 1) + [label] * (len(lines) > 1)
            (line,) = axes.plot(
                own[axis], own[name], marker="o", markersize=4, label=", ".join(words)
            )
            if f"{name}_q25" in own:
                axes.fill_between(
                    own[axis],
                    own[f"{name}_q25"],
                    own[f"{name}_q75"],
                    color=line.get_color(),
                    alpha=0.15,
                    linewidth=0,
                )
    for scale, values in (
        (axes.set_xscale, summary[axis]),
        (axes.set_yscale, summary[list(measures)].stack()),
    ):
        if values.min() > 0 and values.max() > 20 * values.min():
            scale("log")
    if axes.get_yscale() == "linear":
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])  # or mere rounding could pass for a trend
    axes.set(xlabel=literal(axis), ylabel=next(iter(measures.values())))
    if len(lines) > 1 or len(measures) > 1:
        axes.legend()


def _panels(sweep: Sweep) -> list[Panel]:
    panels = [
        Panel(f"error_{name}", f"Error against {title}", partial(_curves, sweep, name))
        for name, title in _AGAINST.items()
    ]
    summary = sweep.summary
    numeric = [a for a in sweep.axes if summary[a].dtype.kind in "if" and summary[a].nunique() > 2]
    if not numeric:
        return panels
    along = []
    for name, title in (("time", "flow time"), ("rounds", "rounds")):
        if summary[name].notna().any():
            heading = f"{title.capitalize()} to reach {sweep.accuracy:g}"
            along.append(
                Panel(f"along_{name}", heading, partial(_along, sweep, numeric[0], {name: title}))
            )
    for names in (("lambda2",), ("adapted_lambda2",), ("l2_gain", "l2_bound")):
        if names[0] in summary and summary[names[0]].nunique() > 1:
            measures = {name: _SIDES[name] for name in names}
            along.insert(
                1,
                Panel(
                    f"along_{names[0]}",
                    _SIDES[names[0]].replace("measured", "Measured"),
                    partial(_along, sweep, numeric[0], measures),
                ),
            )
    return along + panels


def write_sweep_report(sweep: Sweep, folder: Path) -> Path:
    if not sweep.trials:
        raise InputError(
            f"No trial in {folder} has ended yet. Run `rayopt bench` on its sweep again."
        )
    results, table = sweep.table, summary_table(sweep)
    write_csv(folder / "results.csv", results.to_dict("list"))
    write_csv(folder / "summary.csv", sweep.summary.to_dict("list"))
    write_text(folder / "summary.md", markdown(table))
    write_text(folder / "summary.tex", latex(table))
    waiting, seeds = len(sweep.settings) - len(results), results["seed"].nunique()
    environment = ", ".join(f"{name} {value}" for name, value in sweep.environment.items())
    return write_page(
        folder,
        _panels(sweep),
        [f"along_{name}" for name in ("time", "rounds", *_SIDES)],
        title=sweep.title,
        good=not waiting and not (results["status"] == "failed").any(),
        verdict=verdict(sweep),
        warnings=faults(sweep),
        notes=[f"The curves show the first {_MOST_CURVES} settings."]
        * (len(table.rows) > _MOST_CURVES),
        facts=[
            (
                "Curves",
                f"the median of {counted(seeds, 'seed')}, in a band from the best to the worst",
            ),
            ("Made with", environment),
        ],
        table_title="Summary",
        table=table,
    )


def verdict(sweep: Sweep) -> str:
    rows = [trial["row"] for trial in sweep.trials.values()]
    others = Counter(row["status"] for row in rows if not row["reached"])
    others["not yet run"] = len(sweep.settings) - len(rows)
    rest = ", ".join(f"{count} {status}" for status, count in others.items() if count)
    reached = f"{sum(row['reached'] for row in rows)} of {counted(len(sweep.settings), 'trial')}"
    return f"{reached} came within {sweep.accuracy:g} of the optimum." + (
        f" The others: {rest}." if rest else ""
    )


def faults(sweep: Sweep) -> list[str]:
    """Why trials failed, once for each reason."""
    rows = [trial["row"] for trial in sweep.trials.values()]
    reasons = Counter(row["message"] for row in rows if row["status"] == "failed")
    return [
        f"{counted(count, 'trial')} failed: {reason}" for reason, count in reasons.most_common(10)
    ]
