"""A flow whose agents compute all the time, and talk only at events."""

import math
from dataclasses import dataclass

import numpy as np

from rayopt.flows import ProportionalIntegral
from rayopt.methods.block import CostBlock
from rayopt.methods.integrating.flowing import Flowing, FlowPlan, FlowState, Messaging, coarse
from rayopt.methods.integrating.integrators import (
    INTEGRATORS,
    Integrator,
    join_states,
    split_states,
)
from rayopt.methods.integrating.probing import response
from rayopt.methods.integrating.stability import Modes, curvature_samples
from rayopt.methods.scheme import GENERAL_REMEDY
from rayopt.numerics.arrays import Array
from rayopt.runtime.rounds import Rounds, Team
from rayopt.triggers.channel import Channel, ChannelState
from rayopt.triggers.guarantees import guaranteed_period, guaranteed_threshold
from rayopt.triggers.rules import Calibration, Periodic

_MOST_SUBSTEPS = 200  # in one tick; a stiffer tick takes a few implicit steps instead
_MOST_SUBSTEPS_IF_SUSPECT = 20  # a run that is about to diverge need not be followed closely
_IMPLICIT_SUBSTEPS = 2
_SUBSTEPS_IF_CURVED = 4  # to one stable step, where curvature may rise within the tick
_SUBSTEPS_FOR_TRAJECTORY = 20  # to one stable step, where the trajectory is wanted
_LEAST_FOR_TRAJECTORY = 4  # substeps in each tick of a trajectory
_SLIVER = 1e-6  # of a substep, which rounding must not turn into one more
# An agent this much flatter than the stiffest is carried by its neighbours, and sets no rate.
_FLAT_AGENT = 1e-3
_SHORT_DELAY = 0.1  # of a tick: dividing so short a delay would multiply the rounds
_WEIGHT_GROWTH = 0.2  # by which adaptive weights may grow within one tick
_FIRST_TICKS = 8  # at each of which the curvature is measured
_SHIFTING = 0.05  # and after those, at each tick while it changes by this share
_MEASURE_EVERY = 16  # ticks, once it is steady
_FLATTENING = 2  # by which the least curvature may fall between two measurements
_NEAR_SAFE = 1.01  # a period that was only rounded from the safe one is not to blame


@dataclass(kw_only=True)
class SampledState(FlowState):
    channel: ChannelState
    most: float = 0.0  # the greatest local curvature when last measured
    least: float = 0.0  # and the least, for a flow that reads the Hessian
    shifting: bool = True  # whether that is changing quickly enough to be measured at every tick
    tick: float = 0.0
    # For adaptive weights, per edge: the last value sent by each end, its velocity, and when.
    ends: Array | None = None
    velocities: Array | None = None
    changed_at: Array | None = None


