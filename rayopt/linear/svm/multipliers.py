"""`newton` for SVMs of many classes or columns: the method of multipliers, all classes abreast.

Newton steps minimise the hinge as it is rounded over a band. Once they have, each row's band is
moved to where the row's multiplier says, and narrowed a little. So the band never gets as narrow as
tol, and the Hessian stays one that singles or conjugate gradients can solve with. The squared hinge
has no kink, and needs only the steps.

Steps come in sweeps. A sweep starts from scores in doubles, and its steps only add their changes to
those. The gap is taken from the rows afresh, so nothing that a step rounds can make it wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rayopt.linear.svm import abreast
from rayopt.linear.svm.abreast import Coefficients, Task
from rayopt.linear.svm.band import Band, Precision, PricedRows
from rayopt.linear.svm.duality import conjugate_squares, dual_value, relative_gap
from rayopt.linear.svm.newton import LENGTHS, TOO_HARD
from rayopt.linear.svm.soft_margin import Crossing, penalised
from rayopt.losses.hinge import MarginLoss
from rayopt.methods.base import Outcome, SavedState, Solver, history_row
from rayopt.methods.stopping.verdict import (
    DUALITY_GAP,
    UNKNOWN,
    Goal,
    Status,
    closing_verdict,
    describe,
    verdict,
)
from rayopt.numerics.arrays import EPS, Array, dot
from rayopt.numerics.line_search import line_search
from rayopt.runtime.rounds import Rounds, Team

_FIRST_WIDTH = 4.0  # at w = 0 every slack is 1, so every row starts in the band
_WARM_WIDTH = 0.5  # from a nearby optimum, whose multipliers are not known
_NARROWING = 3  # at each update; much more, and each step would find only a few of the new band
_USUAL_WIDTH = 0.05  # a narrower band means fewer updates, but dearer steps
_SLOW = 0.5  # past that width, it narrows only if an update leaves this share of the gap
_NARROWEST = 1e-13  # a slack's own rounding
_SOLVED = 0.3  # update once a step gains this share of the multipliers' move (Rockafellar)
_EXHAUSTED = 1e-4  # at this share, update even if the multipliers already suit the rows
_WORTH_UPDATING = 0.5  # of tol: what they must cost otherwise
_SWEEP_STEPS = 15  # at most, so that a snapshot or a stop never waits long
_PATIENCE = 25  # sweeps without the estimate halving
_MISJUDGED = 0.3  # a direction whose curvature is off by this share needs more precision


@dataclass
class SweepState:
    """Each array has an entry, or a row, for each class."""

    x: Array
    width: Array  # of the band
    precision: Array
    due: Array  # whether the multipliers are to be updated, and then narrowed by this factor
    unsuited: Array  # the part of the gap that the multipliers caused at the last update
    best: Array  # estimate of the gap
    idle: Array  # sweeps since that halved
    steps: Array
    dual: Array  # the best lower bound so far
    value: Array  # the objective, once the class has ended
    gap: Array
    ended: Array
    # The updates, from which each agent can work out its rows' multipliers: for each, the points,
    # and the widths before it. A width of zero marks a class that had no part in it.
    points: list[Array]
    widths: list[Array]

    @classmethod
    def at(cls, x: Array, warm: Array, precision: Precision) -> "SweepState":
        zeros, far = partial(np.zeros, len(x)), partial(np.full, len(x), math.inf)
        return cls(
            x=x,
            width=np.where(warm, _WARM_WIDTH, _FIRST_WIDTH),
            precision=np.full(len(x), int(precision)),
            due=zeros(),
            unsuited=far(),
            best=far(),
            idle=zeros(int),
            steps=zeros(int),
            dual=zeros(),
            value=zeros(),
            gap=far(),
            ended=zeros(bool),
            points=[],
            widths=[],
        )


class _Totals(NamedTuple):
    """Sums over the rows, at the present point."""

    loss: float
    unsuited: float  # the part of the duality gap that is due to multipliers not suiting their rows
    moved: float  # how far the multipliers would move in an update
    in_band: float  # the prices of the rows there


class _Margins:
    """A block of rows in one model: their signs, their multipliers and their slacks."""

    def __init__(self, rows: PricedRows, signs: Array) -> None:
        self.rows = rows
        self.signs = signs
        self.shares: Array | float = 0.5  # each multiplier over its price, at the last update
        self.slack = np.zeros(0)
        self.slopes = np.zeros(0)  # the same shares, as the slacks now suggest them
        self._loss: MarginLoss

    def _shifted(self) -> Array:
        """Return the slacks against a band that lies where the multipliers say."""
        if not self._loss.linear_growth:
            return self.slack
        return self.slack + (self.shares - 0.5) / self._loss.curvature

    def place(self, loss: MarginLoss, scores: Array | None = None) -> None:
        """Take this band, and these scores if they have changed."""
        if scores is not None:
            self.slack = 1 - self.signs * scores
        self._loss = loss
        self.slopes = loss.slope(self._shifted())

    def band(self) -> Array:
        steepest = self._loss.slope(np.array(math.inf))  # for the hinge, 1 but for rounding
        return (self.slopes > 0) & (self.slopes < steepest) & self.rows.present

    def multipliers(self, among: Array | bool = True) -> Coefficients:
        """Return α·y."""
        rows = np.flatnonzero((self.slopes > 0) & among)
        return Coefficients(rows, self.rows.price[rows] * self.slopes[rows] * self.signs[rows])

    def totals(self) -> _Totals:
        price, loss = self.rows.price, self._loss
        alpha, value = price * self.slopes, float(price @ loss.unrounded(self.slack))
        in_band = float(price @ self.band())
        if not loss.linear_growth:
            return _Totals(value, 0.0, 0.0, in_band)
        moved = price @ np.square(self.slopes - self.shares) / loss.curvature
        return _Totals(value, value - float(alpha @ self.slack), float(moved), in_band)

    def line(self, scores: Array) -> tuple[Crossing, Array, float]:
        """Return the rows along a move with these scores, their margins, and their curvature."""
        q, price = scores * self.signs, self.rows.price
        band = np.flatnonzero(self.band())
        crossing = Crossing(self._loss, price, self._shifted(), self.slopes, q, LENGTHS[-1])
        return crossing, q, self._loss.curvature * float(price[band] @ np.square(q[band]))

    def move(self, length: float, q: Array) -> Coefficients:
        """Take a step, and return the change in α·y."""
        before = self.slopes
        self.slack -= length * q
        self.place(self._loss)
        rows = np.flatnonzero(self.slopes != before)
        change = (self.slopes[rows] - before[rows]) * self.signs[rows]
        return Coefficients(rows, self.rows.price[rows] * change)

    def dual_sums(self, side: Coefficients, combined: Array) -> Array:
        """Return one side's row of `duality.dual_sums`, from its α·y and their adjoint."""
        alpha = np.abs(side.values)
        squares = conjugate_squares(alpha, self.rows.price[side.rows], self._loss)
        return np.append(combined[: self.rows.design.width], [alpha.sum(), squares])


