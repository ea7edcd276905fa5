"""From a workload's tables to its costs or data, its network and its options."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rayopt import constraints as constraint_kinds
from rayopt import costs as cost_kinds
from rayopt import networks
from rayopt.baselines import Baseline
from rayopt.constraints import Constraint
from rayopt.costs import Cost
from rayopt.data.columns.column import Column
from rayopt.data.options import ReadOptions
from rayopt.data.sources.paths import find_files, located, unopened
from rayopt.errors import InputError, suggestion
from rayopt.experiments.plugins import OWN, Toml, make
from rayopt.experiments.schema import (
    ConstraintSection,
    CostSection,
    DataSection,
    Gaussian,
    Named,
    NetworkSection,
    Numbers,
    Workload,
)
from rayopt.flows import Flow
from rayopt.linear.encoding.encoding import Encoding
from rayopt.linear.encoding.options import ColumnOptions
from rayopt.linear.fit import graph_of
from rayopt.linear.rows import Rows
from rayopt.linear.sources.arrays import ArrayReader, Arrays, Reordered
from rayopt.linear.sources.base import Source
from rayopt.linear.sources.sharding import Files
from rayopt.methods.choice import NAMED, method_name
from rayopt.methods.options import SolverOptions
from rayopt.networks import Network
from rayopt.networks.build import require_agents
from rayopt.networks.faults import LinkFaults
from rayopt.numerics.arrays import Array
from rayopt.numerics.design import DenseDesign
from rayopt.triggers.rules import TRIGGERS, Trigger

_MOST_ENTRIES = 10**9  # of generated data, which is 8 GB
_NO_GAINS = {"name", OWN, "compressor", "k"}  # keys of a method that have no units
_PLUGIN = "For one of your own, pass --plugin FILE.py."

BUNDLED = ("diabetes", "breast-cancer", "digits", "iris", "wine")  # scikit-learn's, unscaled


def _gaussian_rows(spec: Gaussian, random: np.random.Generator) -> tuple[Array, Array]:
    if spec.rows * spec.columns > _MOST_ENTRIES:
        raise InputError(
            f"Generated data has at most {_MOST_ENTRIES:,} entries. Read larger data from files."
        )
    X = random.standard_normal((spec.rows, spec.columns))
    w = random.standard_normal(spec.columns) / np.sqrt(spec.columns)
    return X, spec.signal * X @ w + spec.noise * random.standard_normal(spec.rows)


def _needed(section: CostSection | ConstraintSection, *keys: str) -> list[Any]:
    """The values of keys that go together."""
    if lacking := [key for key in keys if getattr(section, key) is None]:
        raise InputError(f"{keys[0]} needs {lacking[0]} beside it.")
    return [getattr(section, key) for key in keys]


def _regression(section: CostSection, A: ArrayLike, b: ArrayLike) -> cost_kinds.Cost:
    if section.delta is None:
        return cost_kinds.LeastSquares(A, b)
    return cost_kinds.Huber(A, b, section.delta)


def _cost(section: CostSection, index: int, random: np.random.Generator) -> cost_kinds.Cost:
    if section.custom is not None:
        if OWN not in section.custom.table:
            raise InputError(f'there is no cost called "{section.custom.name}". {_PLUGIN}')
        return make(section.custom.table, "cost", i=index + 1, random=random)
    if section.expression is not None:
        if any(len(ends) != 2 for ends in section.uniform.values()):
            raise InputError("Each entry of uniform must be [low, high].")
        draws = {name: random.uniform(low, high) for name, (low, high) in section.uniform.items()}
        return cost_kinds.Expression(section.expression, section.size, {"i": index + 1} | draws)
    if section.gaussian is not None:
        return _regression(section, *_gaussian_rows(section.gaussian, random))
    if section.H is not None:
        return cost_kinds.Quadratic(*_needed(section, "H", "c", "constant"))
    if section.A is not None:
        return _regression(section, *_needed(section, "A", "b"))
    kind = cost_kinds.Hinge if section.loss == "hinge" else cost_kinds.Logistic
    return kind(*_needed(section, "X", "y"))


def _constraint(section: ConstraintSection) -> constraint_kinds.Constraint:
    if section.expression is not None:
        return constraint_kinds.Expression(section.expression)
    if section.A is not None:
        return constraint_kinds.Linear(*_needed(section, "A", "b"))
    if section.H is not None:
        return constraint_kinds.Quadratic(*_needed(section, "H", "c", "constant"))
    return constraint_kinds.Box(section.lower, section.upper)


def build_costs(workload: Workload) -> tuple[list[Cost], list[list[Constraint]]]:
    """Each agent's cost and constraints. A lone entry is repeated for every agent."""
    random, sections = np.random.default_rng([workload.seed, 2]), workload.costs
    repeats = [section.repeat for section in sections]
    lone = len(sections) == 1 and "repeat" not in sections[0].model_fields_set
    if lone and not workload.network.layers:
        repeats = [workload.network.agents or 1]
    require_agents(sum(repeats))
    costs: list[cost_kinds.Cost] = []
    constraints = []
    for k, (section, repeat) in enumerate(zip(sections, repeats, strict=True)):
        try:
            for _ in range(repeat):
                cost = _cost(section, len(costs), random)
                if section.l1 is not None:
                    cost = cost + cost_kinds.L1(section.l1, cost.size)
                costs.append(cost)
                constraints.append([_constraint(each) for each in section.constraints])
        except InputError as error:
            raise type(error)(f"costs[{k + 1}]: {error}") from None
    return costs, constraints


