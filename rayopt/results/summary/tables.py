"""The tables of a summary: the answer (coefficients, outputs or x), and confusion matrices."""

import re

import numpy as np

from rayopt.results.files import Json
from rayopt.results.result import Result
from rayopt.results.summary.facts import (
    degrees_of_freedom,
    has_intercept,
    has_lasso,
    kept_columns,
)
from rayopt.results.summary.text import (
    MOST_CLASSES,
    NOT_ESTIMABLE,
    TextTable,
    counted,
    missing,
    number,
    p_value,
)

_MOST_ROWS = 60  # about a screenful
_LARGEST = 30  # coefficients that are shown of a model with more columns than that
_LONG_STATISTIC = 1e5  # from here on, a t is shorter with an exponent than with two decimals
_TEST_KEYS = "standard_errors", "p_values", "confidence_intervals"
_ELSEWHERE = "--json and the run folder have all."
_MOST_MISTAKES = 10  # listed in place of a matrix that is too large to read


def answer(result: Result) -> TextTable:
    """Tabulate the coefficients, the units' outputs, or x; only some where there are very many."""
    if "units" in result.summary:
        units = result.summary["units"]
        rows = [[unit["name"], unit["kind"], number(unit["output"])] for unit in units[:_MOST_ROWS]]
        return TextTable(
            _cut_short("units", len(units)), ["unit", "kind", "output"], _aligned(rows)
        )
    if result.model is None:
        rows = [[f"x{k + 1}", number(value, 9)] for k, value in enumerate(result.x[:_MOST_ROWS])]
        return TextTable(
            _cut_short("unknowns", len(result.x)), ["unknown", "value"], _aligned(rows)
        )
    if "kernel" in result.summary:
        return TextTable(_about_landmarks(result.summary, result.model), [], [])
    return _coefficients(result, result.model)


def _about_landmarks(summary: Json, model: Json) -> str:
    """Say why a kernel model has no table, and what its verdict is about."""
    landmarks = counted(summary["kernel"]["landmarks"], "landmark")
    measure = "duality gap" if "gap" in summary else "accuracy"
    pairs = "Each pair of classes has a vote. " if model.get("pairs") else ""
    return (
        f"{pairs}The model is a sum over {landmarks}, and has no coefficient for a column. "
        f"The solver's {measure} certifies the problem on those landmarks, not the exact kernel's. "
        "More --landmarks come nearer to that, as far as the rows allow."
    )


def ranked(model: Json) -> list[int]:
    """Order the columns by the size of their effect: in standardised units, if those are known."""
    deviations = model.get("deviations") or [1.0] * len(model["columns"])
    sizes = [
        (deviation or 0) * max(abs(value or 0) for value in values)
        for deviation, *values in zip(deviations, *model["coef"], strict=True)
    ]
    return sorted(range(len(sizes)), key=lambda k: -sizes[k])


def _cut_short(noun: str, count: int, most: int = _MOST_ROWS) -> str:
    """The caption of a table that shows only the first `most`; empty if it shows all."""
    return f"The first {most} of {count:,} {noun}; {_ELSEWHERE}" if count > most else ""


def _decimals(cell: str) -> int | None:
    """Count the characters after a number's whole part. Returns None for words."""
    found = re.fullmatch(r"[-<]?\d+(.*)", cell)
    return len(found[1]) if found else None


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    """Pad the numbers on the right, so that each column's decimal points line up."""
    if not rows:
        return []
    names, *columns = zip(*rows, strict=True)
    padded = []
    for column in columns:
        tails = [_decimals(cell) for cell in column]
        longest = max(tail or 0 for tail in tails)
        padded.append(
            [
                cell if tail is None else cell + " " * (longest - tail)
                for cell, tail in zip(column, tails, strict=True)
            ]
        )
    return [list(row) for row in zip(names, *padded, strict=True)]


def _shown_columns(model: Json, summary: Json) -> tuple[list[int], str]:
    """Choose the columns that get a row, and say so if those are not all."""
    count = len(model["columns"])
    if count <= _MOST_ROWS:
        return list(range(count)), ""
    if has_lasso(summary) and len(kept := kept_columns(model)) <= _MOST_ROWS:
        return kept, f"Not shown: {counted(count - len(kept), 'column')} that the lasso dropped."
    units = ", by coefficient × deviation" if model.get("deviations") else ""
    caption = f"The {_LARGEST} largest effects of {count:,} columns{units}; {_ELSEWHERE}"
    return ranked(model)[:_LARGEST], caption


