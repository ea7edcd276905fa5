"""A sweep's summary as a table for people, in Markdown and in LaTeX."""

import math
import re
from typing import Any

from rayopt.storage.sweeps import COSTS, MEASURES, Sweep
from rayopt.summary import Table, number, size

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "–": "--",
}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


def _cost(name: str, value: float) -> str:
    if name == "bytes":
        return size(value)
    return f"{value:,.0f}" if value >= 100 or name not in ("seconds", "time") else f"{value:.3g}"


def _spread(name: str, row: dict[str, Any]) -> str:
    if math.isnan(row[name]):
        return "–"
    low, middle, high = (_cost(name, row[name + suffix]) for suffix in ("_q25", "", "_q75"))
    return middle if low == high else f"{middle} ({low}–{high})"


def summary_table(sweep: Sweep) -> Table:
    summary = sweep.summary
    measures = [name for name in MEASURES if name in summary]
    if (
        "lambda2" in measures
        and summary["lambda2"].nunique() < 2
        and "adapted_lambda2" not in measures
    ):
        measures.remove("lambda2")
    rows = [
        [
            *(str(point[axis]) for axis in sweep.axes),
            f"{row['reached']}/{row['trials']}",
            *(_spread(name, row) for name in COSTS),
            *(number(row[name], 3) for name in measures),
        ]
        for (point, _), row in zip(sweep.groups(), summary.to_dict("records"), strict=True)
    ]
    titles = [
        {"error": "last error", "time": "flow time"}.get(n, n.replace("_", " "))
        for n in (*COSTS, *measures)
    ]
    caption = (
        f"The cost of getting within {sweep.accuracy:g} of the optimum: the median, with its "
        "quartiles, of the trials that did."
    )
    return Table(caption, [*sweep.axes, "reached", *titles], rows)


def markdown(table: Table) -> str:
    def line(cells: list[str]) -> str:
        safe = (re.sub(r"([\\`*_\[\]<>|&#$~!])", r"\\\1", " ".join(cell.split())) for cell in cells)
        return f"| {' | '.join(safe)} |\n"

    rule = "|---" * len(table.header) + "|\n"
    return line(table.header) + rule + "".join(map(line, table.rows)) + f"\n{table.caption}\n"


def latex(table: Table) -> str:
    def line(cells: list[str]) -> str:
        safe = ("".join(_LATEX.get(c, c) for c in " ".join(cell.split())) for cell in cells)
        return " & ".join(safe) + " \\\\\n"

    opening = (
        f"% {table.caption}\n\\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}\n\\hline\n"
    )
    return (
        opening
        + line(table.header)
        + "\\hline\n"
        + "".join(map(line, table.rows))
        + "\\hline\n\\end{tabular}\n"
    )