class Sides(NamedTuple):
    """The rows that one model tells apart."""

    blocks: Sequence[int]  # their numbers among each agent's
    signs: Sequence[Array]  # ±1, for each of those blocks, agent by agent


class SvmMultipliers(Solver[SweepState]):
    """Trains several SVMs on the same rows. Its "classes" may also be pairs of classes."""

    first_format = 3

    def __init__(
        self,
        team: Team,
        agents: Sequence[Sequence[PricedRows]],
        sides: Sequence[Sides],
        loss: MarginLoss,
        goal: Goal,
        starts: Sequence[Array | None],
    ) -> None:
        """`agents` has each one's blocks of rows."""
        self.team = team
        self.goal = goal
        self.geometry = geometry = agents[0][0].geometry
        self._designs = [[rows.design for rows in blocks] for blocks in agents]
        self._used = [each.blocks for each in sides]
        self._unrounded = loss
        self._margins = [
            list(map(_Margins, (blocks[k] for blocks in agents for k in used), signs))
            for used, signs in sides
        ]
        self._updates = 0  # of the state's, that the margins have had
        x = np.array([np.zeros(geometry.size) if start is None else start for start in starts])
        warm = np.array([start is not None for start in starts])
        self.state = SweepState.at(x, warm, geometry.first_precision)

    def adopt(self, old: SavedState) -> Rounds[None]:
        """Start the first class from the point of a solver that trained it alone."""
        yield from ()
        self.state.x[0] = old["x"] if "x" in old else self.geometry.T.point(old["z"])
        self.state.width[0] = _WARM_WIDTH

    def _abreast(self, marked: Array, task: Callable[[int], Task[None]]) -> Rounds[object]:
        """Run a task for each of the marked classes."""
        classes = np.flatnonzero(marked).tolist()
        used = [self._used[k] for k in classes]
        return abreast.abreast(self.team, self._designs, list(map(task, classes)), used)

    def _place_all(self, marked: Array, points: Array, widths: Array) -> Rounds[object]:
        return self._abreast(marked, lambda k: self._place(k, points[k], widths[k]))

    def _place(self, k: int, x: Array, width: float) -> Task[None]:
        loss = self._unrounded.rounded(width)
        if x.any():
            scores = yield from abreast.scores(x)
        else:
            scores = [np.zeros(len(each.signs)) for each in self._margins[k]]
        yield from abreast.work(lambda each, s: each.place(loss, s), self._margins[k], scores)

    def _catch_up(self) -> Rounds[None]:
        """Make the updates that are due, and place every unfinished class at its point."""
        state = self.state
        if state.due.any():
            state.points.append(np.where(state.due[:, None] > 0, state.x, 0.0))
            state.widths.append(np.where(state.due > 0, state.width, 0.0))
            state.width = state.width / np.maximum(state.due, 1)
            state.due = np.zeros(len(state.due))
        placed = np.zeros(len(state.x), bool)
        for update in range(self._updates, len(state.points)):
            points, widths = state.points[update], state.widths[update]
            yield from self._place_all(widths > 0, points, widths)
            for k in np.flatnonzero(widths).tolist():
                placed[k] = np.array_equal(points[k], state.x[k])
                for margins in self._margins[k]:
                    margins.shares = margins.slopes
                    margins.place(self._unrounded.rounded(state.width[k]))
        self._updates = len(state.points)
        yield from self._place_all(~placed & ~state.ended, state.x, state.width)

    def step(self) -> Rounds[None]:
        yield from self._catch_up()
        going = ~self.state.ended
        yield from self._abreast(going, partial(self._sweep, int(going.sum())))
        if self.state.ended.all():
            self.status = verdict(self.state.gap.max(), self.goal, "stalled")

    def _sweep(self, classes: int, k: int) -> Task[None]:
        """Take Newton steps until the gap may have closed, or the multipliers are due an update."""
        state, margins, tol = self.state, self._margins[k], self.goal.tol
        band = Band([each.rows for each in margins], len(self.team), classes)
        state.idle[k] += 1
        stuck = state.idle[k] > _PATIENCE or state.width[k] < _NARROWEST
        combined = yield from abreast.adjoint(
            (yield from abreast.work(_Margins.multipliers, margins))
        )
        gain = math.inf
        for step in range(_SWEEP_STEPS + 1):
            totals = yield from abreast.work(_Margins.totals, margins)
            sums = yield from abreast.total(list(map(np.append, combined, totals)))
            w = penalised(state.x[k], self.geometry.intercept)
            gradient, here = w - sums[: len(w)], _Totals(*sums[len(w) :])
            primal = here.loss + dot(w, w) / 2
            excess = here.unsuited + dot(gradient, gradient) / 2
            if not math.isfinite(excess / primal):
                state.ended[k], state.value[k] = True, math.nan
                return
            if step or not state.steps[k]:
                self._record(k, primal, excess / primal)
            if excess / primal < state.best[k] / 2:
                state.best[k], state.idle[k] = excess / primal, 0
            solved = gain <= _SOLVED * here.moved
            costly = here.unsuited > _WORTH_UPDATING * tol * primal
            at_rest = gain <= max(_EXHAUSTED * here.moved, EPS**2 * primal)
            if stuck or (step and excess <= tol * (primal - excess)) or (at_rest and not costly):
                yield from self._certify(k)
                state.ended[k] = stuck or verdict(state.gap[k], self.goal, None) is not None
                if at_rest and not state.ended[k]:
                    self._schedule_update(k, here.unsuited, costly)
                return
            if solved and costly:
                return self._schedule_update(k, here.unsuited, costly)
            if step < _SWEEP_STEPS:
                gain, change = yield from self._newton_step(k, band, gradient, here.in_band)
                combined = list(map(np.add, combined, change))

    def _schedule_update(self, k: int, unsuited: float, costly: bool) -> None:
        state = self.state
        if self._unrounded.linear_growth:
            slow = costly and unsuited > _SLOW * state.unsuited[k]
            state.due[k] = _NARROWING if slow or state.width[k] > _USUAL_WIDTH else 1
            state.unsuited[k] = unsuited

    def _newton_step(
        self, k: int, band: Band, gradient: Array, in_band: float
    ) -> Task[tuple[float, list[Array]]]:
        """Return the Newton decrement, and the step's change to each block's Σα·y·(row, 1)."""
        state, margins, geometry = self.state, self._margins[k], self.geometry
        curvature = self._unrounded.rounded(state.width[k]).curvature
        bands, share = [each.band() for each in margins], min(in_band / geometry.prices, 1)
        while True:
            precision = Precision(state.precision[k])
            move = yield from band.direction(bands, share, curvature, gradient, precision)
            if move is not None:
                break
            state.precision[k] += 1
        rough = precision is Precision.SINGLES
        scores = yield from abreast.scores(move, rough=rough)
        crossings, qs, curvatures = zip(
            *(yield from abreast.work(_Margins.line, margins, scores)), strict=True
        )
        del scores
        initial = dot(gradient, move)
        of_ridge = of_all = dot(penalised(move, geometry.intercept), move)

        def slopes_at(lengths: Array) -> Task[Array]:
            nonlocal of_all
            slopes = yield from abreast.work(lambda rows: rows.slopes(lengths), crossings)
            sums = yield from abreast.total(list(map(np.append, slopes, curvatures)))
            of_all = of_ridge + sums[-1]
            return initial + lengths * of_ridge + sums[:-1]

        length = (yield from line_search(slopes_at, initial, LENGTHS)) if initial < 0 else 0.0
        # Along a true Newton direction, the curvature is minus the slope.
        misjudged = in_band and abs(of_all + initial) > _MISJUDGED * abs(initial)
        if misjudged and precision < (Precision.DOUBLES if geometry.wide else Precision.QR):
            state.precision[k] += 1
        changes = yield from abreast.work(lambda each, q: each.move(length, q), margins, qs)
        state.x[k] += length * move
        state.steps[k] += 1
        return abs(initial), (yield from abreast.adjoint(changes, rough=rough))

    def _certify(self, k: int) -> Task[None]:
        """Bound the gap in doubles, with the multipliers that the steps have balanced."""
        state, margins, intercept = self.state, self._margins[k], self.geometry.intercept
        sides = []
        for sign in (1, -1):
            signed = [each.multipliers(each.signs == sign) for each in margins]
            combined = yield from abreast.adjoint(signed)
            sides.append(list(map(_Margins.dual_sums, margins, signed, combined)))
        yield from self._place(k, state.x[k], state.width[k])
        rows = [
            np.append(pair, each.totals().loss) for each, *pair in zip(margins, *sides, strict=True)
        ]
        sums = yield from abreast.total(rows)
        w = penalised(state.x[k], intercept)
        state.dual[k] = max(state.dual[k], dual_value(sums[:-1].reshape(2, -1), intercept))
        state.value[k] = sums[-1] + dot(w, w) / 2
        state.gap[k] = relative_gap(state.value[k], state.dual[k])
        self._record(k, state.value[k], state.gap[k])

    def _record(self, k: int, value: float, error: float) -> None:
        row = history_row(self.team, int(self.state.steps[k]), float(value), float(error))
        self.team.announce(replace(row, model=k))

    def finish(self, status: Status) -> Rounds[Outcome]:
        return (yield from self.finish_all(status))[0]

    def finish_all(self, status: Status) -> Rounds[list[Outcome]]:
        state, outcomes = self.state, []
        if not state.ended.all():
            yield from self._catch_up()
            yield from self._abreast(~state.ended, self._certify)
        for x, value, gap, ended in zip(state.x, state.value, state.gap, state.ended, strict=True):
            if math.isfinite(value):
                ending = "stalled" if ended else status
                ending, gap = closing_verdict(ending, float(gap), self.goal, proved=True)
            else:
                ending, gap = "diverged", UNKNOWN
            advice = TOO_HARD if ending == "stalled" else ""
            message = describe(ending, gap, self.goal, advice, DUALITY_GAP)
            outcomes.append(Outcome(ending, message, x, float(value), gap, {"tol": self.goal.tol}))
        return outcomes
