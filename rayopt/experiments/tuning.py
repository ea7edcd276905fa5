"""What a sweep tunes for each of its rows, and where the search for it starts."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from rayopt.baselines import Baseline
from rayopt.errors import InputError, suggestion
from rayopt.experiments.build import build_options
from rayopt.experiments.plugins import Toml
from rayopt.experiments.schema import Workload
from rayopt.experiments.search import Run, Search, holding, retreats, rounded, step_among
from rayopt.flows import Flow
from rayopt.methods.choice import canonical, resolve
from rayopt.methods.integrating.integrators import INTEGRATORS
from rayopt.methods.options import AUTO

Changed = Callable[[Toml], Workload]  # makes a row's workload, with some values replaced

_SCALE, _INTEGRATOR, _STEP = "run.cost_scale", "integrator.name", "integrator.step"
_TABLES = ("method", "flow", "integrator", "trigger", "run")  # in which a key may be tuned
_POSING = ("data", "costs", "network", "links", "dispatch", "cluster", "seed")
_SET_UP = 150  # rounds, within which a method has chosen what it chooses
_SAMPLE = 0.5  # stands in for a number to be searched for, to see if the method takes its key


@dataclass(frozen=True)
class Tuned:
    """The dotted keys that are tuned for one row."""

    searched: tuple[str, ...] = ()
    listed: dict[str, list[Any]] = field(default_factory=dict)  # every combination is tried
    whole: bool = False  # whether they are all that the row leaves open, as by `tune = true`


@dataclass(frozen=True)
class Wish:
    """One entry of a sweep's `tune` table."""

    written: str
    method: str | None  # the one that it is for, or None for all that take the key
    key: str
    values: list[Any] | None  # None to search


