"""A flow on one worker's agents, which step when their clock says so and never wait for others.

Time moves in the ticks of a synchronized run. If every letter comes within a tick, the agents take
the very steps of such a run. Nothing here knows what a second is.
"""

import math
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from rayopt.errors import InputError
from rayopt.methods.integrating.integrators import join_states, split_states
from rayopt.methods.integrating.sampled import Sampled
from rayopt.methods.live.broadcasts import Broadcasts, tick_of
from rayopt.numerics.arrays import HUGE, Array, row_squares
from rayopt.runtime.post import Letter
from rayopt.runtime.rounds import Rounds
from rayopt.runtime.rounds.state import Packed
from rayopt.triggers.rules import Moment, TriggerState

T = TypeVar("T")
_SLIVER = 1e-6  # of a tick: what would be left before `until` is not worth a tick of its own
_SHIFTING = 0.05  # the curvature is measured at each tick while it changes by this share
_FIRST_TICKS = 8  # and at each of these
_MEASURE_EVERY = 16  # ticks, once it is steady
_THINNING = 10  # samples are a tick further apart after each so many ticks
_TRAJECTORY_THINNING = 200  # a run to a set time is there for its trajectory, so it keeps more


def alone(steps: Rounds[T]) -> T:
    """Run to its end something that asks for no round."""
    try:
        next(steps)
    except StopIteration as end:
        return end.value
    raise InputError("This flow needs a sum over the network at each step, so it cannot run live.")


@dataclass
class Tally:
    """What the agents here have done since it was last taken."""

    steps: int = 0
    lag: int = 0  # the most ticks that they missed at once, or by which a letter came late
    messages: int = 0  # vectors, one for each link crossed
    bytes: int = 0
    gradient_calls: int = 0
    inner_calls: Array | float = 0.0
    samples: list[tuple[float, Array]] = field(default_factory=list)  # of x, with their times


