"""`newton` for one SVM of few columns: Newton steps on a hinge that is rounded over a band.

Only the rows inside the band enter the Hessian, and a step reads only those that can reach it,
which suits a tall table. It costs one round for its direction and one or two for its line search.
The duality gap closes as the band narrows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from rayopt.linear.svm.directions import BandFactor, Directions, band_triangle, by_factors
from rayopt.linear.svm.duality import (
    dual_sums,
    dual_value,
    relative_gap,
    smoothing_gap,
)
from rayopt.linear.svm.soft_margin import Crossing, Samples, penalised
from rayopt.losses.hinge import MarginLoss
from rayopt.methods.base import SavedState
from rayopt.methods.newton.driver import NewtonDriver, Proposal
from rayopt.methods.stopping.verdict import DUALITY_GAP, Goal, Status
from rayopt.numerics.arrays import Array, dot, in_pieces, norm
from rayopt.numerics.line_search import line_search
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.state import restore

Found = TypeVar("Found")

# A band that gains rows shortens Newton's step, often by much, and seldom lengthens it.
LENGTHS = np.array([1e-6, 1e-4, 3e-3, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5])
TOO_HARD = "A large C on large columns magnifies rounding: lower C, or scale the columns down."

_FIRST_WIDTH = 4.0  # at w = 0 every slack is 1, so every row starts in the band
_NARROWING = 5  # much more, and the rows in the band change too much for the tangent to follow
_TOO_COSTLY = 0.5  # of tol: a band that costs more narrows
_NEARLY_SOLVED = 0.3  # once a step could gain only this share of that cost
_NARROWEST = 1e-13  # a slack's own rounding
_MOST_STAGE_STEPS = 300  # at one width
_WINDOW_MOVES = 3  # a window reaches this many moves from its anchor
_ROOMY_MOVES = 60  # one that reaches this many is worth a pass over the rows to shrink
_WORTH_COPYING = 0.3  # of the rows: a window copies no more, which bounds its memory
_WORTH_THREADS = 1 << 21  # entries: a pass over fewer takes little longer than starting threads


def _by_agent(
    samples: Sequence[Samples], function: Callable[..., Found], *more: Sequence[object]
) -> list[Found]:
    """Map a pass over the agents' rows, in threads if they are many."""
    if sum(rows.design.entries for rows in samples) >= _WORTH_THREADS:
        return in_threads(function, samples, *more)
    return list(map(function, samples, *more))


def _slack(x: Array, rows: Samples) -> Array:
    margins = rows.margins(x)
    return np.subtract(1, margins, out=margins)


def _crossing(loss: MarginLoss, move: Array, rows: Samples, slack: Array) -> Crossing:
    slopes = in_pieces(loss.slope, slack)
    return Crossing(loss, rows.price, slack, slopes, rows.margins(move), LENGTHS[-1])


class Window:
    """The rows that can reach the band while the point stays within `radius` of an anchor.

    A row's slack moves by at most ‖row‖·‖z − anchor‖. Those too far from the band to reach it add a
    fixed linear term, so leaving them out changes nothing but the time.
    """

    def __init__(
        self, samples: Samples, norms: Array | None, loss: MarginLoss, anchor: Array, radius: float
    ) -> None:
        """Take `anchor` in the user's units, and `norms` and `radius` in the run's."""
        self.rows = samples
        # Of the rows that are left out above the band: Σ price·y·(row, 1), and Σ price.
        self.combined = np.zeros(samples.design.size)
        self.price = 0.0
        if norms is None or radius == np.inf:
            return
        above, near = np.empty((2, len(norms)), bool)
        for part, piece in samples.pieces():
            slack, reach = _slack(anchor, piece), radius * norms[part]
            above[part] = slack - reach > loss.high
            near[part] = ~above[part] & (slack + reach >= loss.low)
        if np.count_nonzero(near) > _WORTH_COPYING * len(near):
            return
        for part, piece in samples.pieces():
            alpha = piece.price * above[part]
            self.combined += piece.combine(alpha)
            self.price += alpha.sum()
        self.rows = samples.take(np.flatnonzero(near))


class _AtPoint(NamedTuple):
    """What one agent's rows say of the present point."""

    slack: Array  # of those in its window
    factor: BandFactor
    loss: float
    smoothing: float  # the part of the gap that the band's width causes


