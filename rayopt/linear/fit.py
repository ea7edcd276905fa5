"""A fit, described in full: where it runs, on which agents and network, and running it."""

import json
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rayopt import networks
from rayopt.data.formats.edges import read_edges
from rayopt.data.formats.frames import is_dataset, is_frame
from rayopt.data.options import ReadOptions
from rayopt.data.sources.parts import as_paths
from rayopt.data.sources.paths import find_files, located
from rayopt.errors import InputError, left_to_others
from rayopt.flows import AdaptiveSVM
from rayopt.linear.capacity import agents_with_room
from rayopt.linear.encoding.formula import parse
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.metrics import single_class_warning
from rayopt.linear.model import Model, model_of, predictor_for
from rayopt.linear.options import (
    GROUPS,
    ErrorKind,
    KernelOptions,
    ModelOptions,
    NetworkOptions,
    TestOptions,
    model_options,
)
from rayopt.linear.problem import LinearProblem, penalty_of
from rayopt.linear.sources.base import Dataset, Source
from rayopt.linear.sources.sharding import Files, Frames, RayDataset
from rayopt.losses.hinge import Hinge
from rayopt.losses.squared import Squared
from rayopt.methods.checkpoint import settings_of
from rayopt.methods.choice import Plan, Traits, choose, resolve
from rayopt.methods.options import SolverOptions
from rayopt.methods.running import Program
from rayopt.networks import Network
from rayopt.networks.build import canonical_name, network_for, require_agents
from rayopt.numerics.threads import available_cores
from rayopt.results.folder import RunFolder, run_folder
from rayopt.results.result import Result, announce
from rayopt.runtime import session
from rayopt.runtime.declarations import as_tables, by_name, filled, options_of
from rayopt.runtime.execute import cluster_cpus
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.rounds.events import Noted, Warned
from rayopt.runtime.store import blocks_of
from rayopt.runtime.tasks import results_in_order

GRAPH_AGENTS = 4  # for a named graph, when nothing says how many
_RAY_START = 6.0  # seconds, with its first actors
# Bytes a second of the work that threads cannot share, and actors can.
_READING_RATE = 4e8  # for least squares: Python's part of reading
_STEPPING_RATE = 1e8  # for any other loss: the agents' steps too


def graph_of(graph: object, agents: int | None, directed: bool, seed: int, base: Path) -> Network:
    """Build the network that `graph` names: a family of `agents`, or a file relative to `base`."""
    if not isinstance(graph, str | os.PathLike):
        return networks.as_network(graph)
    name = os.fspath(graph)
    family = canonical_name(name)
    looks_like_a_path = any(mark in name for mark in "./\\") or (base / name).is_file()
    if family not in networks.NAMES and looks_like_a_path:
        return read_edges(find_files([located(name, base)])[0], directed)
    return networks.as_network(
        "directed-ring" if directed and family == "ring" else name, agents, seed
    )


def quicker_in_one_process(source: Source, model: ModelOptions, where: ClusterOptions) -> bool:
    """Whether starting Ray would cost more than it saves, and nothing asks for actors."""
    extent = source.extent()
    if where.cluster or where.actors or any(where.pins or []) or session.implied() or not extent:
        return False
    rate = _READING_RATE if isinstance(model.loss_function, Squared) else _STEPPING_RATE
    return extent.bytes / rate * (1 - 1 / available_cores()) < _RAY_START


def default_agents(source: Source, where: ClusterOptions) -> int:
    """Return one agent for each CPU; in one process, no more than have room for their sums."""
    agents, extent = source.default_agents(cluster_cpus(where)), source.extent()
    if not (where.inline and extent and extent.dense_columns):
        return agents
    return min(agents, agents_with_room(extent.dense_columns))


@dataclass(frozen=True)
class Fit:
    source: Source
    model: ModelOptions
    network: NetworkOptions
    solver: SolverOptions
    cluster: ClusterOptions
    test: TestOptions = field(default_factory=TestOptions)
    read: ReadOptions = field(default_factory=ReadOptions)  # for the test data
    title: str | None = None
    workload: dict[str, Any] | None = None  # the same fit as tables, for `rayopt resume`
    base: Path = field(default_factory=Path.cwd)  # to which those tables' paths are relative
    more_targets: int = 0  # of the source's last features, each to be fitted as the target is


@dataclass(frozen=True)
class Launch:
    program: Program
    cluster: ClusterOptions
    network: Network | None
    data: Dataset | None = None


