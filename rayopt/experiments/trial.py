"""One trial of a sweep: a workload, perhaps tuned, against a centrally computed optimum."""

import math
import signal
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from rayopt.errors import InputError, RayoptError
from rayopt.experiments.build import build_costs, build_options, standardises
from rayopt.experiments.plugins import Toml
from rayopt.experiments.run import prepare
from rayopt.experiments.schema import Workload, overridden, validated
from rayopt.experiments.search import Outcome, Run
from rayopt.experiments.tuning import Tuned, tune
from rayopt.linear.fit import Launch
from rayopt.networks import Network
from rayopt.numerics.arrays import Array
from rayopt.results.result import Result
from rayopt.results.sweeps import COSTS
from rayopt.runtime.options import ClusterOptions

_CURVE_POINTS = 300  # that are kept of a run's history, which is enough for a plot


@dataclass(frozen=True)
class Trial:
    content: Toml
    base: Path
    accuracy: float
    measure: tuple[str, ...]
    standardize: bool | None = None  # as the sweep has decided for all its rows
    tuned: Tuned | None = None
    chosen: Toml | None = None  # the row's columns on its tuning, once that is done
    leader: int | None = None  # the index of the trial that does it
    seeds: tuple[int, ...] = ()  # all those on which its result must work
    on_actors: bool = False

    def workload(self, changes: Toml | None = None) -> Workload:
        own = {"cluster": {"address": "inline"}, "run.standardize": self.standardize}
        content = overridden(self.content, own | (changes or {}))
        return validated(Workload, content, "The sweep's workload")

    @property
    def is_posed_by_the_sweep(self) -> bool:
        """Whether the sweep standardises its data, though its workload alone would not."""
        if not self.standardize:
            return False
        return not standardises(replace(self, standardize=None).workload())


def _run(prepared: Launch, where: ClusterOptions | None = None) -> Result:
    """Run, and pass on any Ctrl-C or SIGTERM that the run took: it is meant for the sweep."""
    result = prepared.program.run(where or prepared.cluster)
    if result.details.get("signal") == "SIGTERM":
        raise SystemExit(128 + signal.SIGTERM)
    if "signal" in result.details:
        raise KeyboardInterrupt
    return result


def central_optimum(trial: Trial) -> Array | float:
    """Solve the trial's problem by newton, and return x*, or for an SVM the optimal value."""
    problem = ("costs", "data", "dispatch", "network", "seed")
    kept = {key: value for key, value in trial.content.items() if key in problem}
    start = {key: value for key, value in trial.content.get("run", {}).items() if key == "x0"}
    workload = Trial(kept | {"run": start}, trial.base, 0.0, ()).workload({"method": "newton"})
    svm = workload.data is not None and workload.data.problem == "svm"
    workload.run.tol = max(trial.accuracy / 1000, 1e-9 if svm else 1e-12)
    result = _run(prepare(workload, trial.base))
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


def run_trial(trial: Trial, where: ClusterOptions | None = None) -> Outcome:
    """Run inline, or with an actor for each agent on the cluster `where`. Tuning is inline."""
    began, optimum = time.perf_counter(), central_optimum(trial)
    chosen = trial.chosen or {}
    if trial.tuned and not chosen:
        runs: list[Run] = [partial(_try, trial, optimum), *_on_other_seeds(trial)]
        chosen = tune(trial.tuned, trial.workload(_simulated(trial)), runs)
    outcome = _outcome(trial, optimum, chosen.get("tuned_settings", {}), where)
    row = outcome["row"] | {"wall_seconds": time.perf_counter() - began} | chosen
    return {"row": row, "curve": outcome["curve"]}


def _simulated(trial: Trial) -> Toml:
    """The changes that put a live run into simulated time, in which it is tuned."""
    workload = trial.workload()
    if not workload.run.live:
        return {}
    return {"run.live": False, "trigger": None if workload.trigger else "local"}


def _on_other_seeds(trial: Trial) -> Iterator[Run]:
    """A run for each further seed. One that cannot run is left out; its trial reports why."""
    for seed in trial.seeds[1:]:
        other = replace(trial, content=trial.content | {"seed": seed})
        with suppress(RayoptError):
            yield partial(_try, other, central_optimum(other))


def failed(message: str) -> Outcome:
    row = {"status": "failed", "reached": False, **dict.fromkeys(COSTS), "message": message}
    return {"row": row, "curve": {}}


def _try(trial: Trial, optimum: Array | float, settings: Toml, rounds: int | None) -> Outcome:
    """Run with some settings while tuning. Those that the method refuses make a failed run."""
    changes = _simulated(trial) | settings | {"run.max_rounds": rounds}
    try:
        return _outcome(replace(trial, measure=()), optimum, changes, None)
    except RayoptError as error:
        return failed(str(error))


def _outcome(
    trial: Trial, optimum: Array | float, changes: Toml, where: ClusterOptions | None
) -> Outcome:
    workload = trial.workload(changes | {"run.tol": trial.accuracy})
    # Staying within the accuracy is what counts, so a flow that swings through it runs on.
    prepared = prepare(workload, trial.base, reference=optimum, tol=trial.accuracy / 10)
    where = where and replace(where, actors=len(prepared.program.names), keep_actors=True)
    result = _run(prepared, where)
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
    return {"row": row, "curve": curve, "details": result.details}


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