def _at_point(
    T: Coordinates, loss: MarginLoss, x: Array, rows: Samples, window: Window
) -> _AtPoint:
    """Take one pass over the `rows` of a window, and one over those in the band."""
    slacks = np.empty(len(rows.y))
    combined, sensitivity = window.combined.copy(), np.zeros(len(x))
    value = smoothing = 0.0
    for part, piece in rows.pieces():
        slack = slacks[part] = _slack(x, piece)
        band = loss.band(slack)
        combined += piece.combine(piece.price * loss.slope(slack))
        sensitivity += piece.combine_some(band, piece.price[band] * slack[band] * loss.curvature)
        value += piece.price @ loss.unrounded(slack)
        smoothing += smoothing_gap(piece, loss, slack)
    R = np.sqrt(loss.curvature) * band_triangle(T, rows.design, rows.price, loss.band(slacks))
    value = float(value + window.price - window.combined @ x)
    return _AtPoint(slacks, BandFactor(R, combined, sensitivity), value, smoothing)


def _bound_sums(loss: MarginLoss, x: Array, move: Array, rows: Samples) -> tuple[float, Array]:
    """Return the rows' loss at x, and the `dual_sums` of the multipliers that a move predicts."""
    value, sums = 0.0, np.zeros((2, rows.design.width + 2))
    for _, piece in rows.pieces():
        slack = _slack(x, piece)
        slopes, band = loss.slope(slack), loss.band(slack)
        slopes[band] -= loss.curvature * piece.margins(move)[band]
        value += float(piece.price @ loss.unrounded(slack))
        sums += dual_sums(piece, loss, piece.price * slopes)
    return value, sums


@dataclass
class SvmState:
    z: Array
    anchor: Array
    width: float = _FIRST_WIDTH
    radius: float = math.inf
    anchor_width: float = _FIRST_WIDTH
    dual: float = 0.0  # the best lower bound so far
    steps: int = 0
    stage_steps: int = 0  # since the band last changed