def _tested_row(name: str, value: float, tests: Json) -> list[str]:
    """Give a coefficient's name, value, standard error, statistic, p-value and interval."""
    untested = ["", "", "", ""]
    if name not in tests["standard_errors"]:
        return [name, number(value), "", *untested]
    error = tests["standard_errors"][name]
    if missing(error) or missing(value):
        return [name, number(value), NOT_ESTIMABLE, *untested]
    if not error:
        return [name, number(value), "0", *untested]
    statistic = value / error
    return [
        name,
        number(value),
        number(error, 4),
        f"{statistic:.2f}" if abs(statistic) < _LONG_STATISTIC else f"{statistic:.0e}",
        p_value(tests["p_values"][name]),
        *(number(end, 4) for end in tests["confidence_intervals"][name]),
    ]


def _tested_rows(
    values: list[tuple[str, list[float]]], summary: Json, model: Json
) -> tuple[list[list[str]], dict[int, str]]:
    """Return the rows and their headings. Of many classes, each but the first has a group."""
    if len(model["coef"]) == 1:
        return [_tested_row(name, value, summary) for name, (value,) in values], {}
    rows: list[list[str]] = []
    groups = {}
    for k, label in enumerate(list(summary["p_values"])[: MOST_CLASSES - 1], 1):
        tests = {key: summary[key][label] for key in _TEST_KEYS}
        groups[len(rows)] = f"Class {label} against {model['classes'][0]}"
        rows += [_tested_row(name, by_class[k], tests) for name, by_class in values]
    return rows, groups


def _coefficients(result: Result, model: Json) -> TextTable:
    summary = result.summary
    models = model["coef"][:MOST_CLASSES]
    shown, selection = _shown_columns(model, summary)
    values = [(model["columns"][k], [weights[k] for weights in models]) for k in shown]
    if has_intercept(summary):
        values.append(("(intercept)", model["intercept"][:MOST_CLASSES]))
    remarks = [selection, _cut_short("classes", len(model["coef"]), MOST_CLASSES)]
    if summary.get("standard_errors"):
        statistic = "z" if degrees_of_freedom(summary, model) is None else "t"
        header = ["coefficient", "std err", statistic, "p", "95% from", "to"]
        rows, groups = _tested_rows(values, summary, model)
    else:
        labels = model["classes"] or [f"y{k}" for k in range(len(models))]
        header = list(map(str, labels[: len(models)])) if len(models) > 1 else ["coefficient"]
        rows = [[name, *map(number, by_class)] for name, by_class in values]
        groups = {}
    if model["kind"] == "svm" and len(models) > 1:
        remarks.insert(0, "Each class is set against the rest.")
    if result.status == "diverged":
        remarks.insert(0, "A value with no standard error is only where the solver stopped.")
    caption = " ".join(filter(None, remarks))
    return TextTable(caption, ["column", *header], _aligned(rows), groups=groups)


def confusion_matrices(summary: Json) -> dict[str, list[list[int]]]:
    """The confusion matrices that a run has, under "training" and "test"."""
    figures = {
        "training": summary.get("metrics", {}),
        "test": summary.get("test", {}).get("metrics", {}),
    }
    return {rows: found["confusion"] for rows, found in figures.items() if "confusion" in found}


def _matrix(rows: str, counts: list[list[int]], labels: list[str]) -> TextTable:
    cells = [
        [label, *(f"{count:,}" for count in row)] for label, row in zip(labels, counts, strict=True)
    ]
    header = ["actual \\ predicted", *labels]
    return TextTable("", header, cells, f"Confusion on the {rows} rows", diagonal=True)


def _mistakes(rows: str, counts: list[list[int]], labels: list[str]) -> TextTable:
    wrong = np.array(counts)
    np.fill_diagonal(wrong, 0)
    if not wrong.any():
        return TextTable(f"No class is taken for another on the {rows} rows.", [], [])
    commonest = np.argsort(-wrong, axis=None, kind="stable")[:_MOST_MISTAKES]
    cells = [
        [f"{labels[actual]} → {labels[predicted]}", f"{wrong[actual, predicted]:,}"]
        for actual, predicted in zip(*np.unravel_index(commonest, wrong.shape), strict=True)
        if wrong[actual, predicted]
    ]
    caption = "--json and the run folder have the whole matrix."
    title = f"The commonest mistakes on the {rows} rows"
    return TextTable(caption, ["actual → predicted", "rows"], cells, title)


def confusion_tables(summary: Json, most_classes: int) -> list[TextTable]:
    """Tabulate each matrix; or past `most_classes`, its commonest mistakes."""
    labels = [str(label) for label in summary.get("classes") or ()]
    tabulate = _matrix if len(labels) <= most_classes else _mistakes
    return [tabulate(rows, counts, labels) for rows, counts in confusion_matrices(summary).items()]
