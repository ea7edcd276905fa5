"""`newton` for least squares that is too wide to factorise: preconditioned conjugate gradients.

The bound is that of `stopping.distance`, taken in the preconditioned unknowns, where it too needs
few rounds. Dependent columns go to `NewtonSolver`, whose solution has the least norm.
"""

import operator
from collections.abc import Sequence
from functools import partial

import numpy as np

from rayopt.costs.linear import LinearCost
from rayopt.methods.base import LocalProblem
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.stopping.curvature import bound_curvature
from rayopt.methods.stopping.distance import Enclosure, evaluate_now
from rayopt.methods.stopping.verdict import UNKNOWN, Goal
from rayopt.numerics.arrays import EPS, FLAT, Array, norm
from rayopt.numerics.design import Design
from rayopt.numerics.krylov import BLOCK_COLUMNS, Preconditioner, conjugate_gradients, total_product
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import Rounds, Team

_FIRST_REDUCTION = 1e-4  # of the gradient, before anything is known of what tol needs
_MARGIN = 0.1  # of tol, at which later solves aim


def _entries(design: Design) -> Array:
    """Count each column's entries that are not zero."""
    counts = np.zeros(design.width)
    for _, piece in design.pieces():
        if piece.is_sparse:
            counts += np.bincount(piece.tocsr().indices, minlength=design.width)
        else:
            counts += np.count_nonzero(piece.toarray(), axis=0)
    return counts


def _hessian(cost: LinearCost, T: Coordinates, columns: Array) -> Array:
    design = cost.design
    part = design.columns(columns[: len(columns) - design.intercept])
    T = T.among(columns)
    return part.gram(cost.weights, T) + T.congruent(np.diag(cost.ridge[columns]))


class PreconditionedSolver(NewtonSolver):
    def __init__(
        self, team: Team, problem: LocalProblem, goal: Goal, costs: Sequence[LinearCost]
    ) -> None:
        super().__init__(team, problem, goal, matrix_free=True)
        self._costs = costs

    def _preconditioner(self) -> Rounds[Preconditioner | None]:
        """Factorise the summed Hessian's block among the fullest columns."""
        team, design = self.team, self._costs[0].design
        entries = yield from team.sum(np.array([_entries(cost.design) for cost in self._costs]))
        fullest = np.sort(np.argsort(-entries, kind="stable")[:BLOCK_COLUMNS])
        columns = np.append(fullest, design.size - 1) if design.intercept else fullest
        blocks = [_hessian(cost, self.start.coordinates, columns) for cost in self._costs]
        size = sum(hessian.nbytes // 2 for hessian in blocks)
        factorise = partial(Preconditioner.of, columns)
        return (yield from team.merge(blocks, operator.add, factorise, size))

    def step(self) -> Rounds[None]:
        L = None if self.state.steps else (yield from self._preconditioner())
        if L is not None:
            yield from self._solve(L)
        if self.status is None:
            yield from super().step()

    def _solve(self, L: Preconditioner) -> Rounds[None]:
        """Iterate while the gradient halves. If a direction is flat, leave the state alone."""
        team, state, block = self.team, self.state, self.block
        error_norm, ones = self.search.norm, np.ones(len(self.state.z))
        plain = total_product(team, partial(block.fine_product, state.z), ones)

        def product(u: Array) -> Rounds[Array]:
            return L.adjoint((yield from plain(L.forward(u))))

        found = yield from bound_curvature(product, ones, FLAT * ones, 1.0)
        if not found.least or len(found.flat):
            return
        gains = L.norm * error_norm.gains(ones)
        before = UNKNOWN
        while True:
            here = yield from evaluate_now(team, block, state.z)
            gradient = L.adjoint(here.gradient)
            # As in `Search`: rounding in the gradient's entries, and then in the scores.
            rounding = L.norm * float(here.rounding.max()) / (2 * found.least)
            rounding += EPS * norm(state.z) / np.sqrt(found.least)
            radius = (norm(gradient) / found.least + rounding) * gains
            ball = Enclosure(state.z, radius, rounding * gains, found)
            bound = ball.bound(error_norm, state.z, 0.0, here.reach(ones))
            state.steps += 1
            self.record(here.value, bound)
            self.judge(here.value, bound)
            if self.status is not None or not norm(gradient) < before / 2:
                return
            before = norm(gradient)
            share = _MARGIN * self.goal.tol / bound if bound < UNKNOWN else _FIRST_REDUCTION
            solution = yield from conjugate_gradients(product, gradient, max(share, EPS) * before)
            state.z = state.z - L.forward(solution.step)
