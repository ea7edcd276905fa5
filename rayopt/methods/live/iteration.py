"""The driver's part in a live run: it looks a few times a second, sets the pace, and stops it.

A look is two rounds, during which the agents go on. Only for a bound are they paused.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.errors import ClusterError, listing
from rayopt.methods.base import Outcome, Reading
from rayopt.methods.iteration import Iteration, Look
from rayopt.methods.live.clock import Clock
from rayopt.methods.live.pace import Timing, seconds_per_tick
from rayopt.methods.live.scheme import Live, Tally
from rayopt.methods.scheme import Estimates
from rayopt.methods.stopping.verdict import Status
from rayopt.numerics.arrays import HUGE, Array, row_squares
from rayopt.runtime.rounds import OutOfRounds, Rounds
from rayopt.runtime.rounds.events import Logged, Noted
from rayopt.runtime.rounds.state import Packed

# Seconds between looks. They double from the first, so that a poor first pace is soon mended.
_FIRST_SPELL = 0.02
_USUAL_SPELL = 0.25
_TICKS_PER_SPELL = 8  # if those take longer, since a look costs about a step
_LONGEST_SPELL = 2.0  # so that Ctrl-C is heeded
_SHORTEST_SPELL = 0.01  # before the look at which the run is expected to be done
_AIM = 0.7  # of tol: the error that is expected then
_ROUNDS_PER_LOOK = 2
_RUNAWAY = 30  # a disagreement that has grown by this factor is an instability
_SETBACK = 2.0  # the factor by which the clock then slows
_MOST_CAUTION = 64.0  # if it is still unstable that slowly, delays are not the cause
_RECOVERY = 0.9  # what is left of that caution after each look that finds no fault
_LONG_LAG = 10  # margins: after so long an absence, the errors before it say nothing of a stall
_MOST_DEAF_LOOKS = 240  # a minute or more, in which a first letter has not come
_UNREPEATABLE = (
    "A live run does not repeat exactly: its steps and messages depend on the machine's timing. "
    "The bound on its answer does not."
)


@dataclass
class LiveState:
    """All of a live run that a checkpoint holds, beside the monitor's state."""

    agents: Packed  # at the last look that found no fault
    ticks: int = 0
    spread: float = 0.0  # the disagreement at that look
    calm: float = 0.0  # the lowest to which it had fallen; 0 before the agents have moved
    caution: float = 1.0
    setbacks: int = 0
    seconds: float = 0.0  # for which the agents have run
    steps: list[int] = field(default_factory=list)  # by worker
    longest_delay: float = 0.0


class _Account(NamedTuple):
    """One worker's doings since the last look."""

    worker: int
    ticks: int
    counts: tuple[int, int, int]  # messages, their bytes, and the bytes really sent
    steps: int
    lag: int
    longest_delay: float
    seconds: float
    lines: int
    timing: Timing


class _Census(NamedTuple):
    """All workers' accounts together."""

    first_tick: int
    last_tick: int
    counts: tuple[int, ...]
    steps: list[int]
    lag: int
    longest_delay: float
    seconds: float
    lines: int
    period: float


