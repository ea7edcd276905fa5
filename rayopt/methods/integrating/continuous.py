"""A flow whose agents always see their neighbours' current state."""

import math
from dataclasses import dataclass

import numpy as np

from rayopt.flows import Rates
from rayopt.methods.block import CostBlock
from rayopt.methods.integrating.flowing import Flowing, FlowPlan, FlowState
from rayopt.methods.integrating.integrators import Chebyshev, Step
from rayopt.methods.integrating.probing import gradient_gain, steepens
from rayopt.methods.scheme import GENERAL_REMEDY
from rayopt.numerics.arrays import TINY, Array, row_squares
from rayopt.runtime.rounds import Rounds, Team

_RECENTRE_EVERY = 128  # steps; a floating state grows by too little in these to lose a digit
_TRAJECTORY_FLOOR = 1e-11  # a local error under this share of x always passes along a trajectory
_LIMIT_FLOOR = 1e-14  # the same near the limit, where the moves themselves are rounding
_SHORTEST_SHARE = 1e-14  # of the time: t cannot show a shorter step
_SHORTEST = 1e-100  # the shortest step while t is still zero
# Step control as in Hairer and Wanner, "Solving Ordinary Differential Equations II", IV.2.
_AIM = 0.8  # the error aimed at, over its bound
_REJECTED = 2  # the error past which a step is taken again, over its bound
_MOST_SHRINKING = 0.1  # the least factor from one step to the next
_MOST_GROWTH = 3.0  # the greatest
_CONTROL_GAIN = 0.3  # of the controller, on both the error and its change
_LEAST_RATIO = 1e-4  # an error of zero says nothing about how long the step may be
_STIFFENING = 2  # by which the fastest mode may quicken within one of Chebyshev's steps
_RETREAT = 0.25  # of such a step, where it quickened by more


@dataclass
class ContinuousState(FlowState):
    carry: Rates | None = None
    last_ratio: float = 1.0
    fastest: float = 0.0  # the rate up to which Chebyshev's next step must be stable


def _is_shortest(h: float, t: float) -> bool:
    """Whether no shorter step exists. This one then passes, and the monitor reports on it."""
    return h <= _SHORTEST_SHARE * t or h < _SHORTEST


