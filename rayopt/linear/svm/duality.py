"""The SVM's duality gap, and the monitor that reads it at the agents' mean over a network.

Any multipliers α with 0 ≤ α ≤ price bound the optimum from below, by D(α) = Σα − ½‖Σα·y·x‖², less
Σα²/(4·price) for the squared hinge. An intercept also needs Σα·y = 0, which scaling down the
heavier class's multipliers restores.

The agents step on a hinge that is rounded over a band, which the monitor narrows as the gap closes.
Where no sum may steer the run, the band is narrow enough from the start.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.costs.linear import LinearCost
from rayopt.linear.svm.soft_margin import Samples, SoftMargin, penalised
from rayopt.losses.hinge import MarginLoss
from rayopt.losses.squared import Squared
from rayopt.methods.base import Monitor, Reading
from rayopt.methods.block import CostBlock
from rayopt.methods.scheme import Estimates
from rayopt.methods.stopping.verdict import DUALITY_GAP, UNKNOWN
from rayopt.numerics.arrays import EPS, TINY, Array, dot, norm
from rayopt.numerics.krylov import (
    CurvatureRange,
    Product,
    conjugate_gradients,
    lanczos,
    remembering,
    total_product,
)
from rayopt.runtime.rounds import Rounds, Team

_ROUNDING = 64 * EPS  # of a sum over many rows, relative to its terms
_GAP_SHARE = 0.8  # of tol; the rest is left for the agents' disagreement
# Up to this many unknowns, balancing keeps its products from one pass to the next. Passes then cost
# one round each, and are solved in full; otherwise there are fewer, and rough ones.
_REMEMBERED = 300
_CHEAP_PASSES = 10
_CHEAP_TOL = 1e-8
_DEAR_PASSES = 4
_DEAR_TOL = 1e-2
_TUNING_WIDTH = 4.0  # gains are tuned to a band this wide, which holds most rows at the start
_TUNING_CONDITION = 150  # and not to the true one: the objective hardly feels flat directions
_FLATTENING = 16  # of the least curvature, once only the rows near the margin have any
_LANCZOS_STEPS = 40  # the ends of a spectrum show by then, well enough to tune by
_OFF_DIAGONAL = 3  # the Newton decrement, over what the Hessian's diagonal alone suggests
_WORTH_TRYING = 0.65  # of tol: balance once the steps can gain less than this
_EARLY_STEPS = 150  # in which gains come quickly
_EARLY_CAUTION = 12  # so that balancing waits for this much less to be left
_REST = 5  # readings between two attempts at balancing
# Where many rows lie near the margin, rounding costs about width²/24 of the objective. So the first
# width is √(10·tol), which is often the last too.
_WIDTH_SQUARED_OVER_TOL = 10
_WIDEST = 0.3  # a third of a margin
_TOO_COSTLY = 0.6  # of tol: a band that costs more narrows
_NEARLY_SOLVED = 1.5  # once the steps can gain less than this many times its cost
_NARROWING = 3  # the factor by which it does
_STALE_READINGS = 2  # were under way when the band last changed
# A band of width w adds at most w·Σα/2 to the gap, and Σα/2 is at most the optimal value.
_FIXED_WIDTH = 0.5  # of tol


def feasible(alpha: Array, price: Array, loss: MarginLoss) -> Array:
    return np.clip(alpha, 0, price if loss.linear_growth else None)


def conjugate_squares(alpha: Array, price: Array, loss: MarginLoss) -> float:
    return 0.0 if loss.linear_growth else float(alpha @ (alpha / np.maximum(price, TINY)))


def dual_sums(samples: Samples, loss: MarginLoss, alpha: Array) -> Array:
    """Return one agent's part of the bound: for each class Σα·y·x, then Σα and Σα²/price."""
    alpha = feasible(alpha, samples.price, loss)
    rows = []
    for side in (samples.y > 0, samples.y < 0):
        of_class = alpha * side
        combined = samples.design.with_intercept(False).adjoint(of_class * samples.y)
        squares = conjugate_squares(of_class, samples.price, loss)
        rows.append(np.append(combined, [of_class.sum(), squares]))
    return np.array(rows)


