"""The facts of a summary: what was fitted to which rows, how well, and at what cost.

A run folder of an earlier release lacks some keys of `result.summary`, and then gets fewer facts.
"""

import json

from rayopt.errors import listing, redacted, rounded_up
from rayopt.results.files import Json
from rayopt.results.result import Result
from rayopt.results.summary.text import (
    MOST_CLASSES,
    Fact,
    counted,
    number,
    p_value,
    size,
)

_MOST_REFERENCES = 20  # levels that are named; they take some five lines
# By the kind of model, for one that does not record its title, as those of 0.2.0 do not.
_TITLES = {
    "lstsq": "Least squares",
    "svm": "SVM",
    "logistic": "Logistic regression",
    "poisson": "Poisson regression",
}
_UNITS = {"data": "in the data's units", "standard": "in standardised units"}
_KEYWORDS = {
    "integrator.name": "integrator",
    "integrator.step": "step",
    "run.cost_scale": "cost_scale",
    "run.whiten": "whiten",
    "trigger.name": "trigger",
    "run.live": "live",
}


def succeeded(result: Result) -> bool:
    return result.status in ("converged", "reached_time")


def title(result: Result) -> str:
    summary, model = result.summary, result.model
    if summary.get("title"):
        return summary["title"]
    if model is None:
        return "Power and gas dispatch" if "prices" in summary else "Minimising a sum of costs"
    kind: str = model["kind"]
    name: str = model.get("title") or _TITLES.get(kind, kind)
    return f"{name} for {model['target']}" if model["target"] else name


def value_facts(result: Result) -> list[Fact]:
    """Give the objective's value, and for a dispatch the prices."""
    summary = result.summary
    facts = []
    if "prices" in summary:
        prices = (f"{name} {number(price)}" for name, price in summary["prices"].items())
        facts.append(("Prices", ", ".join(prices)))
    if "cost" in summary:
        facts.append(("Total cost", number(summary["cost"], 10)))
    else:
        objective = number(result.value, 10)
        if "gap" in summary:
            gap = summary["gap"]
            objective += f", duality gap {rounded_up(gap) if gap else number(gap)}"
        facts.append(("Objective", objective))
    if (values := result.agent_values) is not None:
        reach = f"from {number(values.min(), 9)} to {number(values.max(), 9)}"
        facts.append(("At the agents", f"optimal value {reach}"))
    return facts


def _method(result: Result) -> str:
    details, words = result.details, [result.method]
    if "integrator" in details:
        words.append("{integrator} with step {step:.3g}, to t = {time:.6g}".format_map(details))
    if "trigger" in details:
        words.append(f"{details['trigger']['name']} trigger")
    return ", ".join(words)


def _settings(result: Result) -> list[Fact]:
    """Give the settings that a flow chose, in each form in which they can be typed in."""
    keys = result.details.get("settings")
    if not keys:
        return []
    if "trigger" in result.details:
        keys = keys | {"trigger.name": result.details["trigger"]["name"]}
    if "live" in result.details:
        keys = keys | {"run.live": True}
    gains = {key.removeprefix("method."): v for key, v in keys.items() if key.startswith("method.")}
    keywords = {"method": gains.pop("name"), "gains": gains}
    keywords |= {word: keys[key] for key, word in _KEYWORDS.items() if key in keys}
    if result.model is None and keys["run.standardize"]:
        keywords["standardize"] = True
    listed = ",".join(f"{name}={value}" for name, value in gains.items())
    flags = (
        f"--{word.replace('_', '-')}" + ("" if value is True else f" {value}")
        for word, value in (keywords | {"gains": listed}).items()
    )
    return _nonempty(
        {
            "As flags": " ".join(flags) if result.model and keys["run.standardize"] else None,
            "In Python": ", ".join(f"{word}={value!r}" for word, value in keywords.items()),
            "As keys": ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()),
        }
    )


def _place(result: Result) -> str:
    if result.details.get("in_process"):
        return "in this process, which is quicker than starting Ray; --actors K asks for actors"
    return f"on {counted(result.actors, 'actor')}" if result.actors else "inline"


def _traffic(result: Result) -> str:
    text = f"{counted(result.messages, 'message')}, {size(result.bytes)}"
    if not result.graphs:
        return text
    text += f" between neighbours; {size(result.driver_bytes)} of sums"
    if result.neighbour_only and result.driver_bytes:
        text += ", for set-up and watching only"
    if result.all_reduces:
        text += f"; the iterates needed {counted(result.all_reduces, 'all-reduce')}"
    return text


def _live(live: Json | None) -> str:
    if not live:
        return ""
    return (
        f"{number(live['speed'], 3)} of flow time a second; {size(live['bytes_sent'])} really sent "
        f"between actors, the slowest message in {number(1000 * live['longest_delay'], 3)} ms"
    )


