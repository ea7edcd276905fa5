"""From the user's options to a method, refusing every misfit before any actor starts."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from scipy import sparse

from rayopt.baselines import BASELINES, Baseline
from rayopt.baselines.neighbours import Conditions
from rayopt.errors import InputError, require_count, require_positive, suggestion
from rayopt.flows import FLOWS, AdaptivePrimalDual, AdaptiveSVM, Flow
from rayopt.methods.advice import for_a_baseline, for_a_flow, for_consensus
from rayopt.methods.base import Method
from rayopt.methods.catalog import BaselineRun, NamedFlow, Newton, SelfTuning
from rayopt.methods.conditions import (
    Traits,
    caveat_of,
    initial_of,
    messaging_of,
    refuse,
    require_fit,
    require_fixed,
    require_integrable,
    require_sound,
    settling_of,
)
from rayopt.methods.consensus.gains import gains_for
from rayopt.methods.integrating.fitness import fitted, require_hessians
from rayopt.methods.integrating.flowing import FlowPlan, Messaging
from rayopt.methods.iteration import Posing
from rayopt.methods.live.admission import live_options, require_flow, require_live
from rayopt.methods.options import DEFAULT_TOL, SolverOptions
from rayopt.methods.stopping.verdict import Goal
from rayopt.methods.tuning.decay import numerical_range
from rayopt.methods.tuning.request import can_be_tuned, request_for
from rayopt.networks import Network, Spectrum
from rayopt.networks.faults import LinkFaults
from rayopt.networks.spanning import spanning_trees
from rayopt.networks.spectrum import laplacian_of
from rayopt.numerics.arrays import Csr, as_array
from rayopt.triggers.rules import Periodic

NAMED: dict[str, type[Flow | Baseline]] = {**FLOWS, AdaptiveSVM.name: AdaptiveSVM, **BASELINES}
METHODS = ("auto", "newton", "tree-newton", "consensus", *NAMED)
_ALIASES = {kind.__name__.lower(): name for name, kind in NAMED.items()} | {
    "pi": "proportional-integral",
    "adaptive": "adaptive-primal-dual",
}
_DEFAULT_ROUNDS = {"newton": 20_000, "tree-newton": 20_000, "consensus": 20_000, "other": 200_000}
_FLOW_ONLY = "integrator trigger initial mask optimal_value record_messages disturbance"


@dataclass(frozen=True)
class Plan:
    """A method that has been checked, with the graphs that it runs on."""

    method: Method
    graphs: tuple[Csr, ...]  # the weighted links that the method uses
    notes: tuple[str, ...] = ()
    layers: list[int] | None = None  # each agent's, in a multiplex


def canonical(name: str) -> str:
    """Return a method's name in its standard spelling."""
    plain = name.strip().lower().replace("_", "-")
    return _ALIASES.get(plain.replace("-", ""), plain)


def method_name(name: str) -> str:
    plain = canonical(name)
    if plain not in METHODS:
        raise InputError(f'There is no method called "{name}". {suggestion(plain, METHODS)}')
    return plain


def resolve(method: object, networked: bool) -> Flow | Baseline | str:
    """Return a flow or a baseline, or else the name of a method that tunes itself."""
    if isinstance(method, type) and issubclass(method, Flow | Baseline):
        return method()
    if isinstance(method, Flow | Baseline):
        return method
    if not isinstance(method, str):
        raise InputError(f"The method must be a name or one of rayopt.flows, not {method!r}.")
    name = method_name(method)
    if name == "auto":
        return "consensus" if networked else "newton"
    return NAMED[name]() if name in NAMED else name


def method_of(options: SolverOptions, networked: bool) -> Flow | Baseline | str:
    """Return the method that the options name, with their gains."""
    method: Any = resolve(options.method, networked)
    if not options.gains:
        return method
    if not isinstance(options.gains, Mapping):
        raise InputError(f"gains must be a dict of names and values, not {options.gains!r}.")
    if isinstance(method, str):
        raise InputError(f"{method} tunes itself, and takes no gains. Name a flow or a baseline.")
    known = [each.name for each in fields(method)] if is_dataclass(method) else []
    known = [name for name in known if name != "price"]  # which the SVM fills in
    for name in options.gains:
        if name not in known:
            raise InputError(f'{method.name} has no gain "{name}". {suggestion(str(name), known)}')
    return replace(method, **options.gains)