def dual_value(sums: Array, intercept: bool) -> float:
    """Return the bound, from the agents' `dual_sums` added up."""
    totals = sums[:, -2]
    scales = totals.min() / np.maximum(totals, TINY) if intercept else np.ones(2)
    of_classes = scales[:, None] * sums[:, :-2]
    # The classes' sums cancel, by as many digits as a column's mean has over its spread.
    w = np.abs(of_classes.sum(axis=0)) + 4 * EPS * np.abs(of_classes).sum(axis=0)
    linear = dot(scales, totals)
    quadratic = dot(w, w) / 2 + dot(scales**2, sums[:, -1]) / 4
    if quadratic > linear / 2:
        # Shrinking all of α is allowed too, and here the best such bound is higher.
        return linear**2 / (4 * quadratic)
    return linear - quadratic


def relative_gap(primal: float, dual: float) -> float:
    """Return an upper bound on (primal − optimum)/optimum."""
    return abs(primal - dual) / dual + _ROUNDING if dual > 0 else UNKNOWN


def complementarity(samples: Samples, loss: MarginLoss, slack: Array, alpha: Array) -> float:
    """Return the part of the duality gap that is due to multipliers not suiting their rows."""
    conjugate = conjugate_squares(alpha, samples.price, loss) / 4
    return float(samples.price @ loss.unrounded(slack) - alpha @ slack + conjugate)


def smoothing_gap(samples: Samples, loss: MarginLoss, slack: Array) -> float:
    """Return `complementarity` at the rounded loss's multipliers. Only the band adds to it."""
    if not loss.linear_growth:
        return 0.0
    band = loss.band(slack)
    inside = slack[band]
    return float(samples.price[band] @ (loss.unrounded(inside) - loss.slope(inside) * inside))


@dataclass(frozen=True, kw_only=True)
class GapReading(Reading):
    smoothing: float  # the part of the gap that the band's width causes
    unsolved: float  # about the part that further steps can remove


@dataclass
class DualityState:
    diagonal: Array  # of the Hessian, at the last reading
    dual: float = 0.0  # the best lower bound so far
    rest: int = 0  # readings to wait before the bound is worked on again


@dataclass
class SmoothingState:
    width: float  # of the band
    readings: int = 0  # since it last changed


class _Due(NamedTuple):
    """A reading whose bound is worth working on."""

    mean: Array
    own: Array | None  # the agents' estimates, if the multipliers are taken there
    primal: float
    gradient: Array


