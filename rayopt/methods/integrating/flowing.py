"""What flows share, whether neighbours are heard all the time or only at events."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from rayopt.errors import InputError
from rayopt.flows import Flow, PenalizedGradient, Rates
from rayopt.flows.optimal_value import OptimalValue
from rayopt.methods.block import CostBlock
from rayopt.methods.integrating.integrators import INTEGRATORS, Integrator, System
from rayopt.methods.integrating.probing import (
    gradient_is_explicit,
    is_linear,
    is_smooth,
    reads_hessian,
)
from rayopt.methods.integrating.stability import Modes, curvature_samples
from rayopt.methods.scheme import Estimates, Scheme
from rayopt.networks import Spectrum
from rayopt.networks.faults import LinkFaults
from rayopt.numerics.arrays import DENSE_LIMIT, Array
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Warned
from rayopt.triggers.rules import Periodic, Trigger

# Costs this much stiffer than the network would need as many explicit steps for each implicit one.
_STIFF = 100
_AFFORDABLE_STEPS = 1e5  # explicit ones, which follow a trajectory better
_ON_A_SWITCH = 1e-9  # of a period: times are added up in floating point, and fall just short
_SLIVER = 1e-6  # of a step: what would be left before an edge is not worth a step of its own
_CACHE_GRID = 1.1  # the ratio between the values for which a stable step is worked out
_TICKS_BETWEEN_CHECKS = 10  # or the sums that watch a run would outweigh what its trigger saves
# Of the step that would be stable at differences of 1, for a field that is not smooth. A guess:
# such a field is steeper at every smaller difference.
_ROUGH_SHARE = 0.05
_CHATTER = (
    "The field is not smooth, so the agents end up chattering, by an amount that falls with the "
    "step. Give a shorter step, or a looser tol."
)


@dataclass(frozen=True)
class FlowPlan:
    """The user's choices, and what the driver has worked out about the network."""

    flow: Flow
    spectra: tuple[Spectrum, ...]  # of the Laplacian through which the flow couples, per graph
    integrator: str | None = None
    step: float | None = None
    until: float | None = None
    switch_period: float | None = None
    xi: Array | None = None
    initial: dict[str, Array] = field(default_factory=dict)
    settling: float | None = None  # ε of the settling rule, if the optimal value is wanted
    record: bool = False
    disturbance: Callable[[float], Array] | None = None  # added to ẋ: one row for every agent
    mask: tuple[float, int] | None = None  # the size and the seed of a random start for v
    mean_least: float | None = None  # the mean cost's least curvature, where it is known
    edge_gains: Array | None = None  # on each edge's adaptation, if they differ

    @property
    def modes(self) -> Array:
        return np.concatenate([spectrum.modes for spectrum in self.spectra])

    @property
    def only_decays(self) -> bool:
        """Whether all modes are real: x is the only state that acts, and the graph undirected."""
        flow = self.flow
        others = {*flow.auxiliary, *flow.multipliers} - {flow.gradient_state}
        plain = not (others or flow.adapts or self.settling or self.modes.imag.any())
        return plain and is_linear(flow)


@dataclass
class FlowState:
    y: Rates  # every state of the flow, by name
    t: float = 0.0
    steps: int = 0
    h: float = 0.0  # the integrator's step
    stretch: float = 1.0  # how far adapted weights may have stretched the spectrum
    slopes: Array | None = None


State = TypeVar("State", bound=FlowState)