def _given_scale(options: SolverOptions) -> float | None:
    scale = options.cost_scale
    if scale is None:
        return None
    if isinstance(scale, str):
        raise InputError(f'cost_scale is a number, or for a flow "auto", not "{scale}".')
    require_positive("cost_scale", scale)
    return float(scale)


def _named_flow(
    flow: Flow, options: SolverOptions, goal: Goal, network: Network, traits: Traits
) -> Method:
    title, messaging, integrator = type(flow).__name__, messaging_of(options), options.integrator
    require_fit(title, flow.needs, network, traits)
    require_hessians(flow, traits.smooth)
    require_integrable(flow, integrator, traits.smooth)
    if isinstance(flow, AdaptiveSVM) and (options.whiten or options.cost_scale is not None):
        raise InputError(
            "adaptive-svm runs the paper's equations in the data's units, so it takes neither "
            "whiten nor cost_scale. Use adaptive-primal-dual."
        )
    request = request_for(flow, options, goal.tol, messaging)
    ends_differ = messaging and (options.live or messaging.faults.one_sided)
    if request and ends_differ and isinstance(flow, AdaptivePrimalDual) and "gain" in request.gains:
        flow, request = replace(flow, gain=0.0), replace(request, gains=())
    if messaging:
        require_sound(flow, messaging, network, traits.constrained, options.live)
        if options.live:
            require_live(flow, messaging.trigger)
    if options.disturbance is not None and not (callable(options.disturbance) and options.until):
        raise InputError("disturbance must be a function of time, and needs until.")
    settling = settling_of(options, network, messaging)
    if settling and flow.inexact:
        raise InputError(f"The optimal value needs an exact flow. {flow.inexact}")
    xi = network.xi if flow.weighted_by_xi else None
    graphs = network.graphs if xi is None else [sparse.csr_array(network.adjacency * xi[:, None])]
    spectra = tuple(Spectrum.of(laplacian_of(graph)) for graph in graphs)
    if request:
        outlines = (numerical_range(laplacian_of(graph)) for graph in graphs)
        request = replace(request, outline=sum(outlines, ()))
    initial = initial_of(options, flow, network.size, traits.size)
    plan = FlowPlan(
        flow, spectra, integrator, options.step, options.until, network.period, xi, initial
    )
    mask = None if options.mask is None else (options.mask, options.seed)
    plan = replace(
        plan,
        settling=settling,
        record=options.record_messages,
        mask=mask,
        disturbance=options.disturbance,
    )
    plan = fitted(plan, network, messaging)
    could_be_tuned = not (request or options.step) and can_be_tuned(flow, integrator)
    return NamedFlow(
        goal,
        plan,
        for_a_flow(flow, could_be_tuned),
        messaging,
        options.standardize,
        options.whiten,
        request or _given_scale(options),
        options.live,
    )


def _consensus(options: SolverOptions, goal: Goal, network: Network) -> Method:
    way_out = "It tunes itself; name a flow, such as proportional-integral, to set these."
    refuse(
        options, "consensus", "integrator step cost_scale until initial mask disturbance", way_out
    )
    messaging = messaging_of(options)
    if options.record_messages and not messaging:
        messaging = Messaging(Periodic(), LinkFaults(), options.seed, True)
    if messaging:
        require_fixed(messaging, network)
        if getattr(messaging.trigger, "period", None) not in (None, 1):
            raise InputError(
                f"consensus sends once a round, so it does not take a period. {way_out}"
            )
    advice = for_consensus(network, faulty=bool(options.faults))
    settling = settling_of(options, network, messaging)
    return SelfTuning(goal, gains_for(network), advice, messaging, settling, options.whiten)


