"""Whether set-up chooses a flow's settings, and which of them."""

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

from rayopt.errors import InputError
from rayopt.flows import AdaptiveSVM, Flow
from rayopt.methods.integrating.flowing import Messaging
from rayopt.methods.integrating.probing import (
    gradient_gain,
    gradient_is_explicit,
    inputs_read,
    is_linear,
    reads_hessian,
)
from rayopt.methods.options import AUTO, SolverOptions
from rayopt.methods.tuning.decay import STAGES, Clock

_LIVE_SHARE = 0.5  # of the stable period, for a live tick: a shorter one only adds steps


@dataclass(frozen=True)
class Request:
    """What is to be chosen beside the costs' scale, and under which conditions."""

    gains: tuple[str, ...]  # those that are left open
    tol: float
    clock: Clock
    period: float | None = None  # between messages, if the user has fixed it
    outline: tuple[complex, ...] = ()  # see `decay.numerical_range`


def gains_of(flow: Flow) -> dict[str, float]:
    """Return the flow's fields that are plain numbers."""
    names: list[str] = [each.name for each in fields(flow)] if is_dataclass(flow) else []
    values: dict[str, Any] = {name: getattr(flow, name) for name in names}
    return {name: value for name, value in values.items() if type(value) in (int, float)}


def can_be_tuned(flow: Flow, integrator: str | None) -> bool:
    """Whether the flow's modes say how it will run, and its costs' scale matters."""
    if isinstance(flow, AdaptiveSVM) or (integrator or "implicit") not in STAGES:
        return False
    if inputs_read(flow) or gradient_is_explicit(flow):
        return False
    return is_linear(flow) and gradient_gain(flow, 0.0) > 0


def _clock(messaging: Messaging | None, live: bool) -> Clock:
    if messaging is None:
        return Clock()
    faults = messaging.faults
    slack = faults.burstiness / (1 - faults.missing) ** 2
    # On their own clocks, agents need the rest of the stable period for messages that are late.
    share = max(messaging.trigger.share, _LIVE_SHARE) if live else 1.0
    return Clock(True, slack / share, faults.delay)


def request_for(
    flow: Flow, options: SolverOptions, tol: float, messaging: Messaging | None
) -> Request | None:
    """Return what set-up is to choose, if anything.

    It chooses when it is asked to, or for a bare name in coordinates that are rayopt's anyway.
    """
    named = isinstance(options.method, str) or options.gains is not None
    tunable = can_be_tuned(flow, options.integrator)
    if options.cost_scale != AUTO:
        given = options.gains or options.step or options.until or options.cost_scale is not None
        if given or not (named and (options.standardize or options.whiten)):
            return None
        if not (tunable or (reads_hessian(flow) and messaging is None)):
            return None
    elif not tunable:
        raise InputError(
            f'cost_scale cannot be "auto" here: the modes of {flow.name} do not tell how it will '
            "run. Give a number, or leave it out."
        )
    gains, fixed = gains_of(flow) if named else {}, options.gains or {}
    left_open = tuple(name for name, value in gains.items() if value > 0 and name not in fixed)
    period = getattr(messaging and messaging.trigger, "period", None)
    return Request(left_open, tol, _clock(messaging, options.live), period)
