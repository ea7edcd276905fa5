"""`rayopt.solve`: check that the costs, the network and the method fit, then run."""

import os
from collections.abc import Callable, Mapping, Sequence

from numpy.typing import ArrayLike

from rayopt.baselines import Baseline
from rayopt.constraints import Constraint
from rayopt.constraints.region import Region
from rayopt.costs import Cost, Expression
from rayopt.errors import InputError
from rayopt.flows import AdaptiveSVM, Flow
from rayopt.linear.least_squares.direct import GivenLeastSquares, can_factor
from rayopt.methods.checkpoint import settings_of
from rayopt.methods.choice import choose, resolve
from rayopt.methods.conditions import Traits, per_agent
from rayopt.methods.given import AgentCost, GivenCosts
from rayopt.methods.options import SolverOptions
from rayopt.methods.running import Program
from rayopt.networks.build import network_for
from rayopt.networks.faults import LinkFaults
from rayopt.results.folder import run_folder
from rayopt.results.result import Result, announce
from rayopt.runtime.options import ClusterOptions
from rayopt.triggers.rules import Trigger

_Constraints = Sequence[Sequence[Constraint] | Constraint | None]  # by agent


def solve(
    costs: Sequence[Cost],
    network: object = None,
    *,
    flow: Flow | None = None,
    method: str | Flow | Baseline = "auto",
    gains: dict[str, object] | None = None,
    integrator: str | None = None,
    step: float | None = None,
    cost_scale: float | str | None = None,
    trigger: Trigger | str | None = None,
    faults: LinkFaults | None = None,
    constraints: Sequence[Sequence[Constraint] | None] | None = None,
    x0: ArrayLike | None = None,
    initial: Mapping[str, ArrayLike] | None = None,
    mask: float | None = None,
    disturbance: Callable[[float], ArrayLike] | None = None,
    optimal_value: bool | float = False,
    standardize: bool = False,
    whiten: bool = False,
    live: bool = False,
    until: float | None = None,
    tol: float = 1e-8,
    reference: ArrayLike | None = None,
    max_rounds: int | None = None,
    seed: int = 0,
    record_messages: bool = False,
    cluster: str | None = None,
    actors: int | None = None,
    pins: Sequence[str | None] | None = None,
    timeout: float | None = None,
    wait: float | None = None,
    direct_lines: bool = True,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Minimise Σ f_i(x), where agent i alone holds `costs[i]`.

    With a `network` and nothing else, the self-tuning consensus runs; with no network, newton. A
    named `flow` runs exactly its equations, unless `cost_scale="auto"` or `whiten` has its gains
    chosen. `status == "converged"` means that every agent is
    within `tol` of the optimum, relatively; any other end but `until` also warns.
    docs/python.md describes every argument.
    """
    if flow is not None and method != "auto":
        raise InputError("Give either flow or method, not both.")
    if isinstance(reference, float):  # a bare number is a point here, not an optimal value
        reference = [reference]
    chosen = method if flow is None else flow
    if gains is None and cost_scale is None and not whiten:
        named = resolve(chosen, network is not None)
        chosen = named if isinstance(named, Flow) else chosen  # whose default gains then stand
    options = SolverOptions(
        method=chosen,
        gains=gains,
        cost_scale=cost_scale,
        integrator=integrator,
        step=step,
        trigger=trigger,
        faults=faults,
        until=until,
        tol=tol,
        max_rounds=max_rounds,
        seed=seed,
        initial=dict(initial or {}),
        mask=mask,
        disturbance=disturbance,
        optimal_value=optimal_value,
        standardize=standardize,
        whiten=whiten,
        live=live,
        record_messages=record_messages,
        reference=reference,
    )
    where = ClusterOptions(cluster, actors, pins, timeout, wait, direct_lines)
    program = program_for_costs(costs, network, options, constraints, x0)
    folder = run_folder(out, resume, overwrite)
    result = program.run(where, folder)
    if folder is not None:
        folder.save(result)
        result.report(folder.path)
    return announce(result)


def _checked(costs: Sequence[Cost]) -> list[Cost]:
    """Return the costs over one set of unknowns, or refuse them."""
    costs = [] if isinstance(costs, Cost) else list(costs)
    if not costs:
        raise InputError("Give a list with one cost for each agent.")
    for i, cost in enumerate(costs):
        if not isinstance(cost, Cost):
            raise InputError(f"costs[{i}] is a {type(cost).__name__}, not one of rayopt.costs.")
    size = max(cost.size for cost in costs)
    costs = [cost.widened(size) if isinstance(cost, Expression) else cost for cost in costs]
    for i, cost in enumerate(costs):
        if cost.size != costs[0].size:
            raise InputError(
                f"The costs have different sizes: agent 0 has {costs[0].size} unknowns and agent "
                f"{i} has {cost.size}. All agents must share the same unknowns."
            )
    if not size:
        raise InputError("The costs have no unknowns.")
    return costs


def _regions(constraints: _Constraints | None, count: int, size: int) -> Sequence[Region | None]:
    if constraints is None:
        return [None] * count
    if isinstance(constraints, Constraint) or len(constraints) != count:
        raise InputError(f"constraints must hold one list for each of the {count} agents.")
    lists = [[given] if isinstance(given, Constraint) else given or [] for given in constraints]
    regions = [Region(given, size) for given in lists]
    return regions if any(region.count for region in regions) else [None] * count


def program_for_costs(
    costs: Sequence[Cost],
    graph: object,
    options: SolverOptions,
    constraints: _Constraints | None = None,
    x0: ArrayLike | None = None,
) -> Program:
    """Check that the costs, the network and the method fit together, and plan their run."""
    costs = _checked(costs)
    count, size = len(costs), costs[0].size
    network, regions = network_for(graph, count, options.seed), _regions(constraints, count, size)
    if isinstance(resolve(options.method, True), AdaptiveSVM):
        raise InputError(
            "adaptive-svm needs labelled samples: use it with LinearSVC or `rayopt svm`."
        )
    starts = [None] * count if x0 is None else list(per_agent("x0", x0, count, size))
    smooth = all(cost.smooth for cost in costs)
    constrained = regions[0] is not None
    lasso = not (smooth or constrained) and all(cost.without_l1()[0].smooth for cost in costs)
    plan = choose(options, network, Traits(size, smooth, constrained, lasso))
    direct = plan.method.merges and not constrained and all(map(can_factor, costs))
    problem = GivenLeastSquares() if direct else GivenCosts(lasso)
    sources = [AgentCost(*parts) for parts in zip(costs, regions, starts, strict=True)]
    names = [f"agent {label}" for label in (network.labels if network else range(count))]
    return Program(problem, plan, sources, names, settings_of(options, network))