def run_facts(result: Result) -> list[Fact]:
    """Say how the answer was found, and at what cost."""
    return [
        ("Method", _method(result)),
        *_settings(result),
        ("Agents", f"{result.agents:,} {_place(result)}"),
        ("Rounds", f"{result.rounds:,}"),
        ("Traffic", _traffic(result)),
        *_nonempty({"Live": _live(result.details.get("live"))}),
        ("Shared", result.shared),
        ("Seconds", ", ".join(f"{phase} {taken:.2f}" for phase, taken in result.seconds.items())),
    ]


def degrees_of_freedom(summary: Json, model: Json) -> int | None:
    """The degrees of freedom of the coefficients' t tests, or None where the tests are normal."""
    if "df_tests" in summary:
        return summary["df_tests"]
    if model["kind"] != "lstsq":
        return None
    clusters = summary.get("metrics", {}).get("clusters")
    return min(clusters) - 1 if clusters else summary["df_residual"]


def has_intercept(summary: Json) -> bool:
    """Whether the model has an intercept, or absorbed effects that include one."""
    return summary.get("fit_intercept", True) or "absorbed" in summary


def has_lasso(summary: Json) -> bool:
    given = (summary.get("penalty") or {}).get("lasso")
    return bool(given) or (summary.get("cv") or {}).get("penalty") == "lasso"


def kept_columns(model: Json) -> list[int]:
    """Return the columns whose coefficient is not zero, for any class."""
    return [k for k, values in enumerate(zip(*model["coef"], strict=True)) if any(values)]


def scores(figures: Json) -> str:
    """Put the accuracy or the R² of some rows in words, with the figures that go beside it."""
    if "accuracy" not in figures:
        return f"R² {number(figures['r2'], 6)}, RMSE {number(figures['rmse'], 6)}"
    text = f"accuracy {figures['accuracy']:.2%}"
    metrics = figures.get("metrics", {})
    if "majority_rate" in metrics:
        text += f" (majority class {metrics['majority_rate']:.2%})"
    if "auc" in metrics:
        for name in ("precision", "recall", "AUC"):
            text += f", {name} {number(metrics[name.lower()], 3)}"
    return text


def _data(summary: Json) -> str:
    if folder := summary.get("folder"):
        return f"{counted(summary['files'], 'file')} in {redacted(folder)}"
    names = summary.get("data") or []
    text = ", ".join(redacted(name) for name in names)
    unnamed = (summary.get("files") or 0) - len(names)
    if names and unnamed > 0:
        text += f" and {counted(unnamed, 'more file')}"
    return text


def _rows(summary: Json) -> str:
    parts = [f"{summary['rows']:,} used"]
    if left_out := summary.get("rows_left_out"):
        gaps = listing(f"{name} ({count:,})" for name, count in summary.get("missing", {}).items())
        parts.append(f"{left_out:,} left out" + (f" for gaps in {gaps}" if gaps else ""))
    if singletons := summary.get("singletons"):
        parts.append(f"{counted(singletons, 'singleton')} left out")
    if weightless := summary.get("rows_of_no_weight"):
        parts.append(f"{weightless:,} of no weight")
    if len(parts) == 1 and "rows_left_out" in summary:
        return f"{parts[0]}, none left out"
    return "; ".join(parts)


def _columns(summary: Json, model: Json) -> str:
    text = f"{summary['kernel']['columns'] if 'kernel' in summary else len(model['columns']):,}"
    if has_lasso(summary):
        text = f"the lasso kept {len(kept_columns(model)):,} of {text}"
    return text if has_intercept(summary) else f"{text}, and no intercept"


def _kernel(kernel: Json | None) -> str:
    if not kernel:
        return ""
    settings = (f"{k} {number(kernel[k], 6)}" for k in ("degree", "gamma", "coef0") if k in kernel)
    units = "standardised columns" if kernel["standardised"] else "the columns as they are"
    return ", ".join([kernel["name"], *settings, f"on {units}"])


def _classes(classes: list[object]) -> str:
    if len(classes) == 2:
        return "{} (negative), {} (positive)".format(*classes)
    return f"{len(classes):,} in all: {listing(classes, MOST_CLASSES)}" if classes else ""


def _penalty(summary: Json) -> str:
    penalty = summary.get("penalty") or {}
    terms = [
        f"{name} {number(penalty[name], 6)}"
        for name in ("lasso", "ridge", "C")
        if penalty.get(name)
    ]
    if "kernel" in summary:  # which is penalised in its own norm
        return " and ".join(terms)
    return f"{' and '.join(terms)}, {_UNITS[penalty['units']]}" if terms else ""


