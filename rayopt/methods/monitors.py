"""The monitors for smooth costs, for a lasso, and for costs with other kinks.

A monitor's cheap readings say when a bound from `stopping` is worth its rounds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rayopt.methods.base import LocalProblem, Monitor, Reading
from rayopt.methods.block import CostBlock
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.prepare import Start, search_for
from rayopt.methods.scheme import Estimates
from rayopt.methods.stopping.curvature import FLAT_NOTE, Curvature
from rayopt.methods.stopping.distance import (
    Enclosure,
    Evaluation,
    estimated_step,
    evaluate_now,
    unknown_at,
)
from rayopt.methods.stopping.kinks import enclose_lasso, relative_gap
from rayopt.methods.stopping.norms import FAR, relative
from rayopt.methods.stopping.verdict import DISTANCE, GAP, UNKNOWN, Goal
from rayopt.numerics.arrays import Array, dot, norm, row_squares
from rayopt.numerics.krylov import CurvatureRange, lanczos, total_product
from rayopt.numerics.lasso import soft_threshold
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import Rounds, Team

_LANCZOS_STEPS = 40  # the ends of a spectrum show by then, well enough to tune by
_FIRST_STUDY = 32  # steps after which a curvature that varies is measured again
_STUDY_GROWTH = 4  # and again each time that the steps have grown by this factor
# A quadratic's curvature is bounded once the run has had this many steps for each unknown, so that
# one which is cut short has an accuracy to report. A verdict would need those rounds anyway.
_STEPS_BEFORE_BOUND = 2
_CAUTION = 1.5  # after a bound has missed tol, readings are scaled to this much above it
# A kink has no curvature to tune gains by, but one that is spread over about a margin has.
_TUNING_WIDTH = 1.5
# A curvature that varies tends to fall on the way: a logistic loss is most curved where it starts.
_FLATTENING = 16
_BOUND_SHARE = 0.25  # of tol, by which the lower bound may fall short of the optimum


@dataclass
class DistanceState:
    least: float = 0.0  # estimates of the extreme curvatures, with the unknowns weighted
    most: float = 0.0
    calibration: float = 1.0  # what the last bound made of the reading beside it
    next_study: int = _FIRST_STUDY
    curvature: Curvature = field(default_factory=Curvature)


class DistanceMonitor(Monitor):
    """For smooth costs: the distance from every agent to the optimum."""

    state: DistanceState
    measure = DISTANCE

    def __init__(self, team: Team, start: Start, tol: float) -> None:
        self.team = team
        self.block: CostBlock = start.block
        self._start = start
        self._tol = tol
        self.state = DistanceState()

    def setup(self, x: Array) -> Rounds[CurvatureRange]:
        state = self.state
        self.search, mean, self._diagonal = yield from search_for(self.team, self._start, self._tol)
        if self.search.quadratic and len(mean) <= _LANCZOS_STEPS:
            # The bound takes no more rounds than an estimate would.
            state.curvature = yield from self.search.curvature(self.block, mean, self._diagonal)
            state.least, state.most = state.curvature.estimated_range()
        else:
            yield from self._estimate_curvatures(mean)
        return CurvatureRange(state.least, state.most)

    def typical(self) -> CostBlock:
        return self.block

    def expected(self, found: CurvatureRange) -> CurvatureRange:
        return found if self._start.quadratic else found._replace(least=found.least / _FLATTENING)

    def _estimate_curvatures(self, mean: Array) -> Rounds[None]:
        local = partial(self.block.hessian_product, mean)
        product = total_product(self.team, local, self.search.norm.weights)
        found = yield from lanczos(product, len(mean), _LANCZOS_STEPS)
        if found.most:
            self.state.least, self.state.most = found

    def study(self, mean: Array, steps: int) -> Rounds[bool]:
        state = self.state
        if steps < state.next_study:
            return False
        if not self._start.quadratic:
            state.next_study = _STUDY_GROWTH * steps
            yield from self._estimate_curvatures(mean)
            return False
        due = self.search.quadratic and steps >= _STEPS_BEFORE_BOUND * len(mean)
        if state.curvature.least or not due:
            return False
        state.next_study = _STUDY_GROWTH * steps
        state.curvature = yield from self.search.curvature(self.block, mean, self._diagonal)
        state.calibration = 1.0
        return True

    def read(self, estimates: Estimates, mean: Array) -> Callable[[], Reading]:
        guess = self._guess(estimates, mean)

        def reading() -> Reading:
            objective, disagreement, optimality = guess()
            return Reading(objective, disagreement, self.state.calibration * optimality)

        return reading

    def _guess(self, estimates: Estimates, mean: Array) -> Callable[[], tuple[float, float, float]]:
        """Queue sums for the objective, the disagreement and a guess at the mean's error."""
        team, block, state, norm = self.team, self.block, self.state, self.search.norm
        weights = norm.weights
        here = block.replicate(mean)
        gradients = block.gradient(here)
        apart = team.later_max(norm.lengths(estimates.x - mean))
        value = team.later_sum(block.quick_value(here))
        uncancelled = team.later_sum(np.sqrt(row_squares(gradients / weights)))
        residual = None
        if block.regions:
            gradients = gradients + block.constraint_gradient(here, estimates.multipliers)
            penalty = (state.least or 1.0) * weights.min() ** 2 / team.count
            terms = block.augmented_terms(mean, estimates.multipliers, penalty)
            residual = team.later_max(np.array([term.residual(mean) for term in terms]))
        gradient = team.later_sum(gradients)

        def guess() -> tuple[float, float, float]:
            total = float(uncancelled.value)
            size = float(norm.lengths(mean[None])[0, 0])
            # Linear costs have no curvature: take the one at which they would move x by its size.
            typical = float(np.sqrt(state.least * state.most)) or total / (size or 1.0) or 1.0
            sizes = norm.sizes(mean, total / (state.most or typical), roughly=True)
            step = self._step(mean, gradient.value, typical)
            optimality = relative(norm.lengths(step[None])[0], sizes)
            if residual is not None:
                optimality += residual.value * weights.max() / sizes[0]
            return (
                float(value.value) + self._penalty(mean),
                min(relative(apart.value, sizes), FAR),
                min(optimality, FAR),
            )

        return guess

    def _penalty(self, z: Array) -> float:
        """Return what the objective has beside the costs that are watched."""
        return 0.0

    def _step(self, mean: Array, gradient: Array, typical: float) -> Array:
        if self.search.quadratic and self.state.curvature.least:
            return estimated_step(self.state.curvature, gradient, typical)
        return gradient / self.search.norm.weights**2 / typical

    def _enclose(
        self, estimates: Estimates, mean: Array, here: Evaluation, at_once: bool
    ) -> Rounds[Enclosure]:
        state, search = self.state, self.search
        if at_once:
            return search.enclose_at_once(mean, here, state.curvature)
        ball = yield from search.enclose(mean, estimates.multipliers, here, state.curvature)
        state.curvature = ball.curvature
        return ball

    def bound(self, estimates: Estimates, mean: Array, *, at_once: bool) -> Rounds[Reading]:
        state, norm = self.state, self.search.norm
        guess = self._guess(estimates, mean)
        apart = self.team.later_max(norm.lengths(estimates.x - mean))
        here = yield from evaluate_now(self.team, self.block, mean)
        ball = yield from self._enclose(estimates, mean, here, at_once)
        reach = here.reach(norm.weights)
        whole = ball.bound(norm, mean, apart.value, reach)
        of_mean = ball.bound(norm, mean, 0.0, reach)
        _, disagreement, guessed = guess()
        if of_mean < UNKNOWN:
            disagreement = whole - of_mean
        hopeless = self._rounding_prevails(ball, mean, reach) or not guessed + disagreement > 0
        if guessed > 0 and whole > self._tol:
            found = of_mean if of_mean < UNKNOWN else max(self._tol, state.calibration * guessed)
            state.calibration = _CAUTION * found / guessed
        located = not (at_once or ball.falling) and np.isfinite(ball.radius).all()
        objective = here.value + self._penalty(mean)
        optimum = ball.centre if located else None
        return Reading(objective, disagreement, of_mean, hopeless, optimum=optimum)

    def proves_at_once(self) -> bool:
        return not len(self.state.curvature.flat)

    def _rounding_prevails(self, ball: Enclosure, mean: Array, reach: float) -> bool:
        """Whether rounding alone exceeds tol, and the agents are as near as it lets one see."""
        norm = self.search.norm
        floor = relative(ball.rounding, norm.sizes(ball.centre, reach))
        unresolved = (norm.lengths((mean - ball.centre)[None])[0] <= ball.rounding).all()
        return bool(floor > self._tol and unresolved)

    def remark(self) -> str:
        return FLAT_NOTE if self.search.quadratic and len(self.state.curvature.flat) else ""

    def obstacle(self) -> str:
        return self.state.curvature.advice() if self.search.quadratic else ""


