"""The conditions that a method sets on the network, the costs and the other options."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rayopt.baselines import Baseline
from rayopt.errors import InputError, listing, require_positive, suggestion
from rayopt.flows import FLOWS, Flow, Needs
from rayopt.methods.integrating.flowing import Messaging
from rayopt.methods.integrating.integrators import INTEGRATORS
from rayopt.methods.integrating.probing import gradient_is_explicit, reads_hessian
from rayopt.methods.options import SolverOptions
from rayopt.networks import Network
from rayopt.networks.faults import LinkFaults
from rayopt.numerics.arrays import Array, as_array
from rayopt.triggers.rules import TRIGGERS, Periodic, Trigger

_SETTLING = 1e-5  # the default ε of the rule by which an agent has settled
_ZERO_SUM = 1e-12  # of the terms: a sum that is zero but for the user's own rounding


@dataclass(frozen=True)
class Traits:
    """What the driver knows of the costs. The number of unknowns may come only after loading."""

    size: int | None = None
    smooth: bool = True
    constrained: bool = False
    lasso: bool = False  # whether there are kinks, and L1 terms have them all


def flows_that_fit(network: Network, constrained: bool = False) -> list[Flow]:
    flows = [kind() for kind in FLOWS.values()]
    fitting = [flow for flow in flows if not flow.needs.misfit(network)]
    return [flow for flow in fitting if flow.needs.constraints or not constrained]


def _use_instead(flows: list[Flow]) -> str:
    """Name the first two of these flows that end on the optimum of any costs, and consensus."""
    general = [flow for flow in flows if not (flow.inexact or reads_hessian(flow))]
    others = [f"{type(flow).__name__} ({flow.name})" for flow in general[:2]]
    return f"Use {' or '.join([*others, 'the self-tuning consensus method'])}."


def require_fit(title: str, needs: Needs, network: Network, traits: Traits) -> None:
    way_out = _use_instead(flows_that_fit(network, traits.constrained))
    if lack := needs.misfit(network):
        raise InputError(f"{title} needs {lack}, but this one is {network.kind}. {way_out}")
    if traits.constrained and not needs.constraints:
        raise InputError(f"{title} has no multipliers for constraints. {way_out}")


def require_integrable(flow: Flow, integrator: str | None, smooth: bool) -> None:
    title = type(flow).__name__
    if integrator is not None and integrator not in INTEGRATORS:
        raise InputError(
            f'There is no integrator "{integrator}". {suggestion(str(integrator), INTEGRATORS)}'
        )
    if not smooth and integrator not in (None, "implicit"):
        raise InputError(
            f"A cost with kinks has no gradient for {integrator} to follow. Use "
            'integrator="implicit".'
        )
    if gradient_is_explicit(flow) and (integrator == "implicit" or not smooth):
        raise InputError(
            f"The implicit integrator needs ẋ to hold the gradient as −gain·g, with a gain of 0 or "
            f'more that depends on time alone. {title} does not. Use "rk4" or "euler", with '
            "smooth costs."
        )


def refuse(options: SolverOptions, title: str, names: str, way_out: str) -> None:
    """Refuse the options among `names`, which are separated by spaces, if any is given."""
    given = [name for name in names.split() if getattr(options, name)]
    if given:
        raise InputError(f"{title} does not take {listing(given)}. {way_out}")


def messaging_of(options: SolverOptions) -> Messaging | None:
    trigger, faults = options.trigger, options.faults
    if isinstance(trigger, str):
        if trigger.lower() not in TRIGGERS:
            raise InputError(f'There is no trigger "{trigger}". {suggestion(trigger, TRIGGERS)}')
        trigger = TRIGGERS[trigger.lower()]()
    if not isinstance(trigger, Trigger | None):
        raise InputError(f"trigger must be one of rayopt.triggers, not {trigger!r}.")
    if trigger is None and not faults:
        return None
    # Only a message can be lost, so faults alone mean one message for each step.
    trigger = trigger or Periodic(options.step)
    return Messaging(trigger, faults or LinkFaults(), options.seed, options.record_messages)


def settling_of(
    options: SolverOptions, network: Network, messaging: Messaging | None
) -> float | None:
    """Return the ε by which an agent has settled, if the optimal value is wanted."""
    if options.optimal_value is False:
        return None
    if not network.balanced:
        raise InputError(
            "The optimal value needs a balanced graph: on this one q/z would tend to a weighted "
            "sum of the costs. Balance the graph, or read result.value."
        )
    if messaging:
        raise InputError(
            "The optimal value needs neighbours' current state: drop the trigger and faults."
        )
    epsilon = _SETTLING if options.optimal_value is True else options.optimal_value
    require_positive("optimal_value", epsilon)
    return epsilon


def per_agent(name: str, values: ArrayLike, count: int, size: int) -> Array:
    """Return a start as one row per agent, from a number, one point, or a point for each agent."""
    array = as_array(name, values, max(np.ndim(values), 1) if np.ndim(values) < 3 else 2)
    if array.shape == (count,) and size == 1:
        array = array[:, None]
    if array.shape not in ((1,), (size,), (1, size), (count, size)):
        raise InputError(
            f"{name} has shape {array.shape}. Give one point, ({size},), or one for each agent, "
            f"({count}, {size})."
        )
    return np.broadcast_to(array, (count, size)).copy()


def initial_of(
    options: SolverOptions, flow: Flow, count: int, size: int | None
) -> dict[str, Array]:
    initial = {}
    for name, values in options.initial.items():
        if name not in flow.auxiliary or size is None:
            raise InputError(
                f'{flow.name} has no state "{name}" to start. {suggestion(name, flow.auxiliary)}'
            )
        initial[name] = rows = per_agent(f"initial[{name!r}]", values, count, size)
        cancels = np.abs(rows.sum(axis=0)) <= _ZERO_SUM * np.abs(rows).sum(axis=0)
        if name == flow.conserved and not cancels.all():
            raise InputError(
                f"The starting values of {name} must sum to zero over the agents, or the flow "
                "ends on a wrong point. Subtract their mean."
            )
    if options.mask is not None:
        require_positive("mask", options.mask)
        if flow.conserved is None:
            raise InputError(
                f"{flow.name} has no v to mask. Use ProportionalIntegral or Unbalanced."
            )
    return initial


def require_sound(
    flow: Flow, messaging: Messaging, network: Network, constrained: bool, live: bool = False
) -> None:
    """Refuse a flow that a trigger or faulty links would lead to a wrong point."""
    fitting = flows_that_fit(network, constrained)
    others = [other for other in fitting if other.needs.held and not other.adapts]
    if not flow.needs.held:
        if flow.floating:
            state = flow.floating[0]
            reason = f"its state {state} never stops growing, so a held value is always wrong"
        else:
            reason = (
                "it does not come to rest on the optimum, so no rule can tell a stale value "
                "from progress"
            )
        how = "live" if live else "with a trigger or imperfect links"
        way_out = "Leave the method out, or live." if live else _use_instead(others)
        raise InputError(f"{type(flow).__name__} cannot run {how}: {reason}. {way_out}")
    if flow.adapts and messaging.faults.one_sided:
        raise InputError(
            "On faulty links the two ends of an edge would adapt its weight differently, and the "
            "flow would end on a wrong point. Set gain=0, or use consensus."
        )
    require_fixed(messaging, network)


def require_fixed(messaging: Messaging, network: Network) -> None:
    if network.switches and messaging.faults.one_sided:
        raise InputError(
            "Loss, delay, noise and sleep need a fixed graph: a link that is switched off could "
            "never repair what it had lost."
        )


def caveat_of(method: Baseline, network: Network, faults: LinkFaults) -> str | None:
    uncovered = []
    if network.switches and not method.needs.switching:
        uncovered.append("a switching graph")
    if faults and not method.needs.held:
        uncovered.append("faulty links")
    if not uncovered:
        return None
    return (
        f"The theory of {method.name} does not cover {' or '.join(uncovered)}. It ran as it is "
        "published, and may then rest on a wrong point or diverge."
    )