class DualityMonitor(Monitor):
    """Reads the duality gap, which is a bound already, and narrows the band as it closes."""

    state: DualityState
    smoothing: SmoothingState | None
    measure = DUALITY_GAP
    thinning = 200  # the band is narrowed by its readings, so they stay frequent

    def __init__(self, team: Team, costs: Sequence[SoftMargin], tol: float) -> None:
        self.team = team
        self.costs = costs
        self._tol = tol
        self._due: _Due | None = None
        self.state = DualityState(np.ones(costs[0].size))
        self._first_width = min(math.sqrt(_WIDTH_SQUARED_OVER_TOL * tol), _WIDEST)
        self.smoothing = SmoothingState(self._first_width)
        self.smooth_costs()

    def smooth_costs(self) -> None:
        width = self.smoothing.width if self.smoothing else min(_FIXED_WIDTH * self._tol, _WIDEST)
        for cost in self.costs:
            cost.loss = cost.loss.rounded(width)

    def unsteered(self) -> "DualityMonitor":
        fixed = DualityMonitor(self.team, self.costs, self._tol)
        fixed.smoothing = None
        fixed.smooth_costs()
        return fixed

    def update_smoothing(self, reading: Reading) -> bool:
        assert isinstance(reading, GapReading)
        band = self.smoothing
        if band is None:
            return False
        band.readings += 1
        solved = reading.unsolved < _NEARLY_SOLVED * reading.smoothing
        costly = reading.smoothing > _TOO_COSTLY * self._tol
        if not (solved and costly and band.readings > _STALE_READINGS):
            return False
        band.width /= _NARROWING
        band.readings = 0
        return True

    def setup(self, x: Array) -> Rounds[CurvatureRange]:
        wide = [cost.with_loss(cost.loss.rounded(_TUNING_WIDTH)) for cost in self.costs]
        rows = np.array([cost.hessian_diagonal(x[0]) for cost in wide])
        self.state.diagonal = yield from self.team.sum(rows)
        if self.smoothing is None:  # gains that are chosen once need more than a guess
            local = partial(self.typical().hessian_product, x[0])
            product = total_product(self.team, local, np.ones(x.shape[1]))
            return (yield from lanczos(product, x.shape[1], _LANCZOS_STEPS))
        typical = float(np.median(self.state.diagonal))
        return CurvatureRange(typical / _TUNING_CONDITION, typical)

    def typical(self) -> CostBlock:
        """Return the costs with every row in a wide band. They are the same for every class."""

        def in_the_band(cost: SoftMargin) -> LinearCost:
            weights = cost.loss.rounded(_TUNING_WIDTH).curvature * cost.weights
            squares = LinearCost(cost.design, np.ones(len(weights)), Squared(), weights, cost.ridge)
            squares.T = cost.T
            return squares

        return CostBlock(list(map(in_the_band, self.costs)), self.team.names)

    def expected(self, found: CurvatureRange) -> CurvatureRange:
        if self.smoothing is not None:
            return found
        least = min(found.least / _FLATTENING, found.most / _TUNING_CONDITION)
        return CurvatureRange(least, found.most)

    def read(self, estimates: Estimates, mean: Array) -> Callable[[], GapReading]:
        team, state, first = self.team, self.state, self.costs[0]
        loss, intercept = first.loss, first.design.intercept
        # Across a narrow band, the least disagreement would swing the multipliers at the mean from
        # end to end. Those at each agent's own estimate are the ones that balance.
        own = None if self.smoothing else estimates.x
        agent_losses, agent_sums = [], []
        for i, cost in enumerate(self.costs):
            rows, slack = cost.samples, cost.slacks(mean)
            if own is None:
                alpha, unmet = rows.price * loss.slope(slack), smoothing_gap(rows, loss, slack)
            else:
                alpha = rows.price * loss.slope(cost.slacks(own[i]))
                unmet = complementarity(rows, loss, slack, alpha)
            agent_losses.append([rows.price @ loss.unrounded(slack), unmet])
            agent_sums.append(dual_sums(rows, loss, alpha))
        losses = team.later_sum(np.array(agent_losses))
        sums = team.later_sum(np.array(agent_sums))
        # About how much higher the objective is at each agent's own estimate than at the mean.
        excess = team.later_max(np.square(estimates.x - mean) @ state.diagonal / 2)
        wider = loss.rounded(self._first_width)
        banded = self.costs if own is None else [cost.with_loss(wider) for cost in self.costs]
        diagonal = team.later_sum(np.array([cost.hessian_diagonal(mean) for cost in banded]))
        w = penalised(first.T.point(mean), intercept)

        def reading() -> GapReading:
            primal = float(losses.value[0]) + dot(w, w) / 2
            gradient = first.T.adjoint(_stationarity(w, sums.value, intercept))
            state.dual = max(state.dual, dual_value(sums.value, intercept))
            state.diagonal = diagonal.value
            found = GapReading(
                primal,
                float(excess.value) / primal,
                relative_gap(primal, state.dual),
                smoothing=float(losses.value[1]) / primal,
                unsolved=_OFF_DIAGONAL * dot(gradient, gradient / state.diagonal) / primal,
            )
            state.rest -= 1
            if self._worth_trying(found, estimates.t):
                self._due = _Due(mean, own, primal, gradient)
            return found

        return reading

    def _worth_trying(self, reading: GapReading, t: float) -> bool:
        caution = _EARLY_CAUTION if t < _EARLY_STEPS else 1
        near = max(reading.smoothing, caution * reading.unsolved) <= _WORTH_TRYING * self._tol
        return near and self.state.rest <= 0 and reading.optimality > _GAP_SHARE * self._tol

    def bound(self, estimates: Estimates, mean: Array, *, at_once: bool) -> Rounds[Reading]:
        reading = self.read(estimates, mean)
        yield from self.team.flush()
        return reading()

    def tighten(self, step: Callable[[], Rounds[None]]) -> Rounds[None]:
        due, self._due = self._due, None
        if due is None:
            return

        def add(rows: Array) -> Rounds[Array]:
            pending = self.team.later_sum(rows)
            yield from step()
            return pending.value

        state = self.state
        found = yield from _balanced_bound(add, self.costs, due, state.diagonal, self._tol)
        state.dual = max(state.dual, found)
        state.rest = _REST


def _stationarity(w: Array, sums: Array, intercept: bool) -> Array:
    """Return w − Σα·y·(x, 1), from the total of `dual_sums`."""
    combined = sums[0, :-2] + sums[1, :-2]
    return w - (np.append(combined, sums[0, -2] - sums[1, -2]) if intercept else combined)