def build_network(
    section: NetworkSection | str, agents: int | None, seed: int, base: Path
) -> Network | None:
    """The network that a table describes. `agents` sizes a named graph whose table does not."""
    section = NetworkSection(graph=section) if isinstance(section, str) else section
    agents, parts = section.agents or agents, section.layers or section.switching
    if parts is not None:
        each = agents // len(parts) if agents and section.layers else agents
        built = [build_network(part, each, seed, base) for part in parts]
        graphs = [graph for graph in built if graph is not None]
        if not graphs or len(graphs) < len(built):
            raise InputError("Each layer or switching graph needs a graph, edges or an adjacency.")
        if section.layers:
            return networks.multiplex(graphs, section.intra, section.inter)
        return networks.switching(graphs, section.period or 0.0)
    if section.edges is not None:
        if any(
            len(edge) not in (2, 3) or not all(isinstance(e, int | str) for e in edge[:2])
            for edge in section.edges
        ):
            raise InputError("An edge is [sender, receiver] or [sender, receiver, weight].")
        nodes = range(section.agents or 0) if any(0 in edge[:2] for edge in section.edges) else ()
        network = networks.from_edges(section.edges, directed=section.directed, nodes=nodes)
    elif section.adjacency is not None:
        network = networks.as_network(section.adjacency)
    elif section.graph is None:
        return None
    else:
        network = graph_of(section.graph, agents, section.directed, seed, base)
    return networks.as_network(network.adjacency.T) if section.reverse else network


def _method_table(section: Named) -> Toml:
    """The method's table, with any table of `gains`, as the commands store theirs, written out."""
    table = section.table
    if OWN in table or not isinstance(table.get("gains"), dict):
        return table
    return table.pop("gains") | table


def _method(section: Named) -> Flow | Baseline | str:
    table = _method_table(section)
    if not isinstance(proportional := table.get("proportional", True), bool):
        raise InputError(f"method.proportional must be true or false, not {proportional!r}.")
    if OWN in table:
        return make(table, "method")
    try:
        name = method_name(section.name)
    except InputError as error:
        raise InputError(f"{error} {_PLUGIN}") from None
    if name in NAMED:
        return make(table, "method", NAMED[name])
    for key in section.model_extra or {}:
        raise InputError(
            f'method: {name} tunes itself, and has no key "{key}". {suggestion(key, ["name"])}'
        )
    return name


def _trigger(section: Named | None) -> Trigger | None:
    if section is None or (name := section.name.lower()) in ("none", "continuous"):
        return None
    if name not in TRIGGERS and OWN not in section.table:
        raise InputError(
            f'trigger.name: there is no trigger "{name}". {suggestion(name, [*TRIGGERS, "none"])}'
            f" {_PLUGIN}"
        )
    return make(section.table, "trigger", TRIGGERS.get(name))


def starting_values(value: Numbers, shape: tuple[int, int], random: np.random.Generator) -> Numbers:
    """Numbers as they are, or drawn for {uniform = [low, high]} or {normal = deviation}."""
    match value:
        case {"uniform": [int() | float() as low, int() | float() as high]} if len(value) == 1:
            return random.uniform(low, high, shape)
        case {"normal": int() | float() as deviation} if len(value) == 1:
            return deviation * random.standard_normal(shape)
        case dict():
            raise InputError("A random start is {uniform = [low, high]} or {normal = deviation}.")
    return value