class LassoMonitor(DistanceMonitor):
    """For smooth costs plus Σ weight·|x|: the distance, and which unknowns are zero."""

    def __init__(self, team: Team, start: Start, tol: float) -> None:
        assert start.lasso is not None
        super().__init__(team, start.without_lasso(), tol)
        self._lasso = start.lasso
        self._centre: Array | None = None

    def _penalty(self, z: Array) -> float:
        return dot(self._lasso, np.abs(z))

    def _nearest_with_zeros(self, mean: Array, gradient: Array) -> Array:
        """Take one proximal gradient step, which sets some unknowns to zero."""
        curvatures = (self.state.most or 1.0) * self.search.norm.weights**2
        return soft_threshold(mean - gradient / curvatures, self._lasso / curvatures)

    def _step(self, mean: Array, gradient: Array, typical: float) -> Array:
        move = mean - self._nearest_with_zeros(mean, gradient)
        return move * (self.state.most or typical) / typical

    def _enclose(
        self, estimates: Estimates, mean: Array, here: Evaluation, at_once: bool
    ) -> Rounds[Enclosure]:
        self._centre = None
        if at_once:
            return unknown_at(mean, self.state.curvature)
        start = self._nearest_with_zeros(mean, here.gradient)
        here = yield from evaluate_now(self.team, self.block, start)
        ball = yield from enclose_lasso(self.search, self._lasso, start, here)
        self._centre = ball.centre
        # The answer is the mean with the optimum's zeros, so the ball grows by that change.
        change = self.search.norm.lengths((mean * (ball.centre == 0))[None])[0]
        return replace(ball, radius=ball.radius + change)

    def bound(self, estimates: Estimates, mean: Array, *, at_once: bool) -> Rounds[Reading]:
        reading = yield from super().bound(estimates, mean, at_once=at_once)
        if self._centre is None or not reading.error < UNKNOWN:
            return reading
        return replace(reading, answer=np.where(self._centre == 0, 0.0, mean))

    def remark(self) -> str:
        return ""

    def obstacle(self) -> str:
        return ""


