"""What the driver checks of a flow that reads Hessians or edges, or has a gain for each edge."""

from dataclasses import replace

from rayopt.errors import InputError
from rayopt.flows import Flow
from rayopt.flows.optimal_value import OptimalValue
from rayopt.methods.integrating.flowing import FlowPlan, Messaging
from rayopt.methods.integrating.probing import inputs_read, reads_hessian
from rayopt.networks import Network


def require_hessians(flow: Flow, smooth: bool) -> None:
    """Refuse costs with kinks for a flow that needs their Hessians."""
    if not smooth and (reads_hessian(flow) or flow.starts_at_minimum):
        raise InputError(
            f"{type(flow).__name__} needs each agent's Hessian, which a lasso or a hinge loss does "
            "not have at its kinks. Use proportional-integral or consensus."
        )


def fitted(plan: FlowPlan, network: Network, messaging: Messaging | None) -> FlowPlan:
    """Return the plan with any gains by edge, or refuse it."""
    flow, title = plan.flow, type(plan.flow).__name__
    repairs = messaging and messaging.faults.one_sided and flow.conserved
    if repairs and "edges" in inputs_read(flow):
        raise InputError(
            f"{title} has a law on its edges, so running sums cannot repair {flow.conserved} after "
            "loss, delay, noise or sleep, and it would end on a wrong point. Drop those faults."
        )
    taken = sorted(set(flow.auxiliary) & set(OptimalValue.sends))
    if plan.settling and taken:
        raise InputError(
            f'The optimal value has a state "{taken[0]}" of its own. Rename that of {title}.'
        )
    if plan.integrator == "chebyshev" and (messaging or not plan.only_decays):
        raise InputError(
            "The chebyshev integrator needs a linear flow whose modes only decay, such as "
            "zero-gradient-sum or penalized-gradient, on an undirected graph with no trigger, "
            "faults or optimal value. Use rk4."
        )
    if plan.integrator == "chebyshev" and plan.until is not None and plan.step is None:
        raise InputError(
            "The chebyshev integrator's own steps are too long to follow a trajectory. With until, "
            "give a step, or use rk4."
        )
    return replace(plan, edge_gains=flow.edge_gains(network))