def standardises(workload: Workload) -> bool:
    """Whether a workload runs on standardised columns.

    Unless it says, given gains mean the equations as written; without any, data is standardised.
    """
    run = workload.run
    if run.standardize is not None:
        return bool(run.standardize)
    gains = workload.method.table.keys() - _NO_GAINS
    exact = gains or workload.integrator.step is not None or run.until is not None
    return workload.data is not None and not exact


def _given_gains(workload: Workload) -> Toml | None:
    """The gains that a flow's table gives; None if its defaults count as given too."""
    table, run = _method_table(workload.method), workload.run
    if OWN in table or not (workload.data or run.whiten or run.cost_scale is not None):
        return None
    return {key: value for key, value in table.items() if key != "name"}


def build_options(workload: Workload) -> SolverOptions:
    run, integrator, method = workload.run, workload.integrator, _method(workload.method)
    return SolverOptions(
        method=method,
        gains=_given_gains(workload) if isinstance(method, Flow) else None,
        cost_scale=run.cost_scale,
        integrator=integrator.name,
        step=integrator.step,
        trigger=_trigger(workload.trigger),
        faults=LinkFaults(**workload.links.model_dump()) or None,
        until=run.until,
        tol=run.tol,
        max_rounds=run.max_rounds,
        seed=workload.seed,
        mask=run.mask,
        optimal_value=run.optimal_value,
        standardize=standardises(workload),
        whiten=run.whiten,
        live=run.live,
        record_messages=run.record_messages,
    )


def paths_in(paths: list[str] | str, base: Path) -> list[str]:
    return [located(path, base) for path in ([paths] if isinstance(paths, str) else paths)]


def _bundled(name: str, labels: bool) -> tuple[Rows, list[str], list[str] | None]:
    """A bundled data set's rows, its columns' names, and its classes if `labels` are wanted."""
    from sklearn import datasets

    name = name.replace("_", "-")
    if name not in BUNDLED:
        raise InputError(f'There is no bundled data set "{name}". {suggestion(name, BUNDLED)}')
    load = getattr(datasets, f"load_{name.replace('-', '_')}")
    bunch = load(scaled=False) if name == "diabetes" else load()
    y, levels = bunch.target, None
    if labels and "target_names" in bunch:
        names, y = np.unique(bunch.target_names.astype(str)[y], return_inverse=True)
        levels = names.tolist()
    columns = [str(column) for column in bunch.feature_names]
    return Rows(DenseDesign(bunch.data), y.astype(float)), columns, levels


def _in_memory(section: DataSection, labels: bool, seed: int) -> Source:
    levels = None
    if section.gaussian is None:
        rows, columns, levels = _bundled(section.dataset or "", labels)
    else:
        X, y = _gaussian_rows(section.gaussian, np.random.default_rng([seed, 3]))
        rows = Rows(DenseDesign(X), np.where(y > 0, 1.0, -1.0) if labels else y)
        columns = [f"x{k + 1}" for k in range(X.shape[1])]
    target = Column("target", "number")
    if levels is not None:
        target = replace(target, kind="category", levels=levels)
    encoding = Encoding([Column(name, "number") for name in columns], target)
    reader = ArrayReader(columns, len(rows.y), "target", levels, encoding)
    return Arrays(reader, rows, section.split, seed)


def source_of(
    section: DataSection, read: ReadOptions, columns: ColumnOptions, base: Path, seed: int
) -> Source:
    """A workload's data: files that the agents read, or a bundled or generated table."""
    if section.files is None and not section.sites:
        if columns.mentioned or columns.partition_by:
            raise InputError(
                "A bundled or generated data set has its own target and columns. Use files "
                "to choose them."
            )
        return _in_memory(section, columns.labels, seed)
    files, pins = [], []
    for site in section.sites:
        found = [unopened(site.file)] if site.pin else find_files([located(site.file, base)])
        files += found
        pins += [site.pin] * len(found)
    if [any(pins), bool(columns.partition_by), section.split != "order"].count(True) > 1:
        raise InputError(
            "Pins, partition_by and split each decide who holds the rows. Use one of them."
        )
    if section.split != "order" and (columns.clusters or columns.absorbs):
        raise InputError(
            'Clustered errors and absorbed effects read the files again, so split must be "order".'
        )
    files = files or find_files(paths_in(section.files or [], base))
    source = Files(files, read, columns, pins or None)
    return source if section.split == "order" else Reordered(source, section.split, seed)
