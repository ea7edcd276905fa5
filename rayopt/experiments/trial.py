"""One trial of a sweep: a workload run inline, against an optimum that is computed centrally."""

import math
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rayopt.errors import InputError
from rayopt.experiments.build import build_costs, build_options
from rayopt.experiments.run import prepare
from rayopt.experiments.schema import Workload
from rayopt.experiments.settings import overridden, validated
from rayopt.result import Result
from rayopt.runtime.execute import execute
from rayopt.storage.sweeps import COSTS

_CURVE_POINTS = 300


@dataclass(frozen=True)
class Trial:
    content: dict[str, Any]
    base: Path
    accuracy: float
    measure: tuple[str, ...]

    def workload(self, changes: dict[str, Any] | None = None) -> Workload:
        content = overridden(self.content, {"cluster": {"address": "inline"}} | (changes or {}))
        return validated(Workload, content, "The sweep's workload")


def central_optimum(trial: Trial) -> Any:
    """x*, or for an SVM the optimal value, by newton."""
    kept = {
        key: value
        for key, value in trial.content.items()
        if key in ("costs", "data", "dispatch", "network", "seed")
    }
    start = {key: value for key, value in trial.content.get("run", {}).items() if key == "x0"}
    workload = Trial(kept | {"run": start}, trial.base, 0.0, ()).workload({"method": "newton"})
    svm = workload.data is not None and workload.data.problem == "svm"
    tol = max(trial.accuracy / 1000, 1e-9 if svm else 1e-12)
    workload.run.tol = tol
    prepared = prepare(workload, trial.base)
    result = execute(prepared.program, prepared.cluster)
    if not result.converged:
        raise InputError(f"The central optimum could not be computed. {result.message}")
    if svm and len(result.summary["classes"]) > 2:
        raise InputError("A sweep measures one model, so an SVM's target must have two classes.")
    if svm:
        return float(result.value)
    # What rounding leaves of an optimum at zero is no size to measure errors against.
    return result.x * (np.linalg.norm(result.x) > 1e-12 or workload.data is not None)


def _reached(result: Result, accuracy: float) -> dict[str, float]:
    """What it cost to get within `accuracy` and stay there."""
    history = result.tables["history"]
    outside = np.flatnonzero(~(history["error"] <= accuracy))
    first = outside[-1] + 1 if len(outside) else 0
    if first == len(history["error"]):
        return dict.fromkeys(COSTS, math.nan)
    columns = history | {"rounds": history["round"]}
    return {name: float(columns[name][first]) if name in columns else math.nan for name in COSTS}


def run_trial(trial: Trial) -> dict[str, Any]:
    began, optimum = time.perf_counter(), central_optimum(trial)
    workload = trial.workload({"run.tol": trial.accuracy})
    # Staying within the accuracy is what counts, so a flow that swings through it runs on.
    prepared = prepare(workload, trial.base, reference=optimum, tol=trial.accuracy / 10)
    result = execute(prepared.program, prepared.cluster)
    history = result.tables["history"]
    if "error" not in history:  # newton judges itself, and its last point is all that it returns
        error = (
            abs(result.value / optimum - 1)
            if isinstance(optimum, float)
            else np.linalg.norm(result.x - optimum) / (np.linalg.norm(optimum) or 1.0)
        )
        history["error"] = np.append(history["optimality"][:-1], error)[: len(history["round"])]
    costs = _reached(result, trial.accuracy)
    row = {"status": result.status, "reached": not math.isnan(costs["rounds"])} | costs
    row |= {"error": float(history["error"][-1]) if len(history["error"]) else math.nan}
    row |= {"total_rounds": result.rounds, "message": "" if result.converged else result.message}
    if prepared.network is not None:
        row["lambda2"] = prepared.network.spectrum.second
    row |= _measurements(trial, workload, prepared.network, result)
    picks = np.unique(np.linspace(0, len(history["round"]) - 1, _CURVE_POINTS).round().astype(int))
    names = ("round", "messages", "bytes", "time", "error")
    curve: dict[str, Any] = {
        name: history[name][picks] if len(history[name]) else [] for name in names
    }
    return {"row": row | {"wall_seconds": time.perf_counter() - began}, "curve": curve}


def _measurements(
    trial: Trial, workload: Workload, network: Any, result: Result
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
            gain = theory.l2_gain(build_costs(workload)[0], network, flow, x0=result.trajectory[0])  # type: ignore[index]
        found |= {"l2_gain": gain.measured, "l2_bound": gain.bound}
    return found