def _room(loss: MarginLoss, alpha: Array, price: Array) -> Array:
    """Return how readily each multiplier moves: on average, as it does with its row's margin."""
    if not loss.linear_growth:
        return loss.curvature * price * (alpha > 0)
    # t(1 − t) has the mean 1/6 over [0, 1].
    return 6 * loss.curvature * alpha * (1 - alpha / np.maximum(price, TINY))


def _worth_balancing(gradient: Array, scale: Array, intercept: bool, allowed: float) -> Array:
    """Choose the columns whose imbalance costs the bound more than `allowed`.

    A rare category's few multipliers would only hit their ends. Any move upsets every column, so
    those of a larger scale are chosen too.
    """
    cost = np.square(gradient / scale) / 2
    order = np.argsort(cost, kind="stable")
    chosen = np.ones(len(cost), bool)
    chosen[order[np.cumsum(cost[order]) <= allowed]] = False
    scale = penalised(scale, intercept)
    return chosen | (scale <= scale[chosen].max(initial=0.0) / 2)


def _masked(product: Product, chosen: Array, v: Array) -> Rounds[Array]:
    return chosen * (yield from product(v))


class _Movable:
    """One agent's multipliers, and the rows in the band."""

    def __init__(self, cost: SoftMargin, z: Array, own: Array | None) -> None:
        self.samples = cost.samples
        self.loss = cost.loss
        self.slack = cost.slacks(z)
        slack = self.slack if own is None else cost.slacks(own)
        self.alpha = self.samples.price * self.loss.slope(slack)
        self.band = self.loss.band(slack)
        self.inside = self.samples.take(self.band)
        self.room = _room(self.loss, self.alpha[self.band], self.inside.price)

    def product(self, move: Array) -> Array:
        return self.inside.combine(self.room * self.inside.margins(move))

    def move(self, move: Array) -> Array:
        """Move the multipliers. Return `dual_sums`, with `complementarity` as a last column."""
        moved = self.alpha[self.band] - self.room * self.inside.margins(move)
        self.alpha[self.band] = feasible(moved, self.inside.price, self.loss)
        unmet = complementarity(self.samples, self.loss, self.slack, self.alpha)
        return np.column_stack([dual_sums(self.samples, self.loss, self.alpha), [unmet, 0.0]])


def _balanced_bound(
    add: Callable[[Array], Rounds[Array]],
    costs: Sequence[SoftMargin],
    due: _Due,
    diagonal: Array,
    tol: float,
) -> Rounds[float]:
    """Return a lower bound on the optimum, from multipliers that have been moved to balance w.

    Any feasible multipliers give a true bound. It loses ½‖w − Σαyx‖², which in the data's units
    dwarfs the true gap long after that is small. So those near the margin are moved, each in
    proportion to its room within [0, price]. Some still hit an end, so it takes a few passes.
    `add` sums one row for each agent, over all agents.
    """
    T, intercept = costs[0].T, costs[0].design.intercept
    z, own, primal, gradient = due
    agents = [_Movable(cost, z, None if own is None else own[i]) for i, cost in enumerate(costs)]
    w = penalised(T.point(z), intercept)
    scale = 1 / np.sqrt(diagonal)

    def product(v: Array) -> Rounds[Array]:
        move = T.forward(scale * v)
        from_rows = yield from add(np.array([agent.product(move) for agent in agents]))
        return scale * T.adjoint(penalised(move, intercept) + from_rows)

    cheap = len(z) <= _REMEMBERED
    known = remembering(product, len(z)) if cheap else product
    best = 0.0
    for _ in range(_CHEAP_PASSES if cheap else _DEAR_PASSES):
        chosen = _worth_balancing(gradient, T.scale, intercept, (1 - _GAP_SHARE) * tol * primal)
        right = -scale * gradient * chosen
        enough = (_CHEAP_TOL if cheap else _DEAR_TOL) * norm(right)
        solution = yield from conjugate_gradients(partial(_masked, known, chosen), right, enough)
        move = T.forward(scale * solution.step)
        total = yield from add(np.array([agent.move(move) for agent in agents]))
        sums, unmet = total[:, :-1], total[0, -1]
        best = max(best, dual_value(sums, intercept))
        if relative_gap(primal, best) <= _GAP_SHARE * tol or unmet > tol * primal:
            break
        gradient = T.adjoint(_stationarity(w, sums, intercept))
    return best