class Continuous(Flowing[ContinuousState]):
    """Integrates with the user's step exactly, or else with a stable one.

    Where the stiffness can change, or the trajectory is wanted, that step is controlled: the local
    error must stay a small part of the distance moved. Unlike a bound relative to the state, this
    holds a stiff mode down all the way to the optimum.
    """

    def __init__(self, plan: FlowPlan, team: Team, block: CostBlock, x: Array) -> None:
        super().__init__(plan, team, block)
        self.state = ContinuousState(self.start(x))

    def setup(self) -> Rounds[None]:
        yield from self.survey()
        steady_gain = gradient_gain(self.flow, 0.0) == gradient_gain(self.flow, 1.0)
        self._steady = self.linear and steady_gain and not steepens(self.flow)
        varies = not self._steady or self.flow.adapts or self.plan.until is not None
        self._controlled = self.plan.step is None and varies
        self.state.h = self.plan.step or self.stable_step(self.least, self.most)
        if isinstance(self.integrator, Chebyshev):
            room = 1 if self.linear else _STIFFENING
            self.state.fastest = room * self.modes(self.least, self.most).fastest
            if self._controlled:  # its steps then grow from Euler's
                self.state.h = 1 / (self.state.fastest or 1.0)

    def step(self) -> Rounds[None]:
        state, system = self.state, self.system
        judge = self._judge_stiffness if isinstance(self.integrator, Chebyshev) else self._judge
        system.graph = self.graph_at(state.t)
        due: tuple[str, ...] = ()
        if state.steps and state.steps % _RECENTRE_EVERY == 0:
            due = self.flow.floating
        with self.team.steered(False):  # only Ly matters, so these change nothing but rounding
            totals = {name: self.team.later_sum(state.y[name]) for name in due}
        accepted = False
        while not accepted:
            end = self.next_time(state.h)
            h = state.h if end == state.t + state.h else end - state.t
            system.fastest = state.fastest
            step = yield from self.integrator.step(
                system, state.t, state.y, h, state.carry, self._controlled
            )
            accepted = not self._controlled or (yield from judge(step, h))
        y = step.y
        if system.value:
            y = yield from self._contribute(y, end)
        for name, total in totals.items():
            y = y | {name: y[name] - total.value / self.team.count}
        stale = system.value or self.graph_at(end) != system.graph
        state.y = y
        state.t = end
        state.slopes = step.slopes
        state.carry = None if stale else step.carry
        state.steps += 1

    def _contribute(self, y: Rates, t: float) -> Rounds[Rates]:
        """Add the values of the agents that have settled to the optimal value's estimate."""
        value, system = self.system.value, self.system
        assert value is not None
        heard = yield from system.hear(t, y, ("x",))
        Lx = system.links.laplacian(heard["x"], y.get("weights"))
        settled = value.settled(y, Lx, y["x"] - self.state.y["x"])
        return y | value.contribute(y, settled, self.block.value(y["x"]))

    def _judge_stiffness(self, step: Step, h: float) -> Rounds[bool]:
        """Accept a Chebyshev step if it had stages enough for the curvatures where it ended."""
        state, x = self.state, step.y["x"]
        lost = np.asarray(~np.isfinite(x).all(axis=1))
        curvature = self.block.curvature(np.where(lost[:, None], state.y["x"], x))
        flatness, most, any_lost = yield from self.team.max(
            np.column_stack([-curvature[:, 0], curvature[:, 1], lost])
        )
        modes = self.modes(-flatness, most)
        if _is_shortest(h, state.t):
            return True
        if any_lost or modes.fastest > state.fastest:
            state.h = _RETREAT * h
            state.fastest = min(max(modes.fastest, state.fastest), _STIFFENING * state.fastest)
            return False
        state.h = min(_MOST_GROWTH * state.h, self.integrator.stable_step(modes))
        state.fastest = _STIFFENING * modes.fastest
        return True

    def _judge(self, step: Step, h: float) -> Rounds[bool]:
        """Accept or reject a step, and choose the next."""
        state, system, count = self.state, self.system, len(self.team)
        moved = np.zeros(count)
        # A floating state never rests, so its drift would excuse any error.
        resting = [name for name in self.flow.auxiliary if name not in self.flow.floating]
        for name in ("x", *resting, *self.flow.multipliers):
            change, owners = step.y[name] - state.y[name], system.owners(name)
            if owners is None:
                moved += row_squares(change)
            else:
                moved += np.bincount(owners, change**2, count)
        # Multipliers are left out of the error: their rates jump, and x feels them in any case.
        error = sum(row_squares(step.error[name]) for name in ("x", *self.flow.auxiliary))
        rows = np.column_stack([error, moved, row_squares(step.y["x"]), np.zeros((count, 2))])
        if self.flow.adapts:
            drift = np.abs(step.error["weights"]) / state.y["weights"]
            np.maximum.at(rows[:, 3], system.links.receivers, drift)
            rows[:, 4] = self.stretch_rows(step.y["weights"])
        *squares, drift, stretch = yield from self.team.max(rows)
        error, move, size = np.sqrt(squares)
        to_time = self.plan.until is not None
        allowed = self.integrator.trajectory_tol if to_time else self.integrator.limit_tol
        floor = (_TRAJECTORY_FLOOR if to_time else _LIMIT_FLOOR) * size + TINY
        ratio = float(np.max([error / (allowed * move + floor), drift / allowed]))
        if _is_shortest(h, state.t):
            return True
        power = 1 / self.integrator.error_order
        if not ratio <= _REJECTED:
            shrinking = _AIM * ratio**-power if math.isfinite(ratio) else 0.0
            state.h = h * max(shrinking, _MOST_SHRINKING)
            return False
        ratio = max(ratio, _LEAST_RATIO)
        # A proportional-integral controller, which does not rattle at the limit of stability.
        gain = _CONTROL_GAIN * power
        factor = (_AIM / ratio) ** gain * (state.last_ratio / ratio) ** gain
        state.last_ratio = ratio
        state.stretch = max(float(stretch), 1.0)
        proposed = h * min(factor, _MOST_GROWTH)
        if h < state.h:  # a step that was cut short is no reason to shorten the next
            proposed = max(proposed, state.h)
        state.h = min(proposed, self._longest_step())
        return True

    def _longest_step(self) -> float:
        """The stable step, for whatever part of the stiffness is known to stay."""
        if self._steady:
            return self.stable_step(self.least, self.most)
        return self.step_for_value() if self.reads_hessian else self.stable_step(0, 0)

    def value_estimates(self) -> Array | None:
        return self.system.value.estimate(self.state.y) if self.system.value else None

    def remedy(self) -> str:
        advice = self.step_remedy(self.stable_step(self.least, self.most))
        if advice is None and self.plan.step is not None:
            return (
                f"The system may have stiffened past the step {self.plan.step:g}: leave the step "
                f"out, so that it follows. {GENERAL_REMEDY}"
            )
        return advice or GENERAL_REMEDY