def _chosen(cv: Json | None) -> str:
    if not cv:
        return ""
    best = f"{cv['measure']} {number(min(cv['scores']), 5)} over {cv['folds']} folds"
    return f"{cv['penalty']} {number(cv['chosen'], 6)} by cross-validation, with {best}"


def _nonempty(facts: dict[str, str | None]) -> list[Fact]:
    return [(label, text) for label, text in facts.items() if text]


def problem_facts(summary: Json, model: Json) -> list[Fact]:
    """Say what was fitted, and to which data."""
    encoding = model["encoding"] or {}
    formula = summary.get("formula")
    absorbed = summary.get("absorbed", {})
    parameters = model.get("parameters") or {}
    return _nonempty(
        {
            "Formula": formula,
            "Target": None if formula else model["target"],
            "Classes": _classes(summary.get("classes") or []),
            "Data": _data(summary),
            "Rows": _rows(summary),
            "Weights": (encoding.get("weight") or {}).get("name"),
            "Offset": (encoding.get("offset") or {}).get("name"),
            "Columns": _columns(summary, model),
            "Kernel": _kernel(summary.get("kernel")),
            "Absorbed": ", ".join(f"{k} ({counted(n, 'level')})" for k, n in absorbed.items()),
            "Loss": listing(f"{name} {value}" for name, value in parameters.items()),
            "Penalty": _penalty(summary),
            "Chosen": _chosen(summary.get("cv")),
        }
    )


def _references(model: Json) -> str:
    """Name the levels that have no column, and against which the others are measured."""
    columns = set(model["columns"])
    factors = {factor for name in columns if ":" in name for factor in name.split(":")}
    references = []
    for feature in (model["encoding"] or {}).get("features", []):
        levels = [f"{feature['name']}={level}" for level in feature["levels"]]
        if not levels or levels[0] in columns:
            continue
        only_in_products = levels[0] in factors and columns.isdisjoint(levels)
        if not only_in_products:
            references.append(levels[0])
    return listing(dict.fromkeys(references), _MOST_REFERENCES)


def _errors(summary: Json) -> str:
    if "no_errors" in summary:
        return f"none: {summary['no_errors']}"
    if not summary.get("standard_errors"):
        return ""
    counts = " and ".join(f"{n:,}" for n in summary.get("metrics", {}).get("clusters", ()))
    return summary["errors"] + (f" ({counts} clusters)" if counts else "")


def _tests(summary: Json, model: Json) -> str:
    if not summary.get("standard_errors"):
        return ""
    freedom = degrees_of_freedom(summary, model)
    residual = summary["df_residual"]
    if freedom is None:
        return f"z, from the normal distribution; {counted(residual, 'residual degree')} of freedom"
    clusters = summary.get("metrics", {}).get("clusters")
    if not clusters:
        return f"t with {counted(freedom, 'residual degree')} of freedom"
    return (
        f"t with {counted(freedom, 'degree')} of freedom ({min(clusters):,} clusters − 1), "
        f"not the residual {residual:,}"
    )


def coefficient_facts(summary: Json, model: Json) -> list[Fact]:
    """Say how to read the table of coefficients."""
    return _nonempty(
        {
            "Reference": None if "kernel" in summary else _references(model),
            "Errors": _errors(summary),
            "Tests": _tests(summary, model),
        }
    )


def fit_facts(summary: Json) -> list[Fact]:
    """Say how well the model fits the training rows, and any test rows."""
    metrics = summary.get("metrics", {})
    centred = "centred " if "r2" in summary and not has_intercept(summary) else ""
    within = f"; within R² {number(metrics['within_r2'], 6)}" if "within_r2" in metrics else ""
    facts = [("Fit", centred + scores(summary) + within)]
    if "dispersion" in metrics:
        facts.append(("Dispersion", number(metrics["dispersion"], 6)))
    if "adjusted_r2" in metrics:
        facts.append(("Adjusted", f"{centred}R² {number(metrics['adjusted_r2'], 6)}"))
    if centred and "uncentred_r2" in metrics:
        partner = ", which goes with F" if "f" in metrics else ""
        facts.append(("Uncentred", f"R² {number(metrics['uncentred_r2'], 6)}{partner}"))
    if "f" in metrics:
        freedom = "{:,} and {:,} degrees of freedom".format(*metrics["f_df"])
        p = p_value(metrics["f_p_value"])
        facts.append(("F", f"{number(metrics['f'], 5)} on {freedom}, p {p}"))
    if test := summary.get("test"):
        rows = counted(test["rows_scored"], "row")
        facts.append(("Test data", f"{rows}: {centred}{scores(test)}"))
    return facts