@dataclass
class KinkState:
    lower: float = -math.inf  # a bound on the optimum
    searched: bool = False


class KinkMonitor(Monitor):
    """For costs with other kinks: how far the objective is above its optimum.

    The agents' subgradients suggest the gap. Once that meets tol, a lower bound is sought.
    """

    state: KinkState
    measure = GAP

    def __init__(self, team: Team, start: Start, tol: float) -> None:
        self.team = team
        self.block = start.block
        self._start = start
        self._tol = tol
        self.state = KinkState()

    def setup(self, x: Array) -> Rounds[CurvatureRange]:
        search, mean, _ = yield from search_for(self.team, self._start, self._tol)
        self._norm = search.norm
        local = partial(self.typical().hessian_product, mean)
        product = total_product(self.team, local, self._norm.weights)
        self._range = yield from lanczos(product, len(mean), _LANCZOS_STEPS)
        return self._range

    def typical(self) -> CostBlock:
        return self.block.smoothed(_TUNING_WIDTH)

    def expected(self, found: CurvatureRange) -> CurvatureRange:
        return found._replace(least=found.least / _FLATTENING)

    def read(self, estimates: Estimates, mean: Array) -> Callable[[], Reading]:
        return self._reading(estimates, mean, guess=not self.state.searched)

    def _reading(self, estimates: Estimates, mean: Array, guess: bool) -> Callable[[], Reading]:
        team, block, x, weights = self.team, self.block, estimates.x, self._norm.weights
        slopes = block.gradient(x) if estimates.slopes is None else estimates.slopes
        values = block.value(block.replicate(mean))
        over_tangents = values - block.value(x) - np.einsum("ij,ij->i", slopes, mean - x)
        lengths = np.sqrt(row_squares(slopes / weights))
        apart = team.later_max(self._norm.lengths(x - mean))
        total = team.later_sum(slopes)
        sums = team.later_sum(np.column_stack([values, np.abs(over_tangents), lengths]))

        def reading() -> Reading:
            value, excess, uncancelled = map(float, sums.value)
            lower = self.state.lower
            if guess:  # the size of x stands in for the distance to the optimum
                lower = (
                    value - excess - norm(total.value / weights) * max(norm(mean * weights), 1.0)
                )
            sizes = self._norm.sizes(mean, uncancelled / (self._range.most or 1.0), roughly=True)
            hopeless = self.state.searched and lower == -math.inf
            return Reading(
                value, relative(apart.value, sizes), relative_gap(value, lower), hopeless
            )

        return reading

    def bound(self, estimates: Estimates, mean: Array, *, at_once: bool) -> Rounds[Reading]:
        if not (at_once or self.state.searched):
            self.state.lower = yield from self._lower_bound(mean)
            self.state.searched = True
        reading = self._reading(estimates, mean, guess=False)
        yield from self.team.flush()
        return reading()

    def _lower_bound(self, mean: Array) -> Rounds[float]:
        """Bound the optimum from below, by Newton's method from the mean on sums the size of x."""
        block = self.block
        problem = LocalProblem(block, block.replicate(mean), Coordinates.identity(len(mean)))
        goal = Goal(_BOUND_SHARE * self._tol, None)
        newton = NewtonSolver(self.team, problem, goal, matrix_free=True)
        with self.team.unreported():
            yield from newton.setup()
            while newton.status is None:
                yield from newton.step()
        return newton.lower_bound
