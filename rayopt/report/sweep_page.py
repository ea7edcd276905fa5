"""The report of a sweep: its tables, and curves with bands over the seeds."""

from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from rayopt.errors import InputError
from rayopt.report.latex import latex
from rayopt.report.page import Panel, Section, literal, write_page
from rayopt.report.sweep_curves import (
    curve_panels,
    curve_style,
    label_of,
    time_label,
    without_curves,
)
from rayopt.report.tables import (
    MEASURE_TITLES,
    heading,
    markdown,
    paper_table,
    summary_table,
    tuned_settings,
    tuning_effort,
)
from rayopt.results.files import write_csv, write_text
from rayopt.results.summary import Fact, counted
from rayopt.results.sweeps import Sweep, as_toml


def _along(sweep: Sweep, axis: str, measures: dict[str, str], axes: Axes) -> None:
    """Draw measures against one numeric setting, with a line for each value of the others."""
    summary = sweep.summary
    lines: dict[str, list[int]] = {}
    for k, (point, _) in enumerate(sweep.groups()):
        lines.setdefault(label_of(point, [other for other in point if other != axis]), []).append(k)
    for label, rows in lines.items():
        points = summary.iloc[rows].sort_values(axis)
        for name, title in measures.items():
            words = []
            if len(measures) > 1:
                words.append(title)
            if len(lines) > 1:
                words.append(label)
            style = curve_style(len(axes.lines))
            axes.plot(points[axis], points[name], label=", ".join(words), **style)
            if f"{name}_q25" in points:
                band = points[axis], points[f"{name}_q25"], points[f"{name}_q75"]
                axes.fill_between(*band, color=style["color"], alpha=0.15, linewidth=0)
    for scale, values in (
        (axes.set_xscale, summary[axis]),
        (axes.set_yscale, summary[list(measures)].stack()),
    ):
        if values.min() > 0 and values.max() > 20 * values.min():
            scale("log")
    if axes.get_yscale() == "linear":
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])  # or mere rounding could pass for a trend
    axes.set(xlabel=literal(heading(axis, sweep.axes)), ylabel=next(iter(measures.values())))
    if len(lines) > 1 or len(measures) > 1:
        axes.legend()


def _panels(sweep: Sweep) -> list[Panel]:
    panels = curve_panels(sweep)
    summary = sweep.summary
    numeric = [a for a in sweep.axes if summary[a].dtype.kind in "if" and summary[a].nunique() > 2]
    if not numeric:
        return panels
    along = []
    for name, title in (("time", time_label(sweep.trials.values())), ("rounds", "rounds")):
        if summary[name].notna().any():
            caption = f"{title.capitalize()} to reach {sweep.accuracy:g}"
            draw = partial(_along, sweep, numeric[0], {name: title})
            along.append(Panel(f"along_{name}", caption, draw))
    for names in (("lambda2",), ("adapted_lambda2",), ("l2_gain", "l2_bound")):
        if names[0] in summary and summary[names[0]].nunique() > 1:
            measures = {name: MEASURE_TITLES[name] for name in names}
            caption = measures[names[0]].replace("measured", "Measured")
            draw = partial(_along, sweep, numeric[0], measures)
            along.insert(1, Panel(f"along_{names[0]}", caption, draw))
    return along + panels


def _tuning_facts(sweep: Sweep) -> list[Fact]:
    if not (chosen := tuned_settings(sweep)):
        return []
    about = f"{tuning_effort(sweep)} Put a row's settings in one of a sweep's cases to repeat it."
    return [("", about), *chosen]


def _write_frame(path: Path, frame: pd.DataFrame) -> None:
    if "tuned_settings" in frame:
        frame = frame.assign(tuned_settings=frame["tuned_settings"].map(as_toml, "ignore"))
    write_csv(path, frame.to_dict("list"))


def write_sweep_report(sweep: Sweep, folder: Path) -> Path:
    if not sweep.trials:
        raise InputError(
            f"No trial in {folder} has ended yet. Run `rayopt bench` on its sweep again."
        )
    results, table = sweep.table, summary_table(sweep)
    _write_frame(folder / "results.csv", results)
    _write_frame(folder / "summary.csv", sweep.summary)
    write_text(folder / "summary.md", markdown(table))
    write_text(folder / "summary.tex", latex(table))
    compact = paper_table(sweep)
    for kind, writer in (("md", markdown), ("tex", latex)):
        (folder / f"rounds.{kind}").unlink(missing_ok=True)
        if compact:
            write_text(folder / f"rounds.{kind}", writer(compact))
    waiting, seeds = len(sweep.settings) - len(results), results["seed"].nunique()
    environment = ", ".join(f"{name} {value}" for name, value in sweep.environment.items())
    curves = f"the median of {counted(seeds, 'seed')}, in a band from the best to the worst"
    sections = [
        Section("", facts=[("Curves", curves), ("Made with", environment)]),
        Section("Figures", panels=_panels(sweep)),
        Section("Rounds", tables=[compact] if compact else []),
        Section("Summary", tables=[table]),
        Section("Tuned settings", facts=_tuning_facts(sweep)),
    ]
    return write_page(
        folder,
        sections,
        [f"along_{name}" for name in ("time", "rounds", *MEASURE_TITLES)] + ["error_*"],
        title=sweep.title,
        good=not waiting and not (results["status"] == "failed").any(),
        verdict=verdict(sweep),
        warnings=faults(sweep),
        notes=sweep.notes
        + [f"No curve for {text}: its trials failed." for text in without_curves(sweep)],
    )


def verdict(sweep: Sweep) -> str:
    """Say how many trials reached the accuracy, and what became of the rest."""
    rows = [trial["row"] for trial in sweep.trials.values()]
    others = Counter(row["status"] for row in rows if not row["reached"])
    others["not yet run"] = len(sweep.settings) - len(rows)
    rest = ", ".join(f"{count} {status}" for status, count in others.items() if count)
    reached = f"{sum(row['reached'] for row in rows)} of {counted(len(sweep.settings), 'trial')}"
    text = f"{reached} came within {sweep.accuracy:g} of the optimum."
    if rest:
        text += f" The {'other' if others.total() == 1 else 'others'}: {rest}."
    return text


def faults(sweep: Sweep) -> list[str]:
    """Why trials failed, once for each reason."""
    rows = [trial["row"] for trial in sweep.trials.values()]
    reasons = Counter(row["message"] for row in rows if row["status"] == "failed")
    return [
        f"{counted(count, 'trial')} failed: {reason}" for reason, count in reasons.most_common(10)
    ]
