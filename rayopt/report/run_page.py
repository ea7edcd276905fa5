"""The report of one run."""

import math
import os
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from rayopt.report.model_figures import MOST_TABULATED, model_panels
from rayopt.report.page import SIZE, Section, literal, paint, styled, write_page
from rayopt.report.run_figures import FIGURE_NAMES, run_panels
from rayopt.results.result import Result
from rayopt.results.summary import Summary, TextTable
from rayopt.results.summary.facts import title
from rayopt.results.summary.tables import confusion_tables

_MOST_ACROSS = 8  # columns of seven-digit numbers that fit the page's width
# Every figure that a report may have, so that none of an earlier run's is left in its folder.
_FIGURE_NAMES = [
    *FIGURE_NAMES,
    *("coefficients", "predicted", "residuals", "roc", "calibration", "cv", "shards"),
    *("confusion_training", "confusion_test"),
]


def overview(result: Result) -> Figure:
    """Draw every panel in one pyplot figure, which a notebook or `pyplot.show()` displays."""
    from matplotlib import pyplot

    of_run, of_model = run_panels(result), model_panels(result)
    panels = of_run + of_model if result.graphs else of_model + of_run
    places = max(len(panels), 1)  # a model with no columns may have nothing to draw
    columns, rows = min(places, 2), (places + 1) // 2
    with styled():
        figure = pyplot.figure(figsize=(SIZE[0] * columns, SIZE[1] * rows), layout="constrained")
        figure.suptitle(literal(f"{title(result)}: {result.method}, {result.status}", 110))
        for k, panel in enumerate(panels):
            paint(panel, figure.add_subplot(rows, columns, k + 1))
    return figure


def _in_blocks(table: TextTable) -> list[TextTable]:
    """Cut a table of many classes into blocks of like widths. The last keeps the caption."""
    count = len(table.header) - 1
    across = math.ceil(count / math.ceil(count / _MOST_ACROSS))
    blocks = []
    for start in range(1, count + 1, across):
        header, *rows = (
            [row[0], *row[start : start + across]] for row in [table.header, *table.rows]
        )
        caption = table.caption if start + across > count else ""
        blocks.append(replace(table, caption=caption, header=header, rows=rows))
    return blocks


def _sections(result: Result, summary: Summary) -> list[Section]:
    """Order the page. A model is read for its coefficients, and any other run for its course."""
    if result.model is None:
        return [
            Section("", facts=summary.facts),
            Section("Figures", panels=run_panels(result)),
            Section("Answer", tables=[summary.table]),
        ]
    confusion = confusion_tables(result.summary, MOST_TABULATED)
    if "kernel" in result.summary:
        answer = Section("Landmarks", tables=[summary.table])
    else:
        tables = _in_blocks(summary.table)
        answer = Section("Coefficients", tables=tables, footnotes=summary.about_table)
    return [
        answer,
        Section("Goodness of fit", facts=summary.fit, tables=confusion),
        Section("Figures", panels=model_panels(result)),
        Section("The run", facts=summary.run, panels=run_panels(result)),
    ]


def write_run_report(result: Result, folder: str | os.PathLike[str]) -> Path:
    summary = Summary(result)
    return write_page(
        Path(folder),
        _sections(result, summary),
        _FIGURE_NAMES,
        lead=summary.problem,
        title=summary.title,
        good=summary.succeeded,
        verdict=summary.verdict,
        warnings=result.warnings,
        notes=result.notes,
    )