def _baseline(
    method: Baseline, options: SolverOptions, goal: Goal, network: Network, traits: Traits
) -> Plan:
    way_out = "It runs its published iteration; use a flow for these."
    refuse(options, method.name, _FLOW_ONLY, way_out)
    require_fit(method.name, replace(method.needs, switching=True), network, traits)
    if not (traits.smooth or method.kinks == "any" or (method.kinks == "l1" and traits.lasso)):
        others = "pg-extra, admm" if traits.lasso else "admm"
        others = others if network.undirected else "unbalanced"
        others = "" if network.switches and not network.undirected else f"{others} or "
        raise InputError(f"{method.name} needs smooth costs. Use {others}consensus.")
    may_whiten = traits.smooth or method.kinks == "any"
    if options.whiten and not may_whiten:
        raise InputError(
            f"{method.name} shrinks each coefficient by itself, and whiten would mix them. Leave "
            "it out, or use admm."
        )
    graphs = tuple(map(method.weights, network.graphs))
    method = replace(method, step=options.step or method.step)
    mixing = method.mixing(Network(graphs).adjacency)
    if network.switches:
        mixing = mixing._replace(stable=min(mixing.stable, *map(method.stable_step, graphs)))
    faults = options.faults or LinkFaults()
    conditions = Conditions(faults, options.seed, max(1, round(network.period or 1)))
    caveat = caveat_of(method, network, faults)
    advice, posing = for_a_baseline(method, may_whiten), Posing(options.standardize, options.whiten)
    run = BaselineRun(
        goal, method, mixing, conditions, caveat, advice, posing, _given_scale(options)
    )
    return Plan(run, graphs, (caveat,) if caveat else ())


def _goal(options: SolverOptions, kind: str, size: int | None) -> Goal:
    tol = DEFAULT_TOL if options.tol is None else options.tol
    require_positive("tol", tol)
    require_count("seed", options.seed, 0)
    for name in ("step", "until"):
        if getattr(options, name) is not None:
            require_positive(name, getattr(options, name))
    limit, reference = options.max_rounds, options.reference
    if limit is not None:
        require_count("max_rounds", limit)
    elif options.until is None:
        limit = _DEFAULT_ROUNDS[kind]
    if reference is not None and not isinstance(reference, float):
        reference = as_array("reference", reference, 1)
        if size not in (None, len(reference)):
            raise InputError(f"reference has {len(reference)} entries for {size} unknowns.")
    return Goal(float(tol), limit, options.until, reference)


def choose(options: SolverOptions, network: Network | None, traits: Traits) -> Plan:
    notes: tuple[str, ...] = ()
    if options.live:
        options, notes = live_options(options, network, traits.constrained)
        require_flow(resolve(options.method, True))
    plan = _plan(options, network, traits)
    plan = replace(plan, notes=plan.notes + notes)
    return replace(plan, layers=network.layers) if network and plan.graphs else plan


def _plan(options: SolverOptions, network: Network | None, traits: Traits) -> Plan:
    method = method_of(options, network is not None)
    if not isinstance(options.faults, LinkFaults | None):
        raise InputError(f"faults must be a rayopt.LinkFaults, not {options.faults!r}.")
    goal = _goal(options, method if isinstance(method, str) else "other", traits.size)
    if isinstance(method, str) and method in ("newton", "tree-newton"):
        way_out = "Give a graph and use consensus or a flow."
        refuse(options, method, f"step cost_scale until faults {_FLOW_ONLY}", way_out)
        refuse(
            options, method, "whiten", "Its steps are the same in any coordinates: leave it out."
        )
    if method == "newton":
        return Plan(Newton(goal), ())
    if network is None:
        name = getattr(method, "name", method)
        raise InputError(f'{name} needs a graph, such as "ring". Without one, use newton.')
    network.require_connected()
    if isinstance(method, Flow):
        return Plan(_named_flow(method, options, goal, network, traits), network.graphs)
    if isinstance(method, Baseline):
        return _baseline(method, options, goal, network, traits)
    if method == "consensus":
        return Plan(_consensus(options, goal, network), network.graphs)
    if network.switches:
        raise InputError("tree-newton needs a fixed graph for its tree. Use consensus.")
    trees = spanning_trees(network.adjacency)
    if options.max_rounds is None:
        goal = replace(goal, max_rounds=_DEFAULT_ROUNDS[method] * max(trees.hops, 1))
    return Plan(Newton(goal, trees), network.graphs)
