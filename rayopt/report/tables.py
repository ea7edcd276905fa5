"""A sweep's summary as tables for people: in full, in brief for a terminal, and for a paper."""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial

import pandas as pd

from rayopt.results.files import Json
from rayopt.results.summary.text import Fact, TextTable, counted, number, size
from rayopt.results.sweeps import METHOD_AXES, QUARTILES, Sweep, as_toml

Columns = dict[
    str, Callable[[Json], str]
]  # by heading: what makes a cell from a row of the summary

MEASURE_TITLES = {
    "error": "last error",
    "lambda2": "λ₂",
    "adapted_lambda2": "λ₂ after adapting",
    "l2_gain": "measured L2 gain",
    "l2_bound": "bound on it",
}
_COSTS = {
    "rounds": "rounds",
    "messages": "messages",
    "bytes to neighbours": "neighbour_bytes",
    "network-wide sums": "all_reduces",
    "bytes of sums": "sum_bytes",
    "gradient calls": "gradient_calls",
    "seconds": "seconds",
}
_NEEDS_SUMS = "*: needs network-wide sums."
_OUTSIDE_THEORY = "!: outside the method's theory."


def heading(axis: str, axes: Sequence[str] = ()) -> str:
    """Name a dotted key in plain words: its last part, unless another of `axes` ends in that."""

    def parts(key: str) -> list[str]:
        return key.removesuffix(".name").replace("_", " ").split(".")

    alike = sum(parts(other)[-1] == parts(axis)[-1] for other in axes)
    return " ".join(parts(axis)) if alike > 1 else parts(axis)[-1]