def model_and_columns(kind: str, given: Mapping[str, object]) -> tuple[ModelOptions, ColumnOptions]:
    """Fill in the options of the model and of its columns, which depend on each other."""
    model, columns = model_options(kind, given), filled(ColumnOptions, given)
    loss = model.loss_function
    for each in options_of(columns):
        if getattr(columns, each.name) != each.default and not each.applies(loss):
            raise InputError(f'{each.name} does not apply to problem = "{kind}".')
    if columns.absorbs and kind != "lstsq":
        raise InputError(
            "Only least squares absorbs effects. Write them as categories: + C(firm). "
            + ("" if loss.is_svm else left_to_others("GLMs with absorbed effects"))
        )
    if columns.formula is not None and loss.is_svm and parse(columns.formula).offsets:
        raise InputError("An SVM takes no offset. Make its column a term like the others.")
    if columns.formula is not None and not parse(columns.formula).intercept:
        model = replace(model, intercept=False)
    if columns.absorbs:
        model = replace(model, intercept=False, absorbs=True)
    clusters = ErrorKind.of(model.errors).columns
    return model, replace(
        columns,
        labels=loss.classifies,
        clusters=clusters,
        intercept=bool(model.intercept or model.absorbs),
        positive=model.positive is not None,
        offset_in="exposure" if loss.counts else "target" if isinstance(loss, Squared) else "score",
    )


def describe(data: object, kind: str, given: Mapping[str, object]) -> Fit:
    """Build a fit from its options by name, as a command or `rayopt.fit` has them."""
    model, columns = model_and_columns(kind, given)
    network = filled(NetworkOptions, given)
    solver = filled(SolverOptions, given)
    cluster = filled(ClusterOptions, given)
    test = filled(TestOptions, given)
    read = filled(ReadOptions, given)
    workload = None
    if is_dataset(data):
        source: Source = RayDataset(blocks_of(data, cluster.cluster), read, columns)
    elif is_frame(data):
        source = Frames(data, read, columns)
    else:
        source = Files(find_files(as_paths(data)), read, columns)
        workload = as_tables(
            model, model.kernel or KernelOptions(), test, columns, network, solver, cluster, read
        )
        workload["data"] = {
            "problem": kind,
            "files": as_paths(data),
            **model.parameters,
        } | workload.get("data", {})
        # In a workload, gains or a step would otherwise mean the columns as they are.
        workload["run"] = workload.get("run", {}) | {"standardize": isinstance(solver.method, str)}
    # A flow that is given with its gains runs its equations as they are written.
    solver = replace(solver, standardize=isinstance(solver.method, str))
    return Fit(source, model, network, solver, cluster, test, read, workload=workload)


def _plan(fit: Fit, network: Network | None) -> Plan:
    loss = fit.model.loss_function
    papers = isinstance(resolve(fit.solver.method, network is not None), AdaptiveSVM)
    if papers and not isinstance(loss, Hinge):
        raise InputError(
            "adaptive-svm trains an SVM with the hinge loss. Use consensus for this problem."
        )
    bounded = penalty_of(fit.model).bounds is not None
    lasso = bool(fit.model.lasso)
    traits = Traits(smooth=papers or (loss.smooth and not lasso), constrained=bounded, lasso=lasso)
    return choose(fit.solver, network, traits)


def _network(fit: Fit, agents: int | None) -> Network | None:
    graph = fit.network.graph
    if graph is None or callable(graph):
        return graph and graph(agents)
    return graph_of(graph, agents or GRAPH_AGENTS, fit.network.directed, fit.solver.seed, fit.base)