def _census_of(margin: float, accounts: Sequence[_Account | None]) -> _Census:
    _, ticks, counts, steps, lags, delays, seconds, lines, timings = zip(
        *sorted(filter(None, accounts)), strict=True
    )
    totals = tuple(map(sum, zip(*counts, strict=True)))
    worst = max(lags), max(delays), max(seconds)
    period = seconds_per_tick(timings, margin)
    return _Census(min(ticks), max(ticks), totals, list(steps), *worst, sum(lines) // 2, period)


class LiveIteration(Iteration):
    """One of its steps is a spell in which the agents run, and a look at them."""

    def setup(self) -> Rounds[None]:
        yield from super().setup()
        assert self.team.post is not None and isinstance(self.scheme.inner, Live)
        self._post, self._agents = self.team.post, self.scheme.inner
        self._clock = Clock(self._agents, self._post)
        self.state.scheme = self._live = LiveState(self._agents.saved())
        self._begun = self._running = False
        self._budget = math.inf
        self._bytes_counted = self._post.bytes_sent
        self._counted_at = time.monotonic()
        self._period = self._spell = self._wait = _FIRST_SPELL
        self._lag = self._lines = 0  # the worst since the disagreement last fell; see `_Census`
        self._deaf_looks = 0
        self._last_error: tuple[int, float] | None = None  # with its tick

    def step(self) -> Rounds[None]:
        self._budget = self.team.budget
        if not self._begun:
            yield from self._begin()
        if not self._running:
            self._running, self._counted_at = True, time.monotonic()
            self._set_clock()
            self._clock.start()
        self._clock.wait(self._wait)
        suggested, runaway = yield from self._clock.between_steps(self._watch())
        if runaway:
            yield from self._pause()
            yield from self._go_back()
        elif suggested is not None:
            yield from self._pause()
            yield from self._judge(suggested)
            self._last_error = None  # a bound that fails recalibrates the readings

    def _begin(self) -> Rounds[None]:
        self._agents.load(self._live.agents, self._live.ticks)
        self.monitor.smooth_costs()
        self._clock.rehearse()
        yield from self._post.connect(self.team)
        began = time.monotonic()
        yield from self._count()
        # No letter has been timed yet. One takes less than a round through the driver does.
        self._period = max(self._period, (time.monotonic() - began) / (1 + self._agents.margin))
        yield from self._start_from_saved()

    def _start_from_saved(self) -> Rounds[None]:
        live = self._live
        if live.ticks:  # the first messages get a tick of their own
            live.ticks = int(min(live.ticks + 1, self._agents.last_tick))
            self._agents.load(live.agents, live.ticks)
            yield from self._agents.rebalance()
        self._clock.begin()
        self._begun, self._lag, self._last_error = True, 0, None
        self._spell = self._wait = max(_FIRST_SPELL, min(self._period, _LONGEST_SPELL))

    def _go_back(self) -> Rounds[None]:
        """Return to the last sound states with a slower clock. Flow time does not go back."""
        self._live.caution *= _SETBACK
        self._live.setbacks += 1
        self.state.trend.forget_errors()
        yield from self._start_from_saved()

    def _set_clock(self) -> None:
        live, left = self._live, self._budget - self.team.traffic.rounds - _ROUNDS_PER_LOOK
        horizon = min(live.ticks + max(left, 1), self._agents.last_tick, np.iinfo(np.uint32).max)
        self._clock.set(live.caution * self._period, int(horizon))

    def _pause(self) -> Rounds[None]:
        """Stop every agent, and bring all to one tick."""
        self._clock.stop()
        yield from self._clock.between_steps(self._count())
        self._running = False
        self._clock.catch_up()
        self._agents.settle(self._live.ticks)

    def _count(self) -> Rounds[_Census]:
        """Spend a round on the workers' accounts, and add them to the run's."""
        team, live, post, state = self.team, self._live, self._post, self.state
        if team.traffic.rounds >= team.budget:
            raise OutOfRounds  # before the accounts are taken, or they would be lost
        tally = self._take_tally()
        now, running = time.monotonic(), self._running
        account = _Account(
            post.worker,
            self._agents.ticks,
            (tally.messages, tally.bytes, post.bytes_sent - self._bytes_counted),
            tally.steps,
            tally.lag,
            self._clock.report(),
            (now - self._counted_at) * running,
            post.lines,
            self._clock.timing(),
        )
        self._bytes_counted, self._counted_at = post.bytes_sent, now
        accounts = [account, *[None] * (len(team) - 1)]
        census = yield from team.gather(accounts, partial(_census_of, self._agents.margin))
        messages, volume, sent = census.counts
        # A step that every agent has taken counts as a round, as in a synchronized run.
        steps, traffic = min(census.steps), team.traffic
        team.traffic = replace(
            traffic,
            rounds=int(min(traffic.rounds + steps, self._budget)),
            messages=traffic.messages + messages,
            bytes=traffic.bytes + volume,
            posted_bytes=traffic.posted_bytes + sent,
        )
        state.steps += steps
        live.steps = np.add(live.steps or 0, census.steps).tolist()
        live.seconds += census.seconds
        live.longest_delay = max(live.longest_delay, census.longest_delay)
        if running:
            speed = (census.last_tick - live.ticks) * self._agents.tick / census.seconds
            self._log_clock(census, speed)
        live.ticks, self._lag = census.last_tick, max(self._lag, census.lag)
        self._period, self._lines = census.period, census.lines
        return census

    def _take_tally(self) -> Tally:
        tally, self._agents.tally = self._agents.tally, Tally()
        for t, x in tally.samples:
            seen = self.scheme.posed.restored(Estimates(t, x, np.zeros(0)))
            super()._report_sample(t, self._start.coordinates.point(seen.x))
        self.state.gradient_calls += tally.gradient_calls
        self.state.inner_calls = self.state.inner_calls + tally.inner_calls
        return tally

    def _report_sample(self, t: float, x: Array) -> None:
        """Keep no sample of a look, at which each worker has another time."""

    def _log_clock(self, census: _Census, speed: float) -> None:
        row = {
            "seconds": self.team.seconds,
            "time": self._agents.time(census.last_tick),
            "speed": speed,
            "bytes_sent": self.team.traffic.posted_bytes,
            "driver_bytes": self.team.traffic.driver_bytes,
        }
        self.team.announce(Logged("clock", {name: np.array([row[name]]) for name in row}))

    def _watch(self) -> Rounds[tuple[Status | None, bool]]:
        """Look at the agents. Return the ending that this suggests, and whether they ran away."""
        team, monitor, live = self.team, self.monitor, self._live
        self._require_contact()
        saved, pending = self._agents.saved(), self._look()
        census = yield from self._count()
        look = self._at_common_time(pending())
        assert look.mean is not None
        apart = team.later_max(row_squares(look.estimates.x - look.mean))
        with team.steered(monitor.smoothing is not None):
            read = monitor.read(look.estimates, look.mean) if look.size < HUGE else None
        yield from team.flush()
        reading = read() if read else None
        if self._ran_away(math.sqrt(apart.value), look.size):
            return None, True
        live.agents, live.caution = saved, max(1.0, _RECOVERY * live.caution)
        if census.lag > _LONG_LAG * (1 + self._agents.margin):
            self.state.trend.forget_errors()
        suggested = self._suggest_ending(look, reading)
        if suggested is None and census.first_tick >= self._agents.last_tick:
            suggested = "reached_time"
        if suggested is None and reading is not None:
            yield from self._prepare_next(look, reading)
        return suggested, False

    def _require_contact(self) -> None:
        """End the run if a neighbour answers the driver again and again, and is never heard."""
        self._deaf_looks = self._deaf_looks + 1 if self._agents.broadcasts.unheard else 0
        if self._deaf_looks > _MOST_DEAF_LOOKS:
            raise ClusterError(
                f"No message of a neighbour reaches {listing(self.team.names)}. A live run needs "
                "nodes that can connect to one another. Open Ray's worker ports, or leave live out."
            )

    def _at_common_time(self, look: Look) -> Look:
        t, traffic = self._agents.time(self._live.ticks), self.team.traffic
        counts = {"round": traffic.rounds, "messages": traffic.messages, "bytes": traffic.bytes}
        row = replace(look.row, time=t, **counts)
        return replace(look, estimates=replace(look.estimates, t=t), row=row)

    def _ran_away(self, spread: float, size: float) -> bool:
        """Whether delays have made the flow unstable, which shows as a growing disagreement."""
        live, agents = self._live, self._agents
        grown = not spread <= _RUNAWAY * max(live.calm or HUGE, self.goal.tol * size)
        delayed = self._lag > agents.margin / 2 and live.caution < _MOST_CAUTION
        if grown and delayed and not (agents.suspect or agents.plan.disturbance):
            return True
        if grown or not live.calm:
            live.calm = max(spread, size) if self.state.steps else 0.0
        elif spread < min(live.spread, live.calm):
            live.calm, self._lag = spread, 0
        live.spread = spread
        return False

    def _prepare_next(self, look: Look, reading: Reading) -> Rounds[None]:
        """Set the pace, give the monitor its turn, and choose when to look again."""
        monitor, goal = self.monitor, self.goal
        self._set_clock()
        self._plan_look(reading.error if look.row.error is None else look.row.error)
        if goal.reference is None and look.mean is not None and look.size < math.sqrt(HUGE):
            if (yield from monitor.study(look.mean, self.state.steps)):
                self.state.trend.forget_errors()
                self._last_error = None
            if goal.until is None:
                yield from monitor.tighten(self.team.flush)
        if monitor.update_smoothing(reading):
            monitor.smooth_costs()
            self.scheme.costs_changed()

    def _plan_look(self, error: float) -> None:
        """Look again after a spell, or sooner if the error should meet tol by then."""
        live = self._live
        period = live.caution * self._period
        longest = min(max(_USUAL_SPELL, _TICKS_PER_SPELL * period), _LONGEST_SPELL)
        self._spell = self._wait = min(2 * self._spell, longest)
        before, self._last_error = self._last_error, (live.ticks, error)
        if before and self.goal.until is None and 0 < error < before[1] < math.inf:
            spans = math.log(error / (_AIM * self.goal.tol)) / math.log(before[1] / error)
            expected = spans * (live.ticks - before[0]) * period
            self._wait = min(max(expected, _SHORTEST_SPELL, period), self._spell)

    def finish(self, status: Status) -> Rounds[Outcome]:
        if not hasattr(self, "_live"):  # it ended during set-up
            return (yield from super().finish(status))
        live = self._live
        if self._running:
            yield from self._pause()
        if self._begun:
            self._take_tally()
        else:
            self._agents.load(live.agents, live.ticks)
        self.team.announce(Noted(_UNREPEATABLE))
        if live.setbacks:
            self.team.announce(
                Noted(
                    "Late messages unsettled the agents, so they went back to their last sound "
                    "states, and the clock slowed."
                )
            )
        outcome = yield from super().finish(status)
        return replace(outcome, details=outcome.details | {"live": self._details()})

    def _details(self) -> dict[str, object]:
        live, agents = self._live, self._agents
        return {
            "speed": agents.time(live.ticks) / (live.seconds or math.inf),
            "delay_margin": agents.margin * agents.tick,
            "longest_delay": live.longest_delay,
            "lines": self._lines,
            "steps": live.steps,
            "setbacks": live.setbacks,
        }
