"""The loop around any iterative scheme: it watches, records, and asks for a verdict."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from rayopt.methods.advice import Advice
from rayopt.methods.base import (
    LocalProblem,
    Monitor,
    Outcome,
    Reading,
    SavedState,
    Solver,
    history_row,
)
from rayopt.methods.monitors import DistanceMonitor, KinkMonitor, LassoMonitor
from rayopt.methods.prepare import Start, prepare, report_multipliers, unstarted
from rayopt.methods.scheme import GENERAL_REMEDY, Estimates
from rayopt.methods.stopping.verdict import (
    UNKNOWN,
    Goal,
    Status,
    closing_verdict,
    describe,
    verdict,
)
from rayopt.methods.trend import Trend
from rayopt.methods.tuning.posing import Posed, PosedScheme, require_narrow
from rayopt.numerics.arrays import HUGE, Array, norm, row_squares
from rayopt.results.result import Located
from rayopt.runtime.rounds import OutOfRounds, Rounds, Team
from rayopt.runtime.rounds.events import (
    EdgeWeights,
    FinalStates,
    HistoryRow,
    Noted,
    Sample,
    ValueSample,
)

_WHOLE_SAMPLE = 2048  # numbers: up to here a trajectory's sample is kept whole
_CORNER_AGENTS = 32  # past that, only for these agents
_CORNER_UNKNOWNS = 8  # and these unknowns
_TRAJECTORY_THINNING = 500  # a run to a set time is there for its trajectory, so it keeps more
_VALUE_THINNING = 150  # the optimal value's estimates begin late, and then move quickly
_VALUE_ROUNDING = 1e-12  # of q/z, which has been added up over a whole run
_SWING_PATIENCE = 20  # steps with no progress after which a suspect scheme swings without end
_STALL_PATIENCE = 300  # steps with no progress after which a scheme has stalled
_AGREED = 1e-9  # if its agents agree this well
_LOST = 0.1  # a stall further out than this says more about the costs than about the method
_MOST_SILENT_STEPS = 1000  # for which sums wait: a method that never talks must still be watched

SchemeMaker: TypeAlias = Callable[[Posed], Rounds[PosedScheme]]


@dataclass(frozen=True)
class Posing:
    """How the problem is put to a scheme."""

    standardise: bool = False
    whiten: bool = False  # after standardising
    steered: bool = True  # whether a monitor's readings may change the costs on the way


@dataclass
class Look:
    """The estimates at one moment, and what the next round told about them."""

    estimates: Estimates
    row: HistoryRow
    mean: Array | None = None  # None once it has been read
    size: float = 0.0  # of the largest estimate


@dataclass
class IterationState:
    """A check takes two steps, and rides on their rounds: the mean, then a reading at the mean."""

    scheme: object  # the scheme's state
    monitor: object  # the monitor's state
    smoothing: object  # the monitor's `smoothing`
    look: Look
    trend: Trend = field(default_factory=Trend)
    steps: int = 0
    next_check: int = 0
    gradient_calls: int = 0
    inner_calls: Array | float = 0.0  # per agent: those within its proximal steps


@dataclass(frozen=True)
class _Bounded:
    mean: Array
    reading: Reading
    accuracy: float


class Iteration(Solver[IterationState]):
    """Runs a scheme under a monitor, whose bound alone can make the run `converged`."""

    def __init__(
        self,
        team: Team,
        problem: LocalProblem,
        goal: Goal,
        posing: Posing,
        make_scheme: SchemeMaker,
        advice: Advice,
    ) -> None:
        self.team = team
        self.problem = problem
        self.goal = goal
        self._posing = posing
        self._make_scheme = make_scheme
        self._advice = advice
        self._calls = 0  # the agents' mean, at the last look
        self._final: _Bounded | None = None

    def setup(self) -> Rounds[None]:
        posing = self._posing
        if posing.whiten:
            require_narrow(self.problem.block.size)
        standardise = posing.standardise or posing.whiten
        self._start = start = yield from prepare(self.team, self.problem, standardise)
        self.block = start.block
        monitor = self._monitor_for(start)
        self.monitor = monitor = monitor if posing.steered else monitor.unsteered()
        curvatures = yield from monitor.setup(start.x)
        posed = Posed(self.block, start.x, curvatures, monitor, standardise)
        if posing.whiten:
            posed = yield from posed.whitened(self.team, start.resolution)
        self.scheme = yield from self._make_scheme(posed)
        yield from self.scheme.setup()
        look = Look(self.scheme.estimates(), history_row(self.team, 0.0))
        self.state = IterationState(self.scheme.state, monitor.state, monitor.smoothing, look)

    def _monitor_for(self, start: Start) -> Monitor:
        if self.problem.monitor is not None:
            return self.problem.monitor(start.block)
        if start.lasso is not None:
            return LassoMonitor(self.team, start, self.goal.tol)
        kind = DistanceMonitor if start.smooth else KinkMonitor
        return kind(self.team, start, self.goal.tol)

    def adopt(self, old: SavedState) -> Rounds[None]:
        yield from self.scheme.adopt(old["scheme"])
        self.state.steps = self.state.next_check = old["steps"]
        self.state.gradient_calls = old["gradient_calls"]

    def step(self) -> Rounds[None]:
        state, goal, earlier = self.state, self.goal, self.state.look
        self.monitor.smooth_costs()
        read = None
        if earlier.mean is not None and earlier.size < HUGE:
            with self.team.steered(self.monitor.smoothing is not None):
                read = self.monitor.read(earlier.estimates, earlier.mean)
        look = self._look() if state.steps >= state.next_check else None
        yield from self._advance(carrying=bool(read or look))
        reading = read() if read else None
        suggested = self._suggest_ending(earlier, reading) if earlier.mean is not None else None
        earlier.mean = None
        if look is not None:
            yield from self._keep(look())
        if suggested is None and self._time_is_up():
            suggested = "reached_time"
        if suggested is not None:
            yield from self._judge(suggested)
        if self.status is None and goal.until is None and goal.reference is None:
            yield from self.monitor.tighten(self._advance)
        if reading and self.monitor.update_smoothing(reading):
            self.scheme.costs_changed()

    def _advance(self, carrying: bool = True) -> Rounds[None]:
        """Take a step. Queued sums wait for one that communicates, so that they cost no round."""
        rounds = self.team.traffic.rounds
        for _ in range(_MOST_SILENT_STEPS if carrying else 1):
            yield from self._step_scheme()
            if self.team.traffic.rounds > rounds or self._time_is_up():
                break
        yield from self.team.flush()

    def _step_scheme(self) -> Rounds[None]:
        block = self.scheme.posed.block
        calls, inner = block.gradient_calls, block.inner_calls.copy()
        with self.team.steered():
            yield from self.scheme.step()
        self.state.inner_calls = self.state.inner_calls + (block.inner_calls - inner)
        self.state.gradient_calls += block.gradient_calls - calls
        self.state.steps += 1

    def _time_is_up(self) -> bool:
        return self.goal.until is not None and self.scheme.estimates().t >= self.goal.until

    def _look(self) -> Callable[[], Look]:
        """Queue the sums for a look at the estimates. Call the result after the next round."""
        team, seen, reference = self.team, self.scheme.estimates(), self.goal.reference
        row = history_row(team, seen.t)
        calls = team.later_sum(
            self.state.gradient_calls + self.state.inner_calls + np.zeros(len(team))
        )
        total = team.later_sum(seen.x)
        size = team.later_max(row_squares(seen.x))
        x = self._start.coordinates.point(seen.x)
        error = None
        if isinstance(reference, np.ndarray):
            error = team.later_max(np.sqrt(row_squares(x - reference)) / (norm(reference) or 1.0))
        self._report_sample(seen.t, x)

        def look() -> Look:
            self._calls = round(calls.value / team.count)
            measured = replace(
                row, gradient_calls=self._calls, error=float(error.value) if error else None
            )
            return Look(seen, measured, total.value / team.count, math.sqrt(size.value))

        return look

    def _report_sample(self, t: float, x: Array) -> None:
        team = self.team
        if team.count * x.shape[1] <= _WHOLE_SAMPLE:
            team.report(Sample(t, team.ids, x))
        else:
            shown = team.ids < _CORNER_AGENTS
            team.report(Sample(t, team.ids[shown], x[shown, :_CORNER_UNKNOWNS]))
        values = self.scheme.value_estimates()
        if values is not None:
            shown = team.ids < _WHOLE_SAMPLE
            team.report(ValueSample(t, team.ids[shown], values[shown]))
        weights = self.scheme.edge_weights()
        if weights is not None:
            team.report(EdgeWeights(t, team.links[0].edges, weights))

    def _keep(self, look: Look) -> Rounds[None]:
        """Keep a look, and plan the next. They thin out, so the history grows logarithmically."""
        state, goal = self.state, self.goal
        thinning = self.monitor.thinning if goal.until is None else _TRAJECTORY_THINNING
        if self.scheme.value_estimates() is not None:
            thinning = max(thinning, _VALUE_THINNING)
        state.look = look
        state.next_check = state.steps + max(state.steps // thinning, self.scheme.check_every - 1)
        if goal.reference is None and look.mean is not None and look.size < math.sqrt(HUGE):
            changed = yield from self.monitor.study(look.mean, state.steps)
            if changed:
                state.trend.forget_errors()

    def _record(self, row: HistoryRow, reading: Reading) -> float:
        """Add the row to the history, and return the error by which the run is judged."""
        reference = self.goal.reference
        if isinstance(reference, float):
            row = replace(row, error=abs(reading.objective - reference) / (abs(reference) or 1.0))
        self.team.announce(
            replace(
                row,
                objective=reading.objective,
                disagreement=reading.disagreement,
                optimality=reading.optimality,
            )
        )
        return reading.error if row.error is None else row.error

    def _suggest_ending(self, look: Look, reading: Reading | None) -> Status | None:
        """Record a cheap reading, and return the ending that it suggests."""
        steps, trend, scheme = self.state.steps, self.state.trend, self.scheme
        if reading is None or trend.diverges(look.size, scheme.suspect):
            return "diverged"
        error = self._record(look.row, reading)
        trend.observe(look.row.time, steps, look.size, error)
        if scheme.suspect and error > 1 and trend.stagnant(steps, _SWING_PATIENCE):
            return "diverged"  # curvature can hold an unstable mode in a wide, endless swing
        if self.goal.until is not None:
            return None
        resting = scheme.inexact and trend.at_rest(steps, error)
        stuck = reading.disagreement < _AGREED and trend.stagnant(steps, _STALL_PATIENCE)
        return verdict(error, self.goal, "stalled" if resting or stuck else None)

    def _judge(self, suggested: Status) -> Rounds[None]:
        """Bound the error of the present states, since it is they that would be returned."""
        if suggested == "diverged":
            self.status = suggested
            return
        self.state.look.mean = None
        if not self.goal.checked and self.monitor.smoothing is None:
            self.status = suggested
        elif suggested != "converged":
            self.status = suggested
            with suppress(OutOfRounds):  # the closing rounds then give what bound they can
                self._final = yield from self._bound(at_once=False)
            if self._final and suggested == "stalled":
                self.status = verdict(self._final.accuracy, self.goal, suggested)
        elif (yield from self._values_agree()):
            bounded = yield from self._bound(at_once=False)
            if bounded:
                hopeless = bounded.reading.hopeless
                self.status = verdict(bounded.accuracy, self.goal, "stalled" if hopeless else None)
            if self.status is None:
                self.state.trend.forget_errors()
            else:
                self._final = bounded

    def _values_agree(self) -> Rounds[bool]:
        """Whether the agents have one idea of the optimal value, if they were asked for it."""
        values, tol = self.scheme.value_estimates(), self.goal.tol
        if values is None:
            return True
        scale = self.team.later_sum(np.abs(self.block.value(self.scheme.estimates().x)))
        highest, negated_lowest = yield from self.team.max(np.column_stack([values, -values]))
        size = max(scale.value, tol * self.state.trend.peak**2)
        return bool(highest + negated_lowest <= max(tol, _VALUE_ROUNDING) * size)

    def _bound(self, at_once: bool) -> Rounds[_Bounded | None]:
        """Bound the error of the present estimates. Return None if they have overflowed."""
        pending = self._look()
        yield from self.team.flush()
        look = pending()
        assert look.mean is not None
        if not look.size < HUGE:
            return None
        measured = self.goal.reference is not None
        reading = yield from self.monitor.bound(
            look.estimates, look.mean, at_once=at_once or measured
        )
        row = look.row
        if not measured:
            now = history_row(self.team, row.time)
            row = replace(row, round=now.round, seconds=now.seconds)
        error = self._record(row, reading)
        answer = look.mean if reading.answer is None else reading.answer
        return _Bounded(answer, replace(reading, hopeless=reading.hopeless and not measured), error)

    def finish(self, status: Status) -> Rounds[Outcome]:
        if not hasattr(self, "state"):
            return (yield from unstarted(self.team, self.problem, self.goal, status))
        team, scheme, T = self.team, self.scheme, self._start.coordinates
        final = self._final or (yield from self._bound(at_once=True))
        seen = scheme.estimates()
        states = scheme.outputs() | {"x": T.point(seen.x)}
        values = scheme.value_estimates()
        team.report(FinalStates(team.ids, states if values is None else states | {"value": values}))
        report_multipliers(team, self.block, seen.multipliers)
        if isinstance(self.goal.reference, np.ndarray):
            team.announce(Located(self.goal.reference))
        elif final and final.reading.optimum is not None:
            team.announce(Located(T.point(final.reading.optimum)))
        status = status if final else "diverged"
        accuracy = final.accuracy if final and status != "diverged" else UNKNOWN
        if self._final is None:
            # No round is left in which to compare the agents' estimates of the optimal value.
            measured = self.goal.reference is not None
            proved = values is None and (measured or self.monitor.proves_at_once())
            status, accuracy = closing_verdict(status, accuracy, self.goal, proved=proved)
        if status == "converged" and self.monitor.remark():
            team.announce(Noted(self.monitor.remark()))
        advice = self._advise(status, accuracy, seen.t)
        stagnant = self.state.trend.stagnant(self.state.steps, _STALL_PATIENCE)
        futile = self.goal.until is None and (stagnant or not self._advice.exact)
        counts = {"tol": self.goal.tol, "time": seen.t, "gradient_calls": self._calls}
        return Outcome(
            status,
            describe(status, accuracy, self.goal, advice, self.monitor.measure, futile=futile),
            T.point(final.mean) if final else np.full(self.block.size, math.nan),
            final.reading.objective if final else math.nan,
            accuracy,
            scheme.details() | counts,
        )

    def _advise(self, status: Status, accuracy: float, t: float) -> str:
        scheme = self.scheme
        if status == "diverged":
            return (
                f"The estimates were growing or swinging widely at t = {t:.4g}. {scheme.remedy()}"
            )
        if scheme.inexact or status == "reached_time":
            return scheme.inexact or ""
        advice, obstacle = self._advice, self.monitor.obstacle()
        words = []
        if status == "stalled":  # which no change of pace would mend
            words = [obstacle or ("" if accuracy <= _LOST else GENERAL_REMEDY)]
        elif self.goal.until is None:
            on_data = self.problem.coordinates is not None
            words = [advice.on_coordinates(scheme.posed, on_data), obstacle or advice.slow]
        return " ".join(filter(None, [*words, advice.way_out]))
