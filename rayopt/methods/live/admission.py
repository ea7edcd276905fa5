"""What can run live, and what runs if the user has named nothing."""

from dataclasses import replace

import numpy as np

from rayopt.errors import InputError
from rayopt.flows import AdaptivePrimalDual, Flow, ProportionalIntegral, Unbalanced
from rayopt.methods.integrating.probing import inputs_read, response
from rayopt.methods.options import SolverOptions
from rayopt.networks import Network
from rayopt.triggers.rules import Local, Trigger

_PROBED_TIMES = (0.0, 1.0, 10.0)
_OTHER_FLOWS = "Use ProportionalIntegral or SaddlePoint, or leave live out."
_OTHER_TRIGGERS = "Use the local, dynamic or periodic trigger, or leave live out."


def live_options(
    options: SolverOptions, network: Network | None, constrained: bool
) -> tuple[SolverOptions, tuple[str, ...]]:
    """Fill in a flow and a trigger where none is named. Also returns a note that says which."""
    if network is None:
        raise InputError('A live run needs a graph, such as "ring", for its agents to talk over.')
    if network.switches:
        raise InputError(
            "A live run needs a fixed graph: the two ends of a link would not switch it at the "
            "same moment. Give one graph, or leave live out."
        )
    if options.faults:
        raise InputError(
            "A live run has real links, with their real delays, so it takes no simulated faults. "
            "Drop the faults, or leave live out."
        )
    if options.record_messages:
        raise InputError(
            "In a live run the driver never sees a message, so it cannot record them. Drop "
            "record_messages, or leave live out."
        )
    chosen = []
    if isinstance(options.method, str) and options.method.strip().lower() == "auto":
        flow = ProportionalIntegral if network.balanced else Unbalanced
        options = replace(options, method=(AdaptivePrimalDual if constrained else flow).name)
        chosen.append(f"the {options.method} flow")
    if options.trigger is None:
        options = replace(options, trigger=Local.name)
        chosen.append(f"the {Local.name} trigger")
    return options, (f"To run live, rayopt chose {' and '.join(chosen)}.",) if chosen else ()


def require_flow(method: object) -> None:
    """Refuse a method that is not a flow."""
    if not isinstance(method, Flow):
        raise InputError(
            f"{getattr(method, 'name', method)} goes in rounds, in each of which an agent waits "
            "for others, so it cannot run live. Leave the method out, or name a flow such as "
            f"{ProportionalIntegral.name}."
        )


def require_live(flow: Flow, trigger: Trigger) -> None:
    """Refuse a flow or a trigger that needs agents to act at the same moment."""
    title = type(flow).__name__
    if type(trigger).fires is Trigger.fires:
        raise InputError(
            f"{type(trigger).__name__} cannot run live: it has no rule fires(now), by which an "
            f"agent would decide alone, with no sum over the network. {_OTHER_TRIGGERS}"
        )
    if flow.adapts:
        raise InputError(
            f"{title} cannot run live with weights that adapt: an edge's two ends hear of each "
            "other late, so they would adapt its weight differently, and the flow would end on a "
            "wrong point. Set gain=0, or leave live out."
        )
    if flow.conserved and "edges" in inputs_read(flow):
        raise InputError(
            f"{title} cannot run live: it has a law on each edge, which may drive {flow.conserved} "
            f"in a way that late messages would upset for good. {_OTHER_FLOWS}"
        )
    if flow.conserved and not _integrates_laplacian(flow, flow.conserved):
        raise InputError(
            f"{title} cannot run live: late messages upset the sum of {flow.conserved}, which can "
            f"be restored only if its rate is a constant times Lx. {_OTHER_FLOWS}"
        )


def _integrates_laplacian(flow: Flow, conserved: str) -> bool:
    names = ("x", *flow.auxiliary)
    row = names.index(conserved)
    gains = [response(flow, t, L="x")[row] for t in _PROBED_TIMES]
    others = [
        *(response(flow, t, state=name)[row] for t in _PROBED_TIMES for name in names),
        *(response(flow, t, L=name)[row] for t in _PROBED_TIMES for name in flow.sends[1:]),
        *(response(flow, t, gradient=True)[row] for t in _PROBED_TIMES),
    ]
    return flow.sends[0] == "x" and len(set(gains)) == 1 and not np.any(others)