class Sampled(Flowing[SampledState]):
    """One step is one tick: a round in which those who must send do, then integration alone."""

    def __init__(
        self, plan: FlowPlan, team: Team, block: CostBlock, x: Array, messaging: Messaging
    ) -> None:
        super().__init__(plan, team, block)
        self.trigger = messaging.trigger
        self.faults = messaging.faults
        y = self.start(x)
        self.channel = Channel(
            team,
            join_states(y, self.flow.sends),
            block.size,
            self.faults,
            messaging.seed,
            vectors=len(self.flow.sends),
            running_sums=self.flow.conserved is not None,
            record=plan.record,
        )
        self.state = SampledState(y, channel=self.channel.state)
        self.check_every = messaging.check_every
        self._periods: dict[tuple[float, float], float] = {}
        self._substeps: dict[float, float] = {}

    def setup(self) -> Rounds[None]:
        yield from self.survey()
        flow, spectra, guarantee = self.flow, self.plan.spectra, None
        plain = len(spectra) == 1 and self.plan.modes.size and not self.plan.modes.imag.any()
        if isinstance(flow, ProportionalIntegral) and plain and self.least > 0:
            terms = spectra[0], flow.alpha, flow.beta, self.least, self.most
            guarantee = guaranteed_threshold(*terms), guaranteed_period(*terms)
        least = self.most if self.least < _FLAT_AGENT * self.most else self.least
        rate = self.modes(self.plan.mean_least or least, self.most).slowest
        self.trigger = self.trigger.tuned(Calibration(rate, guarantee, flow.adapts))
        self.state.least, self.state.most = self.least, self.most
        # How the conserved state answers ∫Lx, which is what a running sum corrects.
        names = ("x", *flow.auxiliary)
        self._repair = response(flow, 0.0, L="x")[names.index(flow.conserved or "x")]

    def stable_period(self, stretch: float) -> float:
        """The longest period for the curvatures at the start, shortened for lost messages."""
        least = self.least
        if not self.linear:
            # Curvature damps what a stale value excites, and it may fall as the agents move. A flow
            # that divides by it has no period that is safe for all, so there it is followed.
            least = coarse(self.state.least / _FLATTENING) if self.reads_hessian else 0.0
        key = least, coarse(stretch)
        if key not in self._periods:
            modes = self.modes(least, self.most, coarse(stretch))
            self._periods[key] = (
                modes.period_limit() * (1 - self.faults.missing) ** 2 / self.faults.burstiness
            )
        return self._periods[key]

    def _explicit_integrator(self) -> str:
        # Between messages such a state moves in a straight line, and x is found from it.
        if self.flow.gradient_state or not (self.smooth_field or self.plan.step):
            return "euler"
        return "rk4"

    def _stable_substep(self) -> float:
        most = coarse(self.state.most)
        if most not in self._substeps:
            modes = Modes(self.flow, np.zeros(0), curvature_samples(most, most))
            self._substeps[most] = self.integrator.stable_step(modes) if modes.fastest else math.inf
        return self._substeps[most]

    def _tick(self) -> Rounds[float]:
        """The time until the next decision to send."""
        state, trigger = self.state, self.trigger
        default, delay = trigger.share * self.stable_period(state.stretch), self.faults.delay
        if not self.smooth_field:
            return trigger.tick(self.plan.step or default, self.plan.step)
        if not self.flow.adapts:
            # Messages arrive on a tick, so ticks that divide the delay make it exact.
            if delay > _SHORT_DELAY * default:
                default = delay / math.ceil(delay / default)
            return trigger.tick(default, self.plan.step)
        fixed = trigger.tick(math.nan, self.plan.step) if self.plan.step else math.nan
        if not math.isnan(fixed):
            return fixed  # with no sum over the network
        # The weights' rates are held too, so the stiffness at the tick's end is known now.
        differences = (self.system.held or {})["x"]
        rate = self.system.weight_rate(differences, differences)
        rows = np.column_stack([self.stretch_rows(state.y["weights"]), self.stretch_rows(rate)])
        now, growth = yield from self.team.max(rows)
        state.stretch = max(float(now), 1.0) if math.isfinite(now) else state.stretch
        default = trigger.share * self.stable_period((1 + _WEIGHT_GROWTH) * state.stretch)
        if 0 < growth < math.inf:
            default = min(default, _WEIGHT_GROWTH * state.stretch / growth)
        return trigger.tick(default, self.plan.step)

    def _communicate(self) -> Rounds[None]:
        state, system, channel = self.state, self.system, self.channel
        system.graph, values = self.graph_at(state.t), join_states(state.y, system.sends)
        who = np.ones(len(values), bool)
        if state.steps:
            who = yield from self.trigger.senders(channel, values, state.t, self.edge_weights())
        excess = yield from channel.send(values, who, state.t, system.graph)
        name = self.flow.conserved
        if channel.running_sums and name:
            state.y = state.y | {name: state.y[name] - self._repair * system.xi * excess}
        system.held = split_states(channel.differences(), state.y, system.sends)
        if self.flow.adapts:
            self._estimate_velocities()

    def _estimate_velocities(self) -> None:
        """Estimate each end's velocity from its last two messages, which both ends know."""
        state, channel = self.state, self.channel
        ends = np.stack([channel.state.sent[channel.links.receivers], channel.state.heard])
        ends = ends[..., : self.block.size]
        if state.ends is None or state.velocities is None or state.changed_at is None:
            state.velocities, state.changed_at = np.zeros_like(ends), np.zeros((*ends.shape[:2], 1))
        else:
            changed = (ends != state.ends).any(axis=2, keepdims=True)
            latest = (ends - state.ends) / (state.t - state.changed_at)
            state.velocities = np.where(changed, latest, state.velocities)
            state.changed_at = np.where(changed, state.t, state.changed_at)
        state.ends, self.system.held_closing = ends, state.velocities[0] - state.velocities[1]

    @property
    def suspect(self) -> bool:
        return self.state.tick > self.stable_period(self.state.stretch)

    def step(self) -> Rounds[None]:
        state = self.state
        watch = not self.linear and self.plan.step is None and self.integrator.name != "implicit"
        due = watch and (state.shifting or state.steps % _MEASURE_EVERY == 0)
        measured = self.team.later_max(self._stiffness()) if due else None
        yield from self._communicate()
        if measured is not None and np.isfinite(measured.value).all():
            most = float(measured.value[0])
            least = -float(measured.value[1]) if self.reads_hessian else state.least
            changed = abs(most - state.most) > _SHIFTING * state.most
            changed |= abs(least - state.least) > _SHIFTING * state.least
            state.shifting = bool(state.steps < _FIRST_TICKS or changed)
            state.least, state.most = least, most
        state.tick = yield from self._tick()
        end = self.next_time(state.tick)
        span = end - state.t
        integrator, count = self._substeps_for(span)
        h, before = span / count, state.y
        for k in range(count):
            step = yield from integrator.step(self.system, state.t + k * h, state.y, h, None, False)
            state.y = step.y
            state.slopes = step.slopes
        if self.faults.sleep:
            # The conserved state integrates held values, which an agent can make up for on waking.
            resting = {"x", *self.flow.auxiliary} - {self.flow.conserved}
            kept = {
                name: self.channel.unless_asleep(state.y[name], before[name]) for name in resting
            }
            state.y, state.slopes = state.y | kept, None
        self.channel.hold(span)
        state.t = end
        state.h = h
        state.steps += 1

    def _substeps_for(self, span: float) -> tuple[Integrator, int]:
        """The integrator for a tick of this length, and the number of its steps."""
        plan = self.plan
        longest = plan.step or self._stable_substep() / (1 if self.linear else _SUBSTEPS_IF_CURVED)
        if plan.step is None and plan.until is not None:
            fine = self._stable_substep() / _SUBSTEPS_FOR_TRAJECTORY
            longest = min(longest, fine, span / _LEAST_FOR_TRAJECTORY)
        count = math.ceil(span / longest - _SLIVER) or 1
        free = not plan.step and self.can_be_implicit and (plan.integrator is None or self.suspect)
        if free and count > (_MOST_SUBSTEPS_IF_SUSPECT if self.suspect else _MOST_SUBSTEPS):
            return INTEGRATORS["implicit"], _IMPLICIT_SUBSTEPS
        return self.integrator, count

    def _stiffness(self) -> Array:
        """Each agent's greatest curvature, with the constraints' share.

        For a flow that reads the Hessian, a second column has the least, negated.
        """
        x, regions = self.state.y["x"], self.block.regions
        least, most = self.block.curvature(x).T
        if regions:
            thetas = self.block.split(self.estimates().multipliers)
            most = most + [r.stiffness(x[i], thetas[i]) for i, r in enumerate(regions)]
        return np.column_stack([most, -least] if self.reads_hessian else [most])

    def details(self) -> dict[str, object]:
        numbers = {key: value for key, value in vars(self.trigger).items() if not callable(value)}
        trigger = {"name": self.trigger.name} | numbers
        return super().details() | {"trigger": trigger, "period": self.state.tick}

    def remedy(self) -> str:
        safe, trigger = Periodic.share * self.stable_period(self.state.stretch), self.trigger
        held = max(self.state.tick, getattr(trigger, "tau", 0) or getattr(trigger, "gap", 0) or 0)
        if held > _NEAR_SAFE * safe:
            return (
                f"Values are held for {held:g} between messages, which is too long for these "
                f"gains and this graph. A period of {safe:.2g} would work; left out, one is chosen."
            )
        if self.faults.delay:
            return f"A delay of {self.faults.delay:g} may be too long for these gains. Lower them."
        return self.step_remedy(self._stable_substep()) or GENERAL_REMEDY
