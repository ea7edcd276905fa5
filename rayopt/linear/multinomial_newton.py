"""`newton` for a multinomial model with a ridge, whose Hessian is too large to send.

Conjugate gradients find the steps, preconditioned by each class's own block of the Hessian. The
ridge bounds the least curvature at once, which spares the bound its search for that.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rayopt.linear.multinomial import Multinomial
from rayopt.methods.base import LocalProblem
from rayopt.methods.block import CostBlock
from rayopt.methods.newton.general import NewtonSolver
from rayopt.methods.stopping.curvature import Curvature
from rayopt.methods.stopping.distance import Enclosure, Evaluation, Search
from rayopt.methods.stopping.verdict import Goal
from rayopt.numerics import blas
from rayopt.numerics.arrays import EPS, Array, norm
from rayopt.numerics.design import Design
from rayopt.numerics.krylov import preconditioned_gradients, total_product
from rayopt.numerics.moments import Moments
from rayopt.numerics.rough import MOST_CANCELLATION, add_centred_gram
from rayopt.numerics.scaling import Coordinates, jacobi_weights
from rayopt.numerics.threads import in_threads
from rayopt.runtime.rounds import Rounds, Team

_LEFT_OUT = 0.02  # of a class's curvature: the many rows that add up to this stay out of its block
_SHIFT = 1000  # times the rounding of a block's diagonal, which then stays definite
_LOOSEST = 0.2  # what a step may leave of the gradient, far from the optimum
_TIGHTEST = 1e-3  # and near it
_WEAKEST_RIDGE = 1e-8  # of the diagonal; a lower bound than this would let rounding spoil tol


def _inverse_factor(ridge: Array, gram: Array) -> Array:
    """Return L⁻¹, where LLᵀ is near the Gram matrix with its ridge."""
    shift = _SHIFT * np.finfo(gram.dtype).eps
    while True:
        block = gram.copy()
        diagonal = gram.diagonal() * (1 + shift) + ridge
        block.flat[:: len(gram) + 1] = np.where(diagonal > 0, diagonal, 1.0)
        if blas.cholesky(block):
            blas.invert_triangle(block)
            return block
        gram = np.diag(gram.diagonal())


def _inverse_factors(ridge: Array, grams: Array) -> list[Array]:
    return in_threads(partial(_inverse_factor, ridge), list(grams))


@dataclass(frozen=True, eq=False)
class ClassBlocks:
    """What it takes to build the preconditioner: the rows as they were read, and their columns."""

    designs: Sequence[Design]
    moments: Moments
    ridge: Array  # on one class's (w, b)
    T: Coordinates  # of one class's
    leading: int  # columns in a block; the others have only their diagonal

    def _grams(self, z: Array, design: Design, cost: Multinomial) -> Array:
        singles = self.T.cancellation().max() <= MOST_CANCELLATION
        size, curvatures = self.leading + design.intercept, cost.class_curvatures(z).T
        centre = design.intercept * self.moments.mean[: self.leading]
        grams = np.zeros((len(curvatures), size, size), np.float32 if singles else float)
        for k, weights in enumerate(curvatures):
            if k and np.array_equal(weights, curvatures[0]):  # as at the start
                grams[k] = grams[0]
                continue
            order = np.argsort(weights, kind="stable")
            rows = np.sort(order[np.cumsum(weights[order]) > _LEFT_OUT * weights.sum()])
            add_centred_gram(grams[k], design, rows, weights, centre)
        return grams

    def inverse(self, team: Team, block: CostBlock, z: Array) -> Rounds[Callable[[Array], Array]]:
        """Return a product with roughly H⁻¹. It avoids BLAS, so all workers get the same bits."""
        costs = [cost for cost in block.costs if isinstance(cost, Multinomial)]
        contrasts, intercept, T = costs[0].contrasts, self.designs[0].intercept, self.T
        exact = np.r_[: self.leading, len(self.ridge) - intercept : len(self.ridge)]
        totals = team.later_sum(np.array([c.class_curvatures(z).sum(axis=0) for c in costs]))
        grams = in_threads(partial(self._grams, z), self.designs, costs)
        invert, size = partial(_inverse_factors, self.ridge[exact]), sum(g.nbytes for g in grams)
        inverses = yield from team.merge(grams, operator.add, invert, size)
        variances = np.append(self.moments.squares / self.moments.weight, np.ones(int(intercept)))
        diagonals = np.maximum(np.outer(totals.value, variances) + self.ridge, EPS)
        # From the run's coordinates to the blocks', which are only centred.
        to_blocks = Coordinates.scaling(T.scale**-2.0) if intercept else T

        def times(g: Array) -> Array:
            by_contrast = to_blocks.unadjoint(g.reshape(contrasts.shape[1], -1))
            by_class = np.einsum("kc,cj->kj", contrasts, by_contrast)
            steps = by_class / diagonals
            for step, right, inverse in zip(steps, by_class, inverses, strict=True):
                length = norm(right[exact]) or 1.0
                half = np.einsum("ij,j->i", inverse, (right[exact] / length).astype(inverse.dtype))
                step[exact] = length * np.einsum("ij,i->j", inverse, half).astype(float)
            return to_blocks.locate(
                np.einsum("kc,kj->cj", contrasts, steps) + to_blocks.shift
            ).ravel()

        return times


@dataclass(frozen=True, kw_only=True)
class _RidgedSearch(Search):
    blocks: ClassBlocks

    def solve(self, z: Array, weights: Array, right: Array, enough: float) -> Rounds[Array]:
        """Solve H·step = right in the weighted unknowns, until the residual is `enough`."""
        inverse = yield from self.blocks.inverse(self.team, self.block, z)
        return (
            yield from preconditioned_gradients(
                self._hessian(z, weights), lambda r: inverse(r * weights) * weights, right, enough
            )
        )

    def _hessian(self, z: Array, weights: Array) -> Callable[[Array], Rounds[Array]]:
        def of_agents(v: Array) -> Array:
            return np.array(in_threads(lambda cost: cost.hessian_product(z, v), self.block.costs))

        return total_product(self.team, of_agents, weights)

    def _least(self, z: Array, weights: Array) -> Rounds[float]:
        """Bound the least curvature by the ridge.

        With the intercepts eliminated, what is left of H is no less than the ridge. Eliminating
        them is a shear by B = H_bb⁻¹·H_bw, which shrinks no vector more than 1 + ‖B‖ times.
        """
        T, sets = self.blocks.T, len(z) // len(self.blocks.ridge)
        ridge = np.tile(self.blocks.ridge * T.scale**2, sets)
        if not self.blocks.designs[0].intercept:  # T's rank-one part shrinks by that root at most
            return float(ridge.min() / (1 + norm(T.right) ** 2) / weights.max() ** 2)
        free = np.arange(1, sets + 1) * len(T.scale) - 1
        product, rows = self._hessian(z, weights), []
        for intercept in free:
            rows.append((yield from product(1.0 * (np.arange(len(z)) == intercept))))
        floor = float(np.delete(ridge / weights**2, free).min())
        conclude = partial(_after_shear, np.array(rows), free, floor)
        return (yield from self.team.merge([0] * len(self.team), operator.add, conclude))

    def _weights(self, diagonal: Array) -> Array:
        """Weigh the unknowns so that the ridge is the identity, as its bound is then sharpest.

        An intercept's weight keeps the shear near 1: a class's mean lies about as far from the
        table's as a row does.
        """
        blocks = self.blocks
        if not blocks.designs[0].intercept:
            return jacobi_weights(diagonal)
        ridge, variances = blocks.ridge[:-1], blocks.moments.squares / blocks.moments.weight
        squares = np.append(ridge, 1 / (1 + (variances / ridge).sum()))
        return np.tile(np.sqrt(squares) * blocks.T.scale, len(diagonal) // len(squares))

    def curvature(self, block: CostBlock, z: Array, diagonal: Array) -> Rounds[Curvature]:
        weights = self._weights(diagonal)
        least, none = (yield from self._least(z, weights)), np.zeros((0, len(z)))
        weighted = diagonal / weights**2
        if not least >= _WEAKEST_RIDGE * weighted.max():
            return (yield from super().curvature(block, z, diagonal))
        return Curvature(least, float(weighted.sum()), weights, none, none, none)  # the trace

    def newton_step(
        self, block: CostBlock, z: Array, here: Evaluation, found: Curvature, allowed: Array
    ) -> Rounds[Enclosure]:
        if len(found.directions) or len(found.flat):
            return (yield from super().newton_step(block, z, here, found, allowed))
        weights = found.weights
        gradient = here.gradient / weights
        enough = found.least * float((allowed / self.norm.gains(weights)).min())
        step = yield from self.solve(z, weights, gradient, max(enough, EPS * norm(gradient)))
        left = gradient - (yield from self._hessian(z, weights)(step))
        return self.ball(z, here, found, step, left)


def _after_shear(rows: Array, free: Array, floor: float, _: object) -> float:
    """Return the bound of `_RidgedSearch._least`, from H's rows for the intercepts."""
    among = rows[:, free]
    least = float(np.linalg.eigvalsh(among)[0])
    if not least >= _WEAKEST_RIDGE:
        return 0.0
    shear = np.linalg.norm(np.linalg.solve(among, np.delete(rows, free, axis=1)), 2)
    return min(floor, least) / (1 + float(shear)) ** 2


class MultinomialNewton(NewtonSolver):
    search: _RidgedSearch

    def __init__(self, team: Team, problem: LocalProblem, goal: Goal, blocks: ClassBlocks) -> None:
        super().__init__(team, problem, goal, matrix_free=True)
        self._blocks = blocks

    def setup(self) -> Rounds[None]:
        yield from super().setup()
        self.search = _RidgedSearch(**vars(self.search), blocks=self._blocks)

    def _direction(
        self, gradient: Array, weights: Array, enough: float
    ) -> Rounds[tuple[Array, Array]]:
        forcing = min(max(self.state.estimate, _TIGHTEST), _LOOSEST)
        step = yield from self.search.solve(
            self.state.z, weights, gradient, forcing * norm(gradient)
        )
        return step, np.zeros(len(step))