def prepare(fit: Fit) -> Launch:
    """Settle the agents, the network and the method. A misfit is refused before Ray starts."""
    cluster, test = fit.cluster, fit.test.test
    if test is not None and not (is_frame(test) or is_dataset(test)):
        find_files(as_paths(test))
    if fit.network.agents is not None:
        require_agents(fit.network.agents)
    agents = fit.source.own_agents(fit.network.agents, partial(results_in_order, where=cluster))
    network = _network(fit, agents)
    plan = _plan(fit, network)
    if fit.model.tuned and fit.more_targets:
        raise InputError("A lasso, auto and standardised units take one target at a time.")
    if fit.model.absorbs and not plan.method.merges:
        raise InputError(
            f"Absorbed effects need sums by level, which {plan.method.name} does not share. Use "
            "tree-newton over the graph, or write them as categories: + C(firm)."
        )
    if network is None and fit.network.agents is None:
        agents = None if fit.source.pooled else agents
        if not fit.source.partitioned and quicker_in_one_process(fit.source, fit.model, cluster):
            cluster = replace(cluster, cluster="inline")
    agents = agents or (network.size if network else default_agents(fit.source, cluster))
    network = network_for(network, agents, fit.solver.seed)
    data = fit.source.split(agents)
    if any(data.pins or []):
        cluster = replace(cluster, pins=data.pins)
    default_tol, seed = fit.solver.tol is None, fit.solver.seed
    problem = LinearProblem(
        fit.model,
        data.reader,
        default_tol,
        seed,
        fit.more_targets,
        cluster.allowance,
    )
    program = Program(
        problem,
        plan,
        data.sources,
        data.names,
        settings_of(fit.solver, network),
        isinstance(fit.source, RayDataset),
    )
    return Launch(program, cluster, network, data)


def _stored_workload(fit: Fit, agents: int) -> dict[str, str] | None:
    """Return the job to store, with the agents fixed: a resumed run may have other CPUs."""
    if fit.workload is None:
        return None
    network = fit.workload.get("network", {}) | {"agents": agents}
    return as_job(fit.workload | {"network": network}, fit.base)


def as_job(workload: Mapping[str, object], base: Path) -> dict[str, str] | None:
    try:
        # As text, since a workload may hold inf, which strict JSON lacks.
        return {"content": json.dumps(workload, default=_plain), "base": str(base)}
    except TypeError:  # it holds a Python object, such as a graph
        return None


def _plain(value: np.ndarray | np.generic | Path) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else os.fspath(value)


def _score(fit: Fit, result: Result) -> None:
    where = replace(fit.cluster, pins=None, actors=None)
    predictor = predictor_for(model_of(result).stored, [fit.test.test], fit.read, where)
    for _ in predictor:
        pass
    outcome = predictor.outcome
    if not outcome.scores:
        target = result.summary["target"]
        raise InputError(f'The test data has no values of the target "{target}" to score against.')
    result.summary["test"] = {"rows": outcome.rows} | outcome.scores
    if predictor.model.encoding and predictor.model.encoding.weight:
        result.notes.append("The test scores count every row alike, whatever its weight.")
    if "metrics" in outcome.scores and not any("for every row" in text for text in result.warnings):
        warning = single_class_warning(outcome.scores["metrics"], result.summary["classes"])
        outcome.warnings += [warning] if warning else []
    result.warnings += [f"In the test data: {text}" for text in outcome.warnings]


def run_fit(fit: Fit, folder: RunFolder | None = None, began: float | None = None) -> Result:
    began = began or time.perf_counter()
    prepared = prepare(fit)
    if folder is not None:
        folder.job = _stored_workload(fit, len(prepared.program.names))
    result = prepared.program.run(prepared.cluster, folder, began)
    remarks = prepared.data.remarks if prepared.data else ()
    result.warnings += [event.text for event in remarks if isinstance(event, Warned)]
    result.notes += [event.text for event in remarks if isinstance(event, Noted)]
    if prepared.cluster.inline and not fit.cluster.inline:
        result.details["in_process"] = True
        fit = replace(fit, cluster=prepared.cluster)
    result.summary |= fit.source.description()
    if fit.title:
        result.summary["title"] = fit.title
    solved = time.perf_counter()
    try:
        if fit.test.test is not None and result.status not in ("diverged", "interrupted"):
            _score(fit, result)
    finally:
        if folder is not None:  # a fault in the test data must not cost the model
            folder.save(result)
            result.report(folder.path)
    if folder is not None or fit.test.test is not None:
        result.seconds["finish"] = time.perf_counter() - solved
    return result


def fit(
    data: object,
    target: str | None = None,
    *,
    kind: str = "lstsq",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: object,
) -> Model:
    """Fit a linear model to `data`: paths, a pandas, Polars or Arrow table, or a Ray dataset.

    `kind` is "lstsq", "svm", "logistic" or "poisson". The keywords are that command's flags,
    such as `ridge=1.0` or `drop=["id"]`. A run that does not converge warns, and returns.
    """
    began = time.perf_counter()
    folder = run_folder(out, resume, overwrite)
    described = describe(data, kind, by_name(GROUPS, options | {"target": target}))
    described = replace(described, cluster=replace(described.cluster, keep_actors=True))
    return model_of(announce(run_fit(described, folder, began)))
