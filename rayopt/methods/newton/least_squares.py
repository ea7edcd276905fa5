"""`newton` for least squares: the agents' factors are merged and solved, in a single round.

Where the error bound calls for it, each further round is a pass over the rows that corrects the
solution: x ← x + (RᵀR)⁻¹Aᵀ(y − Ax), with the residual and the product in doubled precision.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rayopt.arrays import Array
from rayopt.linalg.compensated import Pair, exact, residual_moments
from rayopt.linalg.design import Rows
from rayopt.linalg.factor import Factor
from rayopt.linalg.least_squares import FactoredProblem
from rayopt.linalg.moments import Moments
from rayopt.methods.base import Outcome, Solver, history_row
from rayopt.penalty import Penalty
from rayopt.rounds import Rounds, Team
from rayopt.stopping.least_squares import Errors, Sensitivity
from rayopt.stopping.verdict import DISTANCE, UNKNOWN, Goal, Status, rounded_up, verdict

# Whatever tol is, an exact method is expected to give ten digits: of the whole solution, and of
# each coefficient whose column is at least this well explained by the others.
_TEN_DIGITS, _COLLINEAR = 1e-10, 1e3
_MOST_PASSES = 10
# A solution whose fitted values are under this share of the target is zero, but for rounding.
_ZERO = 1e-26
_TOO_DEPENDENT = (
    "The columns are so nearly dependent that rounding decides the coefficients. The fitted values "
    "are sound. Drop one of the columns, or add a ridge."
)


@dataclass(frozen=True)
class _Correction:
    """What a pass over the rows is corrected with."""

    problem: FactoredProblem
    sensitivity: Sensitivity
    last_step: float = np.inf  # its length with the columns scaled


@dataclass(frozen=True)
class ExactFit:
    x: Array
    value: float
    accuracy: float
    moments: Moments  # of the columns, and then of the target
    dependent: Array  # the columns that are combinations of one another
    unit_errors: Array  # each coefficient's standard error, were the noise's deviation 1
    rank: int
    rows: int  # that have any weight
    correction: _Correction | None  # if another pass is called for


@dataclass(frozen=True)
class _Setting:
    penalty: Penalty
    intercept: bool
    tol: float

    def judge(self, x: Array, errors: Errors, known: _Correction) -> tuple[float, bool]:
        """The relative error's bound, and whether it calls for a pass."""
        sensitivity = known.sensitivity
        zero = (
            _ZERO * sensitivity.rows * np.linalg.norm(known.problem.b) * sensitivity.amplification
        )
        accuracy = errors.relative(x, zero)
        collinear = np.flatnonzero(sensitivity.inflation() > _COLLINEAR)
        vague = errors.each[collinear] > _TEN_DIGITS * np.abs(x[collinear]) + zero[collinear]
        return accuracy, bool(accuracy > min(self.tol, _TEN_DIGITS) or vague.any())

    def solve(self, factor: Factor) -> ExactFit:
        problem = FactoredProblem.of(factor, self.intercept, self.penalty.ridge)
        lower, upper = self.penalty.limits(problem.A.shape[1])
        w = problem.bounded(lower, upper)
        kkt = np.zeros(len(w))
        if w is not problem.minimiser:
            kkt = _unexplained(problem.gradient(w), w, lower, upper)
        mean = problem.moments.mean
        x = np.append(w, mean[-1] - mean[:-1] @ w) if self.intercept else w
        known = _Correction(problem, Sensitivity.of(problem, self.intercept))
        errors = known.sensitivity.of_solution(problem, w, factor.from_gram, kkt)
        accuracy, again = self.judge(x, errors, known)
        return ExactFit(
            x,
            problem.value(w),
            accuracy,
            problem.moments,
            problem.dependent,
            known.sensitivity.rows,
            problem.inverse_root.shape[1] + self.intercept,
            factor.rows,
            known if again else None,
        )

    def correct(self, fit: ExactFit, sums: Pair) -> ExactFit:
        """`sums` are the `residual_moments` at fit.x."""
        known = fit.correction
        assert known is not None
        problem, moments, width = known.problem, fit.moments, len(known.sensitivity.scales)
        w, mean = fit.x[:width], moments.mean[:width]
        of_columns = Pair(sums.high[:width], sums.low[:width])
        of_ones = Pair(sums.high[width], sums.low[width])
        descent = of_columns.plus(exact(w).times(np.array(-problem.ridge)))
        if self.intercept:
            descent = descent.plus(of_ones.times(-mean))
        x = problem.corrected(w, -descent.rounded(), *self.penalty.limits(width))
        if self.intercept:
            # The move of w as it was solved for: rounding w would shift the intercept by mean·ε·w.
            free = problem.inverse_root @ (descent.rounded() @ problem.inverse_root)
            move = free if (x == w + free).all() else x - w
            x = np.append(x, fit.x[-1] + (of_ones.rounded() / moments.weight - mean @ move))
        step = x - fit.x
        squares = float(sums.rounded()[-1])
        length = float(np.linalg.norm(step[:width] * problem.column_norms))
        shrinking = length <= known.last_step / 2
        errors = known.sensitivity.of_correction(problem, step, x, np.sqrt(squares))
        accuracy, again = self.judge(x, errors, known)
        value = (squares + problem.ridge * float(w @ w)) / 2
        following = replace(known, last_step=length) if again and shrinking and length else None
        if not accuracy <= fit.accuracy and fit.accuracy < UNKNOWN and not following:
            return replace(fit, correction=None)
        return replace(fit, x=x, value=value, accuracy=accuracy, correction=following)