class SvmNewton(NewtonDriver[SvmState]):
    """Newton steps on the rounded hinge, whose band narrows until the gap closes."""

    measure = DUALITY_GAP
    checks_first = True

    def __init__(
        self, team: Team, samples: Sequence[Samples], loss: MarginLoss, T: Coordinates, goal: Goal
    ) -> None:
        super().__init__(team, goal)
        design = samples[0].design
        self.samples = [replace(rows, y=rows.y.astype(np.int8)) for rows in samples]
        self.intercept = design.intercept
        self._unrounded = loss
        self.T = T
        self.state = SvmState(np.zeros(design.size), np.zeros(design.size))
        screened = loss.linear_growth and not design.is_sparse
        self._norms = _by_agent(
            samples, lambda rows: rows.design.row_norms(T) if screened else None
        )
        self._cached: tuple[tuple[bytes, float], list[Window]] | None = None

    def start_from(self, x: Array) -> None:
        """Start from the optimum for a nearby C."""
        self.state.z = self.state.anchor = self.T.locate(x)
        self.state.width = self.state.anchor_width = _FIRST_WIDTH / _NARROWING

    def adopt(self, old: SavedState) -> Rounds[None]:
        yield from ()
        restore(self.state, dict(old))

    @property
    def loss(self) -> MarginLoss:
        return self._unrounded.rounded(self.state.width)

    def _windows(self) -> list[Window]:
        state = self.state
        key = state.anchor.tobytes(), state.radius
        if self._cached is None or self._cached[0] != key:
            self._cached = None  # before the new rows are copied, to save memory
            loss = self._unrounded.rounded(state.anchor_width)
            anchor = self.T.point(state.anchor)
            window = partial(Window, loss=loss, anchor=anchor, radius=state.radius)
            self._cached = key, _by_agent(self.samples, window, self._norms)
        return self._cached[1]

    def _keep_in_view(self, target: Array) -> bool:
        """Re-anchor when a move leaves the windows, or when far smaller ones would do."""
        state = self.state
        move = norm(target - state.z)
        roomy = state.radius > _ROOMY_MOVES * move and state.anchor_width > state.width
        covered = norm(target - state.anchor) <= state.radius
        if self._norms[0] is None or (covered and not roomy):
            return False
        state.anchor = state.z
        state.radius = _WINDOW_MOVES * move
        state.anchor_width = state.width
        return True

    def _in_view(self) -> list[Samples]:
        return [window.rows for window in self._windows()]

    def propose(self) -> Rounds[Proposal | None]:
        x = self.T.point(self.state.z)
        w = penalised(x, self.intercept)
        at_point = partial(_at_point, self.T, self.loss, x)
        agents = _by_agent(self._in_view(), at_point, self._windows())
        slacks, factors = [agent.slack for agent in agents], [agent.factor for agent in agents]
        totals = self.team.later_sum(np.array([[agent.loss, agent.smoothing] for agent in agents]))
        directions = yield from by_factors(self.team, self.T, w, self.intercept, factors)
        primal = float(totals.value[0]) + dot(w, w) / 2
        smoothing = float(totals.value[1])
        decrement = -dot(directions.gradient, directions.step)
        estimate = (smoothing + decrement) / primal
        if not math.isfinite(estimate):
            return None
        costly = smoothing > _TOO_COSTLY * self.goal.tol * primal
        solved = decrement <= _NEARLY_SOLVED * smoothing
        move = partial(self._move, directions, slacks, narrow=costly and solved)
        return Proposal(primal, estimate, move, partial(self._check, directions.step))

    def _move(self, directions: Directions, slacks: list[Array], narrow: bool) -> Rounds[None]:
        state, loss = self.state, self.loss
        gradient, p, tangent = directions
        initial = dot(gradient, p)
        if initial < 0:
            if self._keep_in_view(state.z + LENGTHS[-1] * p):
                slacks.clear()  # first, to save memory
                slacks += _by_agent(self._in_view(), partial(_slack, self.T.point(state.z)))
            move = self.T.forward(p)
            lines = _by_agent(self._in_view(), partial(_crossing, loss, move), slacks)
            state.z = state.z + (yield from self._length(lines, initial, move)) * p
        state.stage_steps += 1
        if narrow:
            self._narrow(tangent)

    def _length(self, lines: list[Crossing], initial: float, move: Array) -> Rounds[float]:
        """Search along `move`, in the user's units, from the slope `initial`."""
        curvature = dot(penalised(move, self.intercept), move)

        def slopes_at(lengths: Array) -> Rounds[Array]:
            rows = np.array([line.slopes(lengths) for line in lines])
            return initial + lengths * curvature + (yield from self.team.sum(rows))

        return line_search(slopes_at, initial, LENGTHS)

    def _narrow(self, tangent: Array) -> None:
        """Narrow the band, and follow the optimum's tangent as it does."""
        state = self.state
        target = state.z + (1 - 1 / _NARROWING) * tangent
        self._keep_in_view(target)
        state.z = target
        state.width /= _NARROWING
        state.stage_steps = 0

    def stuck(self) -> bool:
        return self.state.stage_steps > _MOST_STAGE_STEPS or self.state.width < _NARROWEST

    def _bound(self, p: Array) -> Rounds[tuple[float, float]]:
        """Take the gap over every row, with the multipliers that the Newton step p predicts.

        Those balance the gradient to rounding. The present ones would carry the margins' rounding
        errors, magnified by the band's narrowness.
        """
        x, move = self.T.point(self.state.z), self.T.forward(p)
        by_agent = _by_agent(self.samples, partial(_bound_sums, self.loss, x, move))
        losses, sums = zip(*by_agent, strict=True)
        total = self.team.later_sum(np.array(losses))
        dual = dual_value((yield from self.team.sum(np.array(sums))), self.intercept)
        self.state.dual = max(self.state.dual, dual)
        w = penalised(x, self.intercept)
        primal = float(total.value) + dot(w, w) / 2
        return primal, relative_gap(primal, self.state.dual)

    def _check(self, p: Array) -> Rounds[None]:
        self.judge(*(yield from self._bound(p)))

    def closing_bound(self) -> Rounds[tuple[float, float, bool]]:
        value, gap = yield from self._bound(0 * self.state.z)
        return value, gap, True

    def conclude(self, status: Status) -> tuple[Array, str]:
        return self.T.point(self.state.z), TOO_HARD if status == "stalled" else ""