class Live(Sampled):
    """Call `begin` after `setup`, and then `hear` and `advance` in place of `step`."""

    def setup(self) -> Rounds[None]:
        yield from super().setup()
        state, until = self.state, self.plan.until
        self.tick = state.tick = yield from self._tick()
        self.last_tick = math.inf if until is None else math.ceil(until / self.tick - _SLIVER)
        # A value that is held for a period is late by half of it on average. So of the longest
        # stable period, half of what the tick leaves over is the delay that the flow can bear.
        self.margin = max(self.stable_period(state.stretch) / self.tick - 1, 0.0) / 2  # in ticks
        self.ticks = self.newest = self._next_sample = 0  # `newest` is the latest tick heard of
        self.tally = Tally()
        self._trigger_state: TriggerState | None = None
        self._start = state.y

    def time(self, tick: int) -> float:
        return min(tick * self.tick, self.plan.until or math.inf)

    def saved(self) -> Packed:
        """Return all that `load` needs. It holds no message, and fits any other worker's."""
        return {
            "y": self.state.y,
            "trigger": self._trigger_state,
            "most": self.state.most,
            "next_sample": self._next_sample,
        }

    def load(self, saved: Packed, tick: int) -> None:
        """Put the agents back into saved states, which need not be of this tick."""
        state = self.state
        state.y, self._trigger_state, state.most = saved["y"], saved["trigger"], saved["most"]
        state.t, state.slopes, state.shifting = self.time(tick), None, True
        self.ticks = self.newest = tick
        self._next_sample = max(self._next_sample, saved["next_sample"])

    def rebalance(self) -> Rounds[None]:
        """Restore the conserved sum, of states that were saved at slightly different moments."""
        if name := self.flow.conserved:
            y = self.state.y
            excess = yield from self.team.sum(y[name] - self._start[name])
            self.state.y = self.system.project(y | {name: y[name] - excess / self.team.count})

    def begin(self) -> None:
        """Put everyone's present values in force. They go out in whole letters."""
        y, conserved = self.state.y, self.flow.conserved
        values, links = join_states(y, self.system.sends), self.system.links
        self.broadcasts = Broadcasts(links, values, self.block.size if conserved else 0)
        self._origin = self.state.t  # of the integrals
        self._at_origin = y
        self._unread: list[Letter] = []
        self._overflowed = False
        self._decided = self.ticks
        self._sent = np.full(len(values), self.ticks)
        self._count(np.ones(len(values), bool), 2 * self.broadcasts.message_size)
        self._sample()

    def whole(self, worker: int) -> bytes:
        return self.broadcasts.whole(worker, self.ticks)

    @property
    def ready(self) -> bool:
        """Whether every neighbour has been heard once, and nothing has overflowed."""
        return not (self.broadcasts.unheard or self._overflowed)

    def hear(self, letters: list[Letter]) -> None:
        """Take in letters. Each comes into force at its tick, or at once if no step can follow."""
        for letter in letters:
            self.newest = max(self.newest, tick_of(letter))
            self.tally.lag = max(self.tally.lag, self.ticks - tick_of(letter))
        self._unread += letters
        self._read(self.ticks if self.ready else math.inf)

    def _read(self, tick: float) -> None:
        unread, self._unread = self._unread, []
        for letter in unread:
            if tick_of(letter) <= tick:
                self.broadcasts.take(letter)
            else:
                self._unread.append(letter)

    def advance(self, target: int, count: int) -> tuple[Array, dict[int, bytes]]:
        """Integrate over the last `count` ticks up to `target`, and ask the trigger.

        The agents sleep through any earlier ticks, which only the conserved state makes up for.
        Returns who sends, and the letter for each worker that listens to one of them.
        """
        tally, block = self.tally, self.block
        calls, inner = block.gradient_calls, block.inner_calls.copy()
        tally.lag = max(tally.lag, target - self.ticks - 1)
        for tick in range(target - count, target):
            self._read(tick)
            self.move_to(tick)
            self._integrate(self.time(tick + 1))
        self.ticks = target
        self._overflowed = not np.abs(self.state.y["x"]).max() < HUGE
        tally.steps += count
        tally.gradient_calls += block.gradient_calls - calls
        tally.inner_calls = tally.inner_calls + (block.inner_calls - inner)
        self._sample()
        if target == self.last_tick:
            return np.zeros(len(self.team), bool), {}
        return self._decide()

    def move_to(self, tick: int) -> None:
        """Set the clock, the held values, and the conserved state that their integrals give."""
        state, system, name = self.state, self.system, self.flow.conserved
        self.ticks, state.t = tick, self.time(tick)
        self._differences = system.links.differences(self.broadcasts.values)
        system.held = split_states(self._differences, state.y, system.sends)
        if name:
            integrals = self.broadcasts.integrals(self._differences, state.t - self._origin)
            gained = self._repair * system.xi * system.links.laplacian(integrals)
            state.y = system.project(state.y | {name: self._at_origin[name] + gained})

    def settle(self, tick: int) -> None:
        """Bring paused agents to the tick that all workers share."""
        if self.ready:
            self.move_to(tick)
        self.ticks, self.state.t = tick, self.time(tick)
        self._sample()

    def _integrate(self, end: float) -> None:
        state = self.state
        self._watch_curvature()
        # Whole ticks are exactly as long as each other, which lets a proximal step keep its factor.
        span = end - state.t if end == self.plan.until else self.tick
        integrator, count = self._substeps_for(span)
        h = state.h = span / count
        for k in range(count):
            step = alone(integrator.step(self.system, state.t + k * h, state.y, h, None, False))
            state.y, state.slopes = step.y, step.slopes
        state.t = end
        state.steps += 1

    def _watch_curvature(self) -> None:
        """Keep explicit substeps stable. The greatest curvature here is all that they need."""
        state = self.state
        watch = not self.linear and self.plan.step is None and self.integrator.name != "implicit"
        if watch and (state.shifting or state.steps % _MEASURE_EVERY == 0):
            most = float(self._stiffness()[:, 0].max())
            if math.isfinite(most):
                changed = abs(most - state.most) > _SHIFTING * state.most
                state.shifting = state.steps < _FIRST_TICKS or changed
                state.most = most

    def _decide(self) -> tuple[Array, dict[int, bytes]]:
        state, links, broadcasts = self.state, self.system.links, self.broadcasts
        values = join_states(state.y, self.system.sends)
        size = self.block.size
        stale, gaps = broadcasts.values[: len(values)] - values, self._differences[:, :size]
        now = Moment(
            t=state.t,
            drift=row_squares(stale),
            disagreement=links.collect(links.weights * row_squares(gaps)),
            degree=links.degree,
            silence=(self.ticks - self._sent) * self.tick,
            elapsed=(self.ticks - self._decided) * self.tick,
            approach=(stale[:, :size] * links.laplacian(gaps)).sum(axis=1),
        )
        who, self._trigger_state = self.trigger.decide(now, self._trigger_state)
        self._decided = self.ticks
        if not who.any():
            return who, {}
        self._sent[who] = self.ticks
        self._count(who, broadcasts.message_size)
        return who, broadcasts.send(who, values, self.ticks, state.t - self._origin)

    def _count(self, who: Array, size: int) -> None:
        crossings = int(self.system.links.fanout[who].sum())
        self.tally.messages += crossings * len(self.system.sends)
        self.tally.bytes += crossings * size

    def _sample(self) -> None:
        """Note the estimates for each sample that has come due. All workers have the same ticks."""
        thinning = _THINNING if self.plan.until is None else _TRAJECTORY_THINNING
        while (due := self._next_sample) <= self.ticks:
            self.tally.samples.append((self.time(due), self.state.y["x"]))
            following = due + 1 + due // thinning
            passes_the_end = due < self.last_tick < following
            self._next_sample = int(self.last_tick) if passes_the_end else following

    def remedy(self) -> str:
        if self.reads_hessian and not (self.linear or self.suspect):
            return (
                f"A live run keeps its first tick, {self.tick:.2g}, which is too long for this "
                "flow where the costs are much flatter than at the start. Give a shorter step."
            )
        return super().remedy()

    def rehearse(self) -> None:
        """Integrate over a tick and undo it, so that a step can be timed."""
        state, system = self.state, self.system
        before = vars(state).copy()
        values = join_states(state.y, system.sends)
        agreed = np.zeros((len(system.links.edges), values.shape[1]))
        system.held = split_states(agreed, state.y, system.sends)
        self._integrate(state.t + self.tick)
        vars(state).update(before)