def _unexplained(gradient: Array, w: Array, lower: Array, upper: Array) -> Array:
    held = ((w <= lower) & (gradient > 0)) | ((w >= upper) & (gradient < 0))
    return np.where(held, 0.0, gradient)


@dataclass
class _NoState:
    """A pass costs less than reading the data again, so a resumed run just repeats them."""


class ExactLeastSquares(Solver[_NoState]):
    def __init__(
        self,
        team: Team,
        factors: Sequence[Factor],
        rows: Sequence[Callable[[], Iterable[Rows]]],
        penalty: Penalty,
        intercept: bool,
        goal: Goal,
    ) -> None:
        """`rows` gives each agent's rows again."""
        self.team = team
        self.factors = factors
        self.rows = rows
        self.goal = goal
        self.state = _NoState()
        self._setting = _Setting(penalty, intercept, goal.tol)
        self._fit: ExactFit | None = None

    @property
    def fit(self) -> ExactFit:
        assert self._fit is not None
        return self._fit

    def _solve(self) -> Rounds[None]:
        size = sum(factor.nbytes for factor in self.factors)
        self._fit = yield from self.team.merge(
            self.factors, operator.add, self._setting.solve, size
        )

    def _sums(self, rows: Iterable[Rows]) -> Pair:
        x, intercept = self.fit.x, self._setting.intercept
        w, b = (x[:-1], x[-1]) if intercept else (x, 0.0)
        total = exact(np.zeros(len(w) + 2))
        for block in rows:
            total = total.plus(residual_moments(block, w, b))
        return total

    def step(self) -> Rounds[None]:
        yield from self._solve()
        for _ in range(_MOST_PASSES):
            if self.fit.correction is None:
                break
            sums = [self._sums(rows()) for rows in self.rows]
            correct = partial(self._setting.correct, self.fit)
            size = 2 * sums[0].high.nbytes * len(sums)
            self._fit = yield from self.team.merge(sums, Pair.plus, correct, size)
        self.status = "converged" if self.fit.accuracy <= self.goal.tol else "stalled"

    def finish(self, status: Status) -> Rounds[Outcome]:
        if self._fit is None:  # it costs one round, which a closing may spend
            yield from self._solve()
        fit = self.fit
        self.team.announce(history_row(self.team, 1, fit.value, fit.accuracy))
        if fit.accuracy <= self.goal.tol:
            status = "converged"
            message = f"Solved exactly, to a rounding error of at most {rounded_up(fit.accuracy)}."
        else:
            advice = _TOO_DEPENDENT if fit.accuracy > _TEN_DIGITS and status == "stalled" else ""
            message = verdict(status, fit.accuracy, self.goal, advice, DISTANCE)
        return Outcome(status, message, fit.x, fit.value, fit.accuracy)