def _shown(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def described(point: Json, only: Sequence[str] | None = None) -> str:
    """Name a point of the grid, or `only` some of its settings, as "ring, agents 8"."""
    words = [
        value if isinstance(value, str) else f"{heading(axis, list(point))} {_shown(value)}"
        for axis, value in point.items()
        if only is None or axis in only
    ]
    return ", ".join(words)


def _cost(name: str, value: float) -> str:
    if math.isnan(value):
        return "–"
    if name.endswith("bytes"):
        return size(value)
    return f"{value:,.0f}" if value >= 100 or name not in ("seconds", "time") else f"{value:.3g}"


def _median(name: str, row: Json) -> str:
    return _cost(name, row[name])


def _spread(name: str, row: Json) -> str:
    """A cost's median, with its quartiles if they differ."""
    low, high = (_cost(name, row[name + suffix]) for suffix in QUARTILES)
    return _median(name, row) if low == high else f"{_median(name, row)} ({low}–{high})"


def _all_bytes(row: Json) -> str:
    total = row["neighbour_bytes"] + row["sum_bytes"]
    return _cost("bytes", row["bytes"] if math.isnan(total) else total)  # 0.1.0 counted no sums


def _tuned(row: Json) -> str:
    """The tuned settings in few words, as "implicit, step 0.3"."""
    settings = row.get("tuned_settings")
    if isinstance(settings, dict):
        text = described({key: settings[key] for key in settings if key != "run.standardize"})
        return re.sub(r"\.0\b", "", text).replace("cost scale", "scale")  # to fit a page's line
    return f"{row['tuned']} {row['tuned_value']:.3g}" if isinstance(row["tuned"], str) else "–"


def _yes_or_no(name: str, row: Json) -> str:
    return {True: "yes", False: "no"}.get(row[name], "–")


def _reached(row: Json) -> str:
    return f"{row['reached']}/{row['trials']}"


def _time_column(summary: pd.DataFrame, cell: Callable[[str, Json], str]) -> Columns:
    """The column of flow time, if there is a flow. Other methods count iterations in `time`."""
    if "is_flow" not in summary:  # earlier releases did not record it
        return {"flow time or iterations": partial(cell, "time")}
    if not summary["is_flow"].isin([True]).any():
        return {}
    return {"flow time": lambda row: cell("time", row) if row["is_flow"] else "–"}


def _measure_columns(summary: pd.DataFrame) -> Columns:
    measures = [name for name in MEASURE_TITLES if name in summary]
    is_fixed = "lambda2" in measures and summary.lambda2.nunique() < 2
    if is_fixed and "adapted_lambda2" not in measures:
        measures.remove("lambda2")
    return {
        MEASURE_TITLES[name]: partial(lambda name, row: number(row[name], 3), name)
        for name in measures
    }


def _row_axis(sweep: Sweep) -> str | None:
    """The setting that names the rows: the method if that varies, or else the last that does."""
    varying = [axis for axis in sweep.axes if len({str(s[axis]) for s in sweep.settings}) > 1]
    methods = [axis for axis in varying if axis in METHOD_AXES]
    return next(reversed(methods or varying or sweep.axes), None)


def _points(sweep: Sweep) -> list[tuple[Json, Json]]:
    """Each point of the grid, and its row of the summary."""
    points = (point for point, _ in sweep.groups())
    return list(zip(points, sweep.summary.to_dict("records"), strict=True))


def _table(sweep: Sweep, columns: Columns, caption: str, starred: bool = False) -> TextTable:
    """Make a row for each point. One setting names it, and the others head its group of rows."""
    axis = _row_axis(sweep)
    others = [other for other in sweep.axes if other != axis]
    by_group: dict[str, list[list[str]]] = {}
    for point, row in _points(sweep):
        name = _shown(point[axis]) if axis else "all trials"
        if starred and row.get("neighbour_only") is False:
            name += " *"
        cells = [name, *(cell(row) for cell in columns.values())]
        by_group.setdefault(described(point, others), []).append(cells)
    rows: list[list[str]] = []
    groups = {}
    for title, members in by_group.items():
        if title:
            groups[len(rows)] = title
        rows += members
    first = heading(axis, sweep.axes) if axis else ""
    return TextTable(caption, [first, *columns], rows, groups=groups)


def summary_table(sweep: Sweep) -> TextTable:
    """Tabulate all that is counted, with quartiles."""
    summary = sweep.summary
    columns: Columns = {"reached": _reached}
    if "neighbour_only" in summary:
        columns["neighbour-only"] = partial(_yes_or_no, "neighbour_only")
    if "within_theory" in summary and summary["within_theory"].isin([False]).any():
        columns["within theory"] = partial(_yes_or_no, "within_theory")
    costs = dict(_COSTS)
    if (summary["neighbour_bytes"].isna() & summary["bytes"].notna()).any():  # trials of 0.1.0
        costs["bytes to neighbours"] = "bytes"
    columns |= {title: partial(_spread, name) for title, name in costs.items()}
    columns |= _time_column(summary, _spread) | _measure_columns(summary)
    if "tuned" in summary:
        columns["tuned"] = _tuned
    caption = (
        f"The cost of getting within {sweep.accuracy:g} of the optimum: the median of the trials "
        "that reached it, with the quartiles in brackets where they differ. A dash: not reached, "
        "or does not apply. Gradient calls are per agent. Sums that only watch convergence are "
        "not billed."
    )
    return _table(sweep, columns, caption)


def brief_table(sweep: Sweep) -> TextTable:
    """Tabulate the main costs, in few enough columns for a terminal."""
    summary, trials = sweep.summary, sweep.table
    columns: Columns = {"reached": _reached, "rounds": partial(_spread, "rounds")}
    columns |= {"messages": partial(_median, "messages"), "bytes": _all_bytes}
    columns["gradients"] = partial(_median, "gradient_calls")
    if "actors" in trials and (trials["actors"] > 0).any():  # else they time arithmetic alone
        columns["seconds"] = partial(_median, "seconds")
    if "is_flow" in summary and not summary["is_flow"].isin([False]).any():
        columns |= _time_column(summary, _median)
    columns |= _measure_columns(summary)
    if trials["reached"].all():
        columns.pop(MEASURE_TITLES["error"], None)
    if not any("graph" not in axis and axis.startswith("network.") for axis in sweep.axes):
        columns.pop(MEASURE_TITLES["lambda2"], None)  # it says little about a graph's name
    caption = (
        f"The median cost of getting within {sweep.accuracy:g}, with the quartiles of the rounds. "
        "Bytes include sums, and gradients are per agent."
    )
    if "neighbour_only" in summary and summary["neighbour_only"].isin([False]).any():
        caption += f" {_NEEDS_SUMS}"
    return _table(sweep, columns, caption, starred=True)


def tuned_settings(sweep: Sweep) -> list[Fact]:
    """For each tuned point, its name and the settings that repeat its row, as a case takes them."""
    return [
        (described(point) or "all trials", as_toml(row["tuned_settings"]))
        for point, row in _points(sweep)
        if isinstance(row.get("tuned_settings"), dict)
    ]


def tuning_effort(sweep: Sweep) -> str:
    """Say how many runs the tuning of a row took, or nothing if none was tuned."""
    runs = sweep.table.get("tuning_runs", pd.Series()).dropna()
    if runs.empty:
        return ""
    most = counted(int(runs.max()), "run")
    spent = most if runs.min() == runs.max() else f"{runs.min():.0f} to {most}"
    return f"Tuning took {spent} for each row, which are not billed."


def paper_table(sweep: Sweep) -> TextTable | None:
    """A row for each method and a column for each problem, if the sweep has both."""
    method = next((axis for axis in sweep.axes if axis in METHOD_AXES), None)
    others = [axis for axis in sweep.axes if axis != method]
    if method is None or not others:
        return None
    cells: dict[str, dict[str, str]] = {}
    summing = set()
    for point, row in _points(sweep):
        name, cell = str(point[method]), _spread("rounds", row)
        if 0 < row["reached"] < row["trials"]:
            cell += f" [{_reached(row)}]"
        if row.get("within_theory") is False:
            cell += " !"
        cells.setdefault(name, {})[described(point, others)] = cell
        if row.get("neighbour_only") is False:
            summing.add(name)
    problems = list(dict.fromkeys(problem for row in cells.values() for problem in row))
    rows = [
        [f"{name} *" if name in summing else name, *(row.get(problem, "") for problem in problems)]
        for name, row in cells.items()
    ]
    shown = [cell for row in rows for cell in row[1:]]
    key = {
        "A dash: not reached.": any(cell.startswith("–") for cell in shown),
        "A blank: not run.": "" in shown,
        "[m/n]: only m of n seeds reached it.": any("[" in cell for cell in shown),
        _NEEDS_SUMS: bool(summing),
        _OUTSIDE_THEORY: any("!" in cell for cell in shown),
    }
    seeds = counted(len({setting["seed"] for setting in sweep.settings}), "seed")
    caption = [
        f"Rounds to get within {sweep.accuracy:g} of the optimum: the median over {seeds}, with "
        "the quartiles in brackets where they differ.",
        *(text for text, applies in key.items() if applies),
        tuning_effort(sweep),
    ]
    return TextTable(" ".join(caption).strip(), ["method", *problems], rows)


def markdown(table: TextTable) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", " ".join(cell.split()))

    lines = [f"| {' | '.join(map(escaped, table.header))} |", "|---" * len(table.header) + "|"]
    for k, row in enumerate(table.rows):
        if k in table.groups:
            lines.append(f"| **{escaped(table.groups[k])}** " + "| " * (len(row) - 1) + "|")
        lines.append(f"| {' | '.join(map(escaped, row))} |")
    return "\n".join([*lines, "", escaped(table.caption), ""])
