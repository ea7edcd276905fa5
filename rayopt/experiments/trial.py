"""One trial of a sweep: a workload, perhaps tuned, against a centrally computed optimum.

Tuning finds the step or gain with which a method takes the fewest rounds on one problem.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.errors import InputError, RayoptError
from rayopt.experiments.build import build_costs, build_options
from rayopt.experiments.plugins import Toml
from rayopt.experiments.run import prepare
from rayopt.experiments.schema import Workload, overridden, validated
from rayopt.methods.choice import resolve
from rayopt.networks import Network
from rayopt.numerics.arrays import Array
from rayopt.results.result import Result
from rayopt.results.sweeps import COSTS
from rayopt.runtime.options import ClusterOptions

Outcome = dict[str, Any]  # a trial as it is saved in JSON: its "row" of the table, and its "curve"
Run = Callable[[float | None, int | None], Outcome]  # given a value to try, and a limit on rounds

_STRIDES = 4.0, 2.0, 2**0.5, 2**0.25  # each search starts from the best of the one before
_MOST_STRIDES = 6  # in one direction, which reaches 4,000 times the default
# An improvement is under this share of the best: of its rounds; of its last error, whose order says
# less; or of a failure. `_rank` gives the index.
_BETTER = 0.99, 0.8, 1.0
_RETREATS = 8  # of the finest stride, down to a quarter of the best value

_CURVE_POINTS = 300  # that are kept of a run's history, which is enough for a plot


@dataclass(frozen=True)
class Tuned:
    """Which key of the method's table is tuned, and over which values."""

    key: str
    values: Sequence[float] | None = None  # None to search


def _rank(outcome: Outcome) -> tuple[int, float]:
    """A run that reaches the accuracy is ranked by its rounds, and any other by its last error."""
    row = outcome["row"]
    if row["reached"] and (row["status"] == "converged" or not outcome["cut_short"]):
        return 0, row["rounds"]
    failed = row["status"] in ("diverged", "failed") or math.isnan(row["error"])
    return (2, math.inf) if failed else (1, row["error"])


def _arrived(outcome: Outcome) -> bool:
    return _rank(outcome)[0] == 0


class _Search:
    """The best value so far, and its outcome."""

    def __init__(self, run: Run, value: float, outcome: Outcome) -> None:
        self._run = run
        self.value = value
        self.outcome = outcome
        self._tried = {f"{value:.3g}"} if value else set()

    @property
    def found(self) -> bool:
        return _arrived(self.outcome)

    def improves(self, value: float) -> bool:
        """Try a value, and keep it if it is better. It gets only as many rounds as the best."""
        if f"{value:.3g}" in self._tried:
            return False
        self._tried.add(f"{value:.3g}")
        outcome = self._run(value, self.outcome["row"]["total_rounds"] if self.found else None)
        kind, best = _rank(self.outcome)
        if _rank(outcome) >= (kind, _BETTER[kind] * best):
            return False
        self.value, self.outcome = value, outcome
        return True

    def climb(self, factor: float) -> bool:
        """Multiply the value by `factor` while that helps, and return whether it did."""
        start = self.value
        for _ in range(_MOST_STRIDES):
            if not self.improves(float(f"{self.value * factor:.3g}")):
                break
        return bool(self.value != start)


def _searched(run: Run, tuned: Tuned, default: float | None) -> _Search:
    if tuned.values:
        search = _Search(run, tuned.values[0], run(tuned.values[0], None))
        for value in tuned.values[1:]:
            search.improves(value)
        return search
    first = run(default, None)
    start = default or first["details"].get(tuned.key) or 1.0
    search = _Search(run, start, first)
    for k in range(1, _MOST_STRIDES):
        if _rank(search.outcome)[0] < 2:
            break
        search.improves(float(f"{start / _STRIDES[0] ** k:.3g}"))
    for stride in _STRIDES:
        if not search.climb(stride):
            search.climb(1 / stride)
        if not search.found and stride <= _STRIDES[1]:
            break  # finer strides would each cost a run of full length
    return search


def _smaller(value: float, tuned: Tuned) -> list[float]:
    if tuned.values:
        return sorted((listed for listed in tuned.values if listed < value), reverse=True)
    return [float(f"{value / _STRIDES[-1] ** k:.3g}") for k in range(1, _RETREATS + 1)]