class Flowing(Scheme[State]):
    """A scheme that integrates a flow."""

    integrator: Integrator

    def __init__(self, plan: FlowPlan, team: Team, block: CostBlock) -> None:
        self.plan = plan
        self.team = team
        self.block = block
        self.flow = plan.flow
        xi = 1.0 if plan.xi is None else plan.xi[team.ids, None]
        value = None if plan.settling is None else OptimalValue(plan.settling, team.ids)
        self.system = System(
            plan.flow, team, block, xi, value, plan.record, plan.disturbance, plan.edge_gains
        )
        self.smooth_field = is_smooth(plan.flow)
        self.reads_hessian = reads_hessian(plan.flow)
        if self.reads_hessian and block.size > DENSE_LIMIT:
            raise InputError(
                f"{type(plan.flow).__name__} holds a d×d Hessian for each agent, so it takes at "
                f"most {DENSE_LIMIT:,} unknowns, not {block.size:,}. Use proportional-integral."
            )
        chatters = not self.smooth_field and plan.until is None
        self.inexact = plan.flow.inexact or (_CHATTER if chatters else None)
        self.can_be_implicit = not gradient_is_explicit(plan.flow)
        self.integrator = INTEGRATORS[plan.integrator or "rk4"]
        self._stable: dict[tuple[float, ...], float] = {}

    def start(self, x: Array) -> Rates:
        initial = {name: rows[self.team.ids] for name, rows in self.plan.initial.items()}
        name = self.flow.conserved
        if self.plan.mask and name:
            scale, seed = self.plan.mask
            draws = np.random.default_rng([seed, 1]).normal(0, scale, (self.team.count, x.shape[1]))
            mask = draws - draws.mean(axis=0)  # the conserved state must still sum to zero
            initial[name] = initial.get(name, 0.0) + mask[self.team.ids]
        return self.system.start(x, initial)

    def survey(self) -> Rounds[None]:
        """Learn the range of the local curvatures, and choose the integrator if that is open."""
        block, regions = self.block, self.block.regions
        curvature = block.curvature(self.state.y["x"])
        curved = [not cost.quadratic for cost in block.costs]
        kinked = [not cost.smooth for cost in block.costs]
        bound = [region.count for region in regions] if regions else 0 * curvature[:, 0]
        rows = np.column_stack([-curvature[:, 0], curvature[:, 1], curved, kinked, bound])
        least, self.most, any_curved, any_kinked, any_bound = yield from self.team.max(rows)
        self.least = -least
        self.linear = not (any_curved or any_bound)
        modes = self.modes(self.least, self.most)
        stiff = modes.fastest > _STIFF * modes.fastest_coupling
        until = self.plan.until
        affordable = until is not None and until * modes.fastest < _AFFORDABLE_STEPS
        pays = stiff and not affordable and self.plan.step is None
        implicit = any_kinked or (pays and self.can_be_implicit)
        default = "implicit" if implicit else self._explicit_integrator()
        self.integrator = INTEGRATORS[self.plan.integrator or default]
        if not self.smooth_field and self.plan.step is None:
            self._guess_step()

    def _explicit_integrator(self) -> str:
        plan = self.plan
        if plan.step is not None:
            return "rk4"
        if not self.smooth_field:
            return "euler"  # a higher order gains nothing at a kink
        to_limit = plan.until is None and self.flow.gradient_state is not None
        return "chebyshev" if to_limit and plan.only_decays else "rk4"

    def _guess_step(self) -> None:
        """Fix a step for a field that has no stable one, and warn of it."""
        step = float(f"{_ROUGH_SHARE * self.stable_step(self.least, self.most):.1g}")
        self.plan = replace(self.plan, step=step)
        self.team.announce(
            Warned(
                f"The field of {type(self.flow).__name__} is not smooth, so no stable step follows "
                f"from it. The step {step:g} is a guess, from its slope at differences of 1. Give "
                "a step, and check that a shorter one changes little."
            )
        )

    def modes(self, least: float, most: float, stretch: float = 1.0) -> Modes:
        return Modes(self.flow, stretch * self.plan.modes, curvature_samples(least, most))

    def stable_step(self, least: float, most: float) -> float:
        stretch = coarse(self.state.stretch)
        key = (least, most, stretch)
        if key not in self._stable:
            step = self.integrator.stable_step(self.modes(least, most, stretch))
            self._stable[key] = min(step, self.step_for_value(stretch))
        return self._stable[key]

    def step_for_value(self, stretch: float = 1.0) -> float:
        """The stable step of the optimal value's z and q, which diffuse by the plain Laplacian."""
        if not self.system.value:
            return math.inf
        diffusion = Modes(PenalizedGradient(), stretch * self.plan.modes, np.zeros(1))
        return self.integrator.stable_step(diffusion)

    def stretch_rows(self, weights: Array) -> Array:
        """Per agent, a bound on λ_N over its first value: twice the degree bounds λ_N."""
        return 2 * self.system.links.collect(weights) / (self.plan.spectra[0].largest or 1.0)

    def graph_at(self, t: float) -> int:
        period = self.plan.switch_period
        if period is None:
            return 0
        return math.floor(t / period + _ON_A_SWITCH) % len(self.plan.spectra)

    def next_time(self, h: float) -> float:
        """Where a step of h ends, cut short at a switch of graphs or at `until`."""
        t, period = self.state.t, self.plan.switch_period
        edge = math.inf if self.plan.until is None else self.plan.until
        if period is not None:
            edge = min(edge, (math.floor(t / period + _ON_A_SWITCH) + 1) * period)
            if self.plan.until is not None and edge > self.plan.until - _ON_A_SWITCH * period:
                edge = self.plan.until
        return edge if t + h >= edge - _SLIVER * h else t + h

    def estimates(self) -> Estimates:
        state, names = self.state, self.flow.multipliers
        multipliers = state.y[names[0]] if names else np.zeros(0)
        return Estimates(state.t, state.y["x"], multipliers, state.slopes)

    def edge_weights(self) -> Array | None:
        return self.state.y.get("weights")

    def outputs(self) -> dict[str, Array]:
        return {name: self.state.y[name] for name in self.flow.auxiliary}

    def details(self) -> dict[str, object]:
        return {"integrator": self.integrator.name, "step": self.state.h}

    def step_remedy(self, safe: float) -> str | None:
        """Advice for a divergence that the flow itself, or the user's step, explains."""
        if self.modes(self.least, self.most).growth > 0 and self.plan.modes.imag.any():
            return (
                "With these gains the flow itself is unstable on this directed graph. Lower the "
                "gain on the integral (omega in SecondOrder), or use the consensus method."
            )
        step = self.plan.step
        if not self.smooth_field:
            return f"The field is not smooth, and the step {step:g} may be too long. Shorten it."
        if step is not None and step > safe:
            other = ", or leave the step out"
            modes = self.modes(self.least, self.most)
            if self.can_be_implicit and step <= INTEGRATORS["implicit"].stable_step(modes):
                other = ', leave the step out, or use integrator="implicit"'
            return (
                f"The step {step:g} is too long for {self.integrator.name} here. Try step="
                f"{safe:.2g}{other}."
            )
        if self.reads_hessian and not self.linear:
            return (
                "Some agent may have gone where its Hessian is singular. Add a ridge, leave any "
                "step or period out, or use proportional-integral."
            )
        return None


def coarse(value: float) -> float:
    """`value` rounded up by a tenth at most, so that a slowly changing one can key a cache."""
    return _CACHE_GRID ** math.ceil(math.log(value, _CACHE_GRID)) if 0 < value < math.inf else 0.0


@dataclass(frozen=True)
class Messaging:
    trigger: Trigger
    faults: LinkFaults
    seed: int
    record: bool

    @property
    def check_every(self) -> int:
        return 1 if isinstance(self.trigger, Periodic) else _TICKS_BETWEEN_CHECKS
