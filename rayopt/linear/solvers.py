"""The solvers that iterate: any loss under any method, from the rows or from their factors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rayopt.costs import Cost
from rayopt.costs.linear import LinearCost
from rayopt.errors import InputError
from rayopt.linear.multinomial_newton import ClassBlocks, MultinomialNewton
from rayopt.linear.svm.training import prepare_svm
from rayopt.linear.training import Contest, Prepared, Training
from rayopt.losses.squared import Squared
from rayopt.methods.base import LocalProblem, Outcome, Solver
from rayopt.methods.block import CostBlock
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.newton.preconditioned import PreconditionedSolver
from rayopt.numerics.arrays import DENSE_LIMIT, Array
from rayopt.numerics.factor import Factor
from rayopt.numerics.rough import LEADING
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import OutOfRounds, Rounds, Team
from rayopt.runtime.rounds.events import Shared

_MATRIX_FREE = Shared("sums over each agent's rows, each the size of x, with the driver")
_ONE_BLOCK = Shared(
    "sums over each agent's rows, the size of x but for one block of the Hessian, with the driver"
)
_CLASS_BLOCKS = Shared(
    "sums over each agent's rows, up to a d×d block of the Hessian for each class, with the driver"
)
_WHOLE_HESSIAN = 400  # unknowns, up to which a multinomial's costs no more than iterating would
_BLOCK_ENTRIES = 1 << 25  # in all classes' blocks: 130 MB in each agent
_ROUNDS_ASIDE = 3000  # for one fit on the side, such as a fold's


def _start_of_intercept(training: Training[object]) -> Rounds[float]:
    """Return the score that predicts the target's mean. Refuse a target that has none."""
    loss, mean = training.loss, float(training.columns.target.mean[0])
    if loss.disallowed:
        wrong = [np.count_nonzero(~loss.allows(rows.y)) for rows in training.rows]
        count = int((yield from training.team.sum(np.array(wrong))))
        if count:
            raise InputError(
                f"The target has {count:,} {loss.disallowed}, which {loss.title} cannot take. "
                "Correct them, or use least squares."
            )
    try:
        return loss.link(mean)
    except (ValueError, ZeroDivisionError):
        only = "zeros" if mean == 0 else f"{mean:g}"
        raise InputError(f"The target has nothing but {only}, which no score predicts.") from None


def _pins(training: Training[object], T: Coordinates, curvature: float) -> Array:
    """Return a ridge for each idle column, which holds its coefficient at zero.

    That is where it ends anyway, so the optimum stays. But no solver then meets a direction that
    has only rounding for its curvature: it gets a typical row's `curvature` instead.
    """
    lower, upper = training.penalty.limits(training.width)
    pinned = np.zeros(training.size)
    if not training.penalty.ridge:
        idle = training.columns.moments.idle(training.intercept)
        pinned[: training.width] = idle & (lower <= 0) & (upper >= 0)
    return curvature * pinned / T.scale**2


def _class_blocks(training: Training[object], T: Coordinates) -> ClassBlocks | None:
    """Return what preconditions a multinomial's steps, if its whole Hessian would cost more."""
    penalty = training.penalty
    ridged = training.joint_classes and penalty.ridge and not penalty.lasso
    if not (ridged and training.method.merges and len(T.scale) > _WHOLE_HESSIAN):
        return None
    room = math.isqrt(_BLOCK_ENTRIES // training.joint_classes)
    leading = min(LEADING, room) if training.contents.mapped else 0
    if training.width <= min(room, DENSE_LIMIT) and not training.contents.layout.sparse:
        leading = training.width
    if not leading and len(T.scale) <= DENSE_LIMIT:
        return None
    designs = [rows.X.with_intercept(training.intercept) for rows in training.rows]
    ridge = penalty.curvature(training.width, training.intercept)
    return ClassBlocks(designs, training.columns.moments, ridge, T.of_one_set(), leading)


def prepare_smooth(training: Training[object]) -> Rounds[Prepared]:
    """Set up any loss but an SVM's for the method's own solver."""
    team, method, loss, penalty = training.team, training.method, training.loss, training.penalty
    columns = yield from training.pool_columns()
    tall = training.contents.rows > training.width
    start, curvature = 0.0, 1.0
    if not loss.classifies:
        start = yield from _start_of_intercept(training)
        curvature = float(loss.second_derivative(np.array([start]), columns.target.mean)[0])
    # With more columns than rows, equal scales lead to the solution of least norm.
    scaled = tall or loss.classifies or bool(penalty.lasso)
    T = training.coordinates(replace(columns.moments, target=start), penalty.ridge, scaled)
    pins = _pins(training, T, curvature)
    T = T.tiled(training.contrasts.shape[1])
    region = penalty.region(training.width, training.intercept)
    from_gram = any(isinstance(held, Factor) and held.from_gram for held in training.held)
    # Least squares comes here under newton only when its factor would be too large.
    matrix_free = method.merges and isinstance(loss, Squared) and not penalty.lasso
    # With fewer rows than columns, some direction is flat, or has only the ridge.
    preconditioned = matrix_free and tall and region is None
    if matrix_free:
        team.announce(_ONE_BLOCK if preconditioned else _MATRIX_FREE)
    blocks = _class_blocks(training, T)
    if blocks:
        team.announce(_CLASS_BLOCKS)

    def solver(contest: Contest, x: Array | None) -> Solver[object]:
        smooth = training.smooth_costs(contest, pins)
        costs: Sequence[Cost] = smooth
        if penalty.lasso:
            costs = [cost + training.lasso_share() for cost in costs]
        block = CostBlock(costs, team.names, [region] * len(team) if region else None)
        x0 = None if x is None else block.replicate(x)
        problem = LocalProblem(block, x0, T, from_gram, lasso=bool(penalty.lasso))
        if blocks:
            return MultinomialNewton(team, problem, method.goal, blocks)
        if preconditioned:
            squares = [cost for cost in smooth if isinstance(cost, LinearCost)]
            return PreconditionedSolver(team, problem, method.goal, squares)
        if matrix_free:
            return NewtonSolver(team, problem, method.goal, matrix_free=True)
        return method.solver(team, problem)

    return Prepared(training, solver)


def prepare_iteration(training: Training[object]) -> Rounds[Prepared]:
    return (prepare_svm if training.loss.is_svm else prepare_smooth)(training)


def _run_aside(team: Team, solver: Solver[object]) -> Rounds[list[Outcome]]:
    team.budget = team.traffic.rounds + _ROUNDS_ASIDE * team.rounds_per_sum
    try:
        yield from solver.setup()
        while solver.status is None:
            yield from solver.step()
    except OutOfRounds:
        pass
    team.budget = math.inf
    return (yield from solver.finish_all(solver.status or "max_rounds"))


def fit_quietly(
    training: Training[object], starts: Mapping[Contest, Array]
) -> Rounds[list[Outcome]]:
    """Run a fit on the side, whose events are not the run's. `starts` are by `contests`."""
    team = training.team
    outcomes: list[Outcome] = []
    with team.unreported():
        prepared = yield from prepare_iteration(training)
        while len(outcomes) < len(training.contests):
            outcomes += yield from _run_aside(team, prepared.solver_from(len(outcomes), starts))
    return outcomes