def _best_of(runs: Sequence[Run], tuned: Tuned, default: float | None) -> tuple[float, Outcome]:
    """The best value, and its outcome on the first of `runs`, which has one for each seed.

    Without a `default`, the method chooses its own, and the first run tells which. The best step
    on one seed lies at the edge of stability, so it is lowered until it holds on the others too.
    """
    first, *others = runs
    search = _searched(first, tuned, default)
    for value in [search.value, *_smaller(search.value, tuned)]:
        outcome = search.outcome if value == search.value else first(value, None)
        if not _arrived(outcome):
            break
        if all(_arrived(run(value, None)) for run in others):
            return value, outcome
    return search.value, search.outcome


@dataclass(frozen=True)
class Trial:
    content: Toml
    base: Path
    accuracy: float
    measure: tuple[str, ...]
    tuned: Tuned | None = None
    value: float | None = None  # the tuned value, once it is known
    leader: int | None = None  # the index of the trial that chooses it
    seeds: tuple[int, ...] = ()  # all those on which that value must work
    on_actors: bool = False

    def workload(self, changes: Toml | None = None) -> Workload:
        content = overridden(self.content, {"cluster": {"address": "inline"}} | (changes or {}))
        return validated(Workload, content, "The sweep's workload")


def central_optimum(trial: Trial) -> Array | float:
    """Solve the trial's problem by newton, and return x*, or for an SVM the optimal value."""
    problem = ("costs", "data", "dispatch", "network", "seed")
    kept = {key: value for key, value in trial.content.items() if key in problem}
    start = {key: value for key, value in trial.content.get("run", {}).items() if key == "x0"}
    workload = Trial(kept | {"run": start}, trial.base, 0.0, ()).workload({"method": "newton"})
    svm = workload.data is not None and workload.data.problem == "svm"
    workload.run.tol = max(trial.accuracy / 1000, 1e-9 if svm else 1e-12)
    prepared = prepare(workload, trial.base)
    result = prepared.program.run(prepared.cluster)
    if not result.converged:
        raise InputError(f"The central optimum could not be computed. {result.message}")
    if svm and len(result.summary["classes"]) > 2:
        raise InputError("A sweep measures one model, so an SVM's target must have two classes.")
    if svm:
        return float(result.value)
    # What rounding leaves of an optimum at zero is no size to measure errors against.
    return result.x * (np.linalg.norm(result.x) > 1e-12 or workload.data is not None)


def _reached(history: dict[str, Array], accuracy: float) -> dict[str, float]:
    """What it cost to get within `accuracy` and stay there."""
    outside = np.flatnonzero(~(history["error"] <= accuracy))
    first = outside[-1] + 1 if len(outside) else 0
    if first == len(history["error"]):
        return dict.fromkeys(COSTS, math.nan)
    columns = history | {"rounds": history["round"]}
    return {name: float(columns[name][first]) if name in columns else math.nan for name in COSTS}


def tunable(trial: Trial) -> str | None:
    """The key of the method's table that a sweep would tune, unless the trial has set it."""
    workload = trial.workload()
    method = resolve(build_options(workload).method, True)
    names = [each.name for each in fields(method)] if is_dataclass(method) else []
    gains = (name for name in names if type(getattr(method, name)) in (int, float))
    key = getattr(method, "tunes", None) or next(gains, None)
    stepped = key == "step" and workload.integrator.step is not None
    return None if key in workload.method.table or stepped else key


def run_trial(trial: Trial, where: ClusterOptions | None = None) -> Outcome:
    """Run inline, or with an actor for each agent on the cluster `where`. Tuning is inline."""
    began, optimum = time.perf_counter(), central_optimum(trial)
    value, outcome = trial.value, None
    if trial.tuned and value is None:
        default = getattr(resolve(build_options(trial.workload()).method, True), trial.tuned.key)
        runs: list[Run] = [partial(_try, trial, optimum), *_on_other_seeds(trial)]
        value, outcome = _best_of(runs, trial.tuned, default)
    if outcome is None or where is not None:
        outcome = _outcome(trial, optimum, value, None, where)
    row = outcome["row"] | {"wall_seconds": time.perf_counter() - began}
    if trial.tuned:
        row |= {"tuned": trial.tuned.key, "tuned_value": value}
    return {"row": row, "curve": outcome["curve"]}


