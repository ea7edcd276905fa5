"""A run's summary as labelled text, for the terminal and the page alike."""

import html
import math
from typing import Any, NamedTuple

from rayopt.losses import kinds
from rayopt.result import Result

MOST_ROWS = 60


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]


def number(value: Any, digits: int = 7) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def size(count: float) -> str:
    power = min(int(math.log10(max(count, 1)) // 3), 4)
    return f"{count / 1000**power:.{3 if power else 4}g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def succeeded(result: Result) -> bool:
    return result.status in ("converged", "reached_time")


def title(result: Result) -> str:
    summary, model = result.summary, result.model
    if "title" in summary or model is None:
        return summary.get("title") or (
            "Power and gas dispatch" if "prices" in summary else "Minimising a sum of costs"
        )
    name = kinds()[model["kind"]].title if model["kind"] in kinds() else model["kind"]
    return f"{name} for {model['target']}" if model["target"] else name


def scores(figures: dict[str, Any]) -> str:
    if "accuracy" in figures:
        return f"accuracy {figures['accuracy']:.2%}"
    return f"R² {number(figures['r2'], 6)}, RMSE {number(figures['rmse'], 6)}"


def _method(result: Result) -> str:
    details, words = result.details, [result.method]
    if "integrator" in details:
        words.append(
            f"{details['integrator']} with step {details['step']:.3g}, to t = {details['time']:.6g}"
        )
    if "trigger" in details:
        words.append(f"{details['trigger']['name']} trigger")
    return ", ".join(words)


def facts(result: Result) -> list[tuple[str, str]]:
    summary, seconds = result.summary, result.seconds
    where = f"on {counted(result.actors, 'actor')}" if result.actors else "inline"
    if result.details.get("in_process"):
        where = "in this process, which is quicker than starting Ray; --actors K asks for actors"
    rows = [("Method", _method(result)), ("Agents", f"{result.agents:,} {where}")]
    if result.model is not None:
        rows.append(
            (
                "Data",
                f"{counted(summary['rows'], 'row')}, "
                f"{counted(len(result.model['columns']), 'column')}",
            )
        )
        rows.append(
            (
                "Fit",
                scores(summary)
                + (f", duality gap {number(summary['gap'], 2)}" if "gap" in summary else ""),
            )
        )
        if len(summary.get("classes", ())) == 2:
            rows.append(("Classes", "{} (negative), {} (positive)".format(*summary["classes"])))
    if "test" in summary:
        rows.append(
            (
                "Test",
                f"{scores(summary['test'])} on {counted(summary['test']['rows_scored'], 'row')}",
            )
        )
    if "prices" in summary:
        rows.append(
            ("Prices", ", ".join(f"{name} {number(p)}" for name, p in summary["prices"].items()))
        )
    rows.append(
        ("Total cost", number(summary["cost"], 10))
        if "cost" in summary
        else ("Objective", number(result.value, 10))
    )
    if (values := result.agent_values) is not None:
        rows.append(
            (
                "At the agents",
                f"optimal value from {number(values.min(), 9)} to {number(values.max(), 9)}",
            )
        )
    traffic = f"{counted(result.messages, 'message')}, {size(result.bytes)}"
    beside = f" between neighbours; {size(result.driver_bytes)} of sums" if result.graphs else ""
    return [
        *rows,
        ("Rounds", f"{result.rounds:,}"),
        ("Traffic", traffic + beside),
        ("Shared", result.shared),
        (
            "Seconds",
            ", ".join(f"{phase} {taken:.2f}" for phase, taken in seconds.items()),
        ),
    ]


def answer(result: Result) -> Table:
    """The coefficients, the units' outputs, or x; only the largest where there are very many."""
    model = result.model
    if "units" in result.summary:
        rows = [
            [unit["name"], unit["kind"], number(unit["output"])] for unit in result.summary["units"]
        ]
        return Table(_cut("units", len(rows)), ["unit", "kind", "output"], rows[:MOST_ROWS])
    if model is None:
        rows = [[f"x{k + 1}", number(value, 9)] for k, value in enumerate(result.x[:MOST_ROWS])]
        return Table(_cut("unknowns", len(result.x)), ["unknown", "value"], rows)
    columns = list(zip(model["columns"], *model["coef"][:8], strict=True))
    caption = ""
    if len(columns) > MOST_ROWS:
        caption = f"The 30 largest of {len(columns):,} coefficients; --json and --out give all."
        columns = sorted(columns, key=lambda row: -max(abs(value or 0) for value in row[1:]))[:30]
    rows = [
        [name, *map(number, values)]
        for name, *values in [*columns, ("(intercept)", *model["intercept"][:8])]
    ]
    many = len(model["coef"]) > 1
    labels = model["classes"] or [f"y{k}" for k in range(len(model["coef"]))]
    header = [str(label) for label in labels[: len(rows[0]) - 1]] if many else ["coefficient"]
    return Table(caption or _cut("classes", len(model["coef"]), 8), ["column", *header], rows)


def _cut(noun: str, count: int, most: int = MOST_ROWS) -> str:
    return (
        f"The first {most} of {count:,} {noun}; --json and --out give all." if count > most else ""
    )


class Summary:
    """A run's summary, as text for a terminal and as HTML for a notebook."""

    def __init__(self, result: Result) -> None:
        self.title = title(result)
        self.verdict = result.message
        self.table = answer(result)
        self.facts = facts(result)

    def __repr__(self) -> str:
        rows = [self.table.header, *self.table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        margin = max(len(label) for label, _ in self.facts)
        facts = [f"{label:{margin}}  {text}" for label, text in self.facts]
        caption = [self.table.caption] if self.table.caption else []
        return "\n".join([self.title, self.verdict, "", *table, *caption, "", *facts])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Any) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        table = row("th", self.table.header) + "".join(row("td", r) for r in self.table.rows)
        facts = "".join(row("td", fact) for fact in self.facts)
        return (
            f"<p><b>{html.escape(self.title)}</b><br>{html.escape(self.verdict)}</p>"
            f"<table>{table}</table><p>{html.escape(self.table.caption)}</p><table>{facts}</table>"
        )