def _leaves(table: Toml, prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _wish(written: str, values: object) -> Wish:
    parts = written.split(".")
    method = None if parts[0] in (*_TABLES, *_POSING) else canonical(parts.pop(0))
    if method and len(parts) == 1 and parts != ["integrator"]:
        parts.insert(0, "method")
    if parts == ["integrator"]:
        parts.append("name")
    if len(parts) < 2 or not (values == AUTO or (isinstance(values, list) and values)):
        raise InputError(
            f'tune.{written}: give a key and its values, as nids.step = [0.1, 0.2], or = "auto".'
        )
    key = ".".join(["method" if parts[0] == "flow" else parts[0], *parts[1:]])
    if not (key.startswith(("method.", "trigger.")) or key in (_SCALE, _INTEGRATOR, _STEP)):
        raise InputError(
            f"tune.{written}: only keys of method, integrator and trigger, and {_SCALE}, can be "
            "tuned. Put any other in the grid."
        )
    if key in ("method.name", "trigger.name"):
        raise InputError(f"tune.{written}: to compare these, put them in the grid.")
    if key == _INTEGRATOR and values == AUTO:
        values = list(INTEGRATORS)
    return Wish(written, method, key, values if isinstance(values, list) else None)


def wishes_in(tune: Toml) -> list[Wish]:
    """Read a `tune` table, whose keys may be nested or dotted, with or without a method first."""
    return [_wish(written, values) for written, values in _leaves(tune)]


def _method(workload: Workload) -> Flow | Baseline | str:
    return resolve(build_options(workload).method, True)


def _require_key(wish: Wish, changed: Changed) -> None:
    """Refuse a key that this row's method does not take."""
    workload = changed({})
    method = _method(workload)
    takers = {_INTEGRATOR: Flow, _STEP: Flow | Baseline, _SCALE: Flow | Baseline}
    if not isinstance(method, takers.get(wish.key, object)):
        raise InputError(f"{workload.method.name} does not take {wish.key}.")
    if wish.key.startswith("trigger.") and build_options(workload).trigger is None:
        raise InputError(f"{workload.method.name} runs with no trigger here.")
    for value in wish.values or ():
        if wish.key == _INTEGRATOR and str(value) not in INTEGRATORS:
            hint = suggestion(str(value), INTEGRATORS)
            raise InputError(f'there is no integrator "{value}". {hint}')
    build_options(changed({wish.key: wish.values[0] if wish.values else _sample(method, wish.key)}))


def _sample(method: object, key: str) -> float:
    own = _numbers(method).get(key)
    return own if isinstance(own, int) else _SAMPLE


def as_wished(wishes: Sequence[Wish], rows: Sequence[Changed]) -> list[Tuned | None]:
    """Return what the wishes tune for each row. A wish that fits no row is refused."""
    names = [canonical(changed({}).method.name) for changed in rows]
    granted: list[dict[str, list[Any] | None]] = [{} for _ in rows]
    for wish in sorted(wishes, key=lambda wish: wish.method is not None):  # its own come last
        fault = f"the sweep has no such method. {suggestion(wish.method or '', set(names))}"
        fits = False
        for name, changed, keys in zip(names, rows, granted, strict=True):
            if wish.method in (None, name):
                try:
                    _require_key(wish, changed)
                except InputError as error:
                    fault = str(error)
                else:
                    keys[wish.key], fits = wish.values, True
        if not fits:
            raise InputError(f"tune.{wish.written}: {fault}")
    return [
        Tuned(
            tuple(key for key, values in keys.items() if values is None),
            {key: values for key, values in keys.items() if values is not None},
        )
        if keys
        else None
        for keys in granted
    ]


def _numbers(method: Any) -> dict[str, float]:
    """A method's numeric fields by dotted key. One that is declared whole is an int."""
    numbers: dict[str, float] = {}
    for each in fields(method) if is_dataclass(method) else ():
        value = getattr(method, each.name)
        if each.init and type(value) in (int, float):
            numbers[f"method.{each.name}"] = value if each.type in (int, "int") else float(value)
    return numbers


def _given(workload: Workload) -> set[str]:
    """The keys that a row sets itself, and that tuning therefore leaves alone."""
    gains = build_options(workload).gains or {}
    keys = {f"method.{name}" for name in [*workload.method.table, *gains]}
    if workload.integrator.name is not None:
        keys.add(_INTEGRATOR)
    if workload.integrator.step is not None:
        keys |= {_STEP, "method.step"}
    if workload.run.cost_scale not in (None, AUTO):
        keys.add(_SCALE)
    return keys


def left_open(workload: Workload) -> Tuned | None:
    """Return what `tune = true` tunes for a row: the numbers that matter, unless it gives them."""
    method = _method(workload)
    if isinstance(method, str):
        return None
    tunes = (method.tunes,) if isinstance(method.tunes, str) else method.tunes
    keys = list(_numbers(method)) if tunes is None else [f"method.{name}" for name in tunes]
    if isinstance(method, Flow):
        keys = [_SCALE, *keys, _STEP]
    given = _given(workload)
    searched = tuple(key for key in keys if key not in given)
    if not searched and (_INTEGRATOR in given or isinstance(method, Baseline)):
        return None
    return Tuned(searched, whole=True)


def _choices(run: Run, settings: Toml) -> Toml | None:
    """Return a run's details, which tell what it chose for itself; None if it is refused."""
    outcome = run(settings, _SET_UP)
    if outcome["row"]["status"] == "max_rounds" and "time" not in outcome["details"]:
        outcome = run(settings, None)  # its set-up is a long one
    return None if outcome["row"]["status"] == "failed" else outcome["details"]


def _starting_values(keys: Sequence[str], method: object, details: Toml) -> Toml:
    """The values that a run has for these keys: chosen by it, or else the method's defaults."""
    chosen, own, values = details.get("settings", {}), _numbers(method), {}
    for key in keys:
        table, _, name = key.partition(".")
        reported = (details.get("trigger", {}) if table == "trigger" else details).get(name)
        if name == "period":
            reported = details.get(name)
        number = rounded(reported) if isinstance(reported, int | float) else None
        values[key] = chosen.get(key) or own.get(key) or number or 1.0
    return values


def _flow_starts(workload: Workload, keys: Sequence[str], run: Run) -> Iterator[Toml]:
    """Yield a start for each integrator that the flow takes, and its own if that is different."""
    method, given, options = _method(workload), _given(workload), build_options(workload)
    plain = _starting_values([key for key in keys if key != _STEP], method, {})
    # Between two messages the integrator only computes, so it has no bearing on the rounds.
    integrators = [workload.integrator.name]
    if not (_INTEGRATOR in given or options.trigger or options.faults):
        integrators = sorted(INTEGRATORS, key=lambda name: name != "implicit")  # likeliest first
    for integrator in integrators:
        named: Toml = {_INTEGRATOR: integrator} if integrator else {}
        modelled = None if _SCALE in given else _choices(run, named | {_SCALE: AUTO})
        if modelled and "settings" in modelled:
            yield modelled["settings"]
        elif details := _choices(run, named | plain):
            yield named | plain | _starting_values([_STEP], method, details)
    if "settings" not in (_choices(run, {}) or {}):
        # As it runs untuned, on the costs as they are and with a step that follows their curvature.
        yield {key: value for key, value in plain.items() if key != _SCALE}


def _starts(tuned: Tuned, workload: Workload, run: Run) -> list[Toml]:
    """Return the settings from the best of which the search goes on."""
    method = _method(workload)
    if tuned.whole and isinstance(method, Flow):
        fixed = _given(workload) | {"method.name", "run.standardize", "run.whiten"}
        starts = _flow_starts(workload, tuned.searched, run)
        return [{key: start[key] for key in start if key not in fixed} for start in starts] or [{}]
    details = _choices(run, {}) or {}
    start = _starting_values(tuned.searched, method, details)
    if "settings" in details:  # a flow that would choose for itself still chooses the rest
        rest = {key: value for key, value in details["settings"].items() if key != "method.name"}
        start = (rest if _SCALE in (*start, *tuned.listed) else {_SCALE: AUTO}) | start
    combinations = itertools.product(*tuned.listed.values())
    return [start | dict(zip(tuned.listed, values, strict=True)) for values in combinations]


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value > 0


def tune(tuned: Tuned, workload: Workload, runs: Sequence[Run]) -> Toml:
    """Find a row's best settings, and return the columns that tell of them.

    `runs` has one for each seed. The search is on the first, and its result must hold on all.
    """
    first, *others = _starts(tuned, workload, runs[0])
    search = Search(runs[0], first)
    for start in others:
        search.offer(start)
    search.refine([key for key in tuned.searched if _is_positive(search.settings.get(key))])
    best = search.settings
    numeric = [key for key in (*tuned.searched, *tuned.listed) if _is_positive(best.get(key))]
    if search.found and numeric:
        step = step_among(numeric)
        listed = list(filter(_is_positive, tuned.listed.get(step, ())))
        best = holding(best, retreats(best, step, listed), runs)
    columns: Toml = {"tuned": None, "tuned_value": None}
    if numeric:
        main = min(numeric, key=lambda key: not key.startswith("method."))
        columns = {"tuned": main.removeprefix("method."), "tuned_value": best[main]}
    if workload.run.standardize is not None:  # so that they repeat the row outside the sweep too
        best = best | {"run.standardize": workload.run.standardize}
    return columns | {"tuned_settings": best, "tuning_runs": search.runs}