def _on_other_seeds(trial: Trial) -> Iterator[Run]:
    """A run for each further seed. One that cannot run is left out; its trial reports why."""
    for seed in trial.seeds[1:]:
        other = replace(trial, content=trial.content | {"seed": seed})
        with suppress(RayoptError):
            yield partial(_try, other, central_optimum(other))


def failed(message: str) -> Outcome:
    row = {"status": "failed", "reached": False, **dict.fromkeys(COSTS), "message": message}
    return {"row": row, "curve": {}}


def _try(trial: Trial, optimum: Array | float, value: float | None, rounds: int | None) -> Outcome:
    """Run with one value while tuning. A value that the method refuses is a failed run."""
    try:
        return _outcome(trial, optimum, value, rounds, None)
    except RayoptError as error:
        return failed(str(error)) | {"details": {}}


def _outcome(
    trial: Trial,
    optimum: Array | float,
    value: float | None,
    rounds: int | None,
    where: ClusterOptions | None,
) -> Outcome:
    changes: Toml = {"run.tol": trial.accuracy, "run.max_rounds": rounds}
    if trial.tuned:  # the value must not decide, as a given one would, whether to standardise
        changes["run.standardize"] = build_options(trial.workload()).standardize
        changes[f"method.{trial.tuned.key}"] = value
    workload = trial.workload(changes)
    # Staying within the accuracy is what counts, so a flow that swings through it runs on.
    prepared = prepare(workload, trial.base, reference=optimum, tol=trial.accuracy / 10)
    where = where and replace(where, actors=len(prepared.program.names), keep_actors=True)
    result = prepared.program.run(where or prepared.cluster)
    history = _history(result, optimum)
    costs = _reached(history, trial.accuracy)
    row = {"status": result.status, "reached": not math.isnan(costs["rounds"])} | costs
    row |= {"error": float(history["error"][-1]) if len(history["error"]) else math.nan}
    row |= {"total_rounds": result.rounds, "message": "" if result.converged else result.message}
    row |= {"neighbour_only": result.neighbour_only, "actors": result.actors}
    row |= {"is_flow": "integrator" in result.details}
    row |= {"within_theory": result.details.get("within_theory", True)}
    if prepared.network is not None:
        row["lambda2"] = prepared.network.spectrum.second
    row |= _measurements(trial, workload, prepared.network, result)
    picks = np.unique(np.linspace(0, len(history["round"]) - 1, _CURVE_POINTS).round().astype(int))
    drawn = history | {"bytes": history["neighbour_bytes"] + history["sum_bytes"]}
    names = ("round", "messages", "bytes", "gradient_calls", "time", "error")
    curve = {
        name: drawn[name][picks] if len(drawn.get(name, ())) else np.zeros(0) for name in names
    }
    return {"row": row, "curve": curve, "details": result.details, "cut_short": rounds is not None}


def _history(result: Result, optimum: Array | float) -> dict[str, Array]:
    history = dict(result.tables["history"])
    if "error" not in history:  # newton judges itself, and its last point is all that it returns
        if isinstance(optimum, float):
            error = abs(result.value / optimum - 1)
        else:
            error = float(np.linalg.norm(result.x - optimum) / (np.linalg.norm(optimum) or 1.0))
        history["error"] = np.append(history["optimality"][:-1], error)[: len(history["round"])]
    return history | {"neighbour_bytes": history["bytes"] * bool(result.graphs)}


def _measurements(
    trial: Trial, workload: Workload, network: Network | None, result: Result
) -> dict[str, float]:
    if result.weights is None and not trial.measure:
        return {}
    from rayopt import theory

    found = {}
    if result.weights is not None:
        found["adapted_lambda2"] = float(theory.adapted_connectivity(result, 2).lambda2.iloc[-1])
    if "l2_gain" in trial.measure:
        if not workload.costs:
            raise InputError("l2_gain is measured on workloads that list their costs.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            flow = build_options(workload).method
            x0 = None if result.trajectory is None else result.trajectory[0]
            gain = theory.l2_gain(build_costs(workload)[0], network, flow, x0=x0)
        found |= {"l2_gain": gain.measured, "l2_bound": gain.bound}
    return found
