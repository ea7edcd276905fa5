"""The costs and constraints of the agents on one worker, acting on (agents × d) blocks."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rayopt.constraints.region import AugmentedTerm, Region
from rayopt.costs import tally
from rayopt.costs.base import Cost, Sum
from rayopt.errors import AgentError, InputError
from rayopt.numerics.arrays import DENSE_LIMIT, FLAT, Array
from rayopt.numerics.scaling import Coordinates
from rayopt.numerics.threads import in_threads

Agents: TypeAlias = Array | slice  # an index of the rows of a block
_WORTH_A_THREAD = 1 << 19  # entries of an agent's rows


def _apply(matrices: Array, rows: Array) -> Array:
    return np.matmul(matrices, rows[:, :, None])[:, :, 0]


class CostBlock:
    """Small quadratic costs are stacked and handled in one call; the others go one by one.

    The choice is each agent's own, so its arithmetic is the same whoever shares its worker.
    Multipliers are one flat array, the agents' end to end.
    """

    def __init__(
        self, costs: Sequence[Cost], names: Sequence[str], regions: Sequence[Region] | None = None
    ) -> None:
        self.costs, self.names, self.regions = costs, names, regions
        self.size = costs[0].size
        self.gradient_calls = 0  # by each agent; a Hessian, its product or a proximal step is one
        self.inner_calls = np.zeros(len(costs))  # per agent: within proximal steps, or minibatches
        self.stops = np.cumsum([region.count for region in regions or []], dtype=int)
        small = [cost.quadratic and self.size <= DENSE_LIMIT for cost in costs]
        self._stacked = np.flatnonzero(small)
        self._others = np.flatnonzero(np.logical_not(small)).tolist()
        self._finer_than_stacked = [i for i in self._stacked.tolist() if costs[i].resolution < FLAT]
        self._heavy = any(cost.entries >= _WORTH_A_THREAD for cost in costs)
        self._stack: tuple[Array, Array, Array] | None = None
        self._inverse: tuple[bytes, Array] | None = None

    def substituted(self, coordinates: Coordinates) -> "CostBlock":
        costs = [cost.substituted(coordinates) for cost in self.costs]
        regions = self.regions and [region.substituted(coordinates) for region in self.regions]
        return CostBlock(costs, self.names, regions)

    def smoothed(self, width: float) -> "CostBlock":
        return CostBlock([cost.smoothed(width) for cost in self.costs], self.names, self.regions)

    def without_l1(self) -> "tuple[CostBlock, Array]":
        """Return the rest of the costs, and each agent's weights."""
        parts = [cost.without_l1() for cost in self.costs]
        weights = [np.zeros(self.size) if l1 is None else l1 for _, l1 in parts]
        return CostBlock([rest for rest, _ in parts], self.names, self.regions), np.array(weights)

    def augmented_terms(self, x: Array, multipliers: Array, penalty: float) -> list[AugmentedTerm]:
        """Return each agent's constraints, with curvature `penalty` along their normals at x."""
        pairs = zip(self.regions or [], self.split(multipliers), strict=True)
        return [AugmentedTerm(r, theta, penalty / r.normal_squares(x)) for r, theta in pairs]

    def plus(self, terms: Sequence[Cost]) -> "CostBlock":
        """Return these costs, each with one more term, and free of constraints."""
        return CostBlock([Sum(pair) for pair in zip(self.costs, terms, strict=True)], self.names)

    def each(
        self,
        action: Callable[[int], object],
        shape: int | tuple[int, ...] = (),
        agents: Sequence[int] | None = None,
    ) -> list[Any]:
        """Run `action(i)` for every agent. A failure names the agent; an overflow gives NaN."""

        def guarded(i: int) -> object:
            try:
                return action(i)
            except OverflowError:
                return np.full(shape, math.nan)
            except InputError as error:
                raise type(error)(f"{self.names[i]}: {error}") from None
            except Exception as error:
                kind = type(error).__name__
                raise AgentError(f"The cost of {self.names[i]} raised {kind}: {error}") from error

        agents = range(len(self.costs)) if agents is None else agents
        return in_threads(guarded, agents) if self._heavy else list(map(guarded, agents))

    @property
    def _quadratics(self) -> tuple[Array, Array, Array]:
        """The stacked costs' Hessians, and their gradients and values at zero."""
        if self._stack is None:
            zero, costs = np.zeros(self.size), [self.costs[i] for i in self._stacked.tolist()]
            self._stack = (
                np.array([cost.hessian(zero) for cost in costs]),
                np.array([cost.gradient(zero) for cost in costs]),
                np.array([cost.value(zero) for cost in costs]),
            )
        return self._stack

    def _blend(
        self,
        stacked: Callable[[Agents], Array],
        single: Callable[[int], object],
        shape: tuple[int, ...],
    ) -> Array:
        """Return a row for each agent: from `stacked` for small quadratics, else from `single`."""
        if not self._others:
            return stacked(slice(None))
        result = np.empty((len(self.costs), *shape))
        result[self._others] = self.each(single, shape, self._others)
        if len(self._stacked):
            result[self._stacked] = stacked(self._stacked)
        return result

    def replicate(self, x: Array) -> Array:
        """Return one point as a block: the same row for every agent."""
        return np.repeat(x[None], len(self.costs), axis=0)

    def value(self, x: Array) -> Array:
        """Return each agent's value, with digits that an expanded quadratic would lose."""
        return np.array(self.each(lambda i: self.costs[i].value(x[i])), dtype=float)

    def quick_value(self, x: Array) -> Array:
        def stacked(rows: Agents) -> Array:
            H, c, constant = self._quadratics
            return np.einsum("ij,ij->i", x[rows], _apply(H, x[rows]) / 2 + c) + constant

        return self._blend(stacked, lambda i: self.costs[i].value(x[i]), ())

    def gradient(self, x: Array) -> Array:
        def stacked(rows: Agents) -> Array:
            H, c, _ = self._quadratics
            return _apply(H, x[rows]) + c

        self.gradient_calls += 1
        return self._blend(stacked, lambda i: self.costs[i].gradient(x[i]), (self.size,))

    def fine_gradient(self, x: Array) -> Array:
        """Return the gradients at the common point x, with digits that stacking would lose."""
        self.gradient_calls += 1
        return np.array(self.each(lambda i: self.costs[i].gradient(x), self.size))

    def gradient_magnitude(self, x: Array) -> Array:
        return np.array(self.each(lambda i: self.costs[i].gradient_magnitude(x), self.size))

    def fine_product(self, x: Array, v: Array) -> Array:
        """Return `hessian_product`, to each cost's `resolution`."""
        rows = self._finer_than_stacked
        if len(rows) == len(self.costs):
            self.gradient_calls += 1
            products = np.empty((len(rows), self.size))
        else:
            products = self.hessian_product(x, v)
        if rows:
            products[rows] = self.each(
                lambda i: self.costs[i].hessian_product(x, v), self.size, rows
            )
        return products

    def hessian_product(self, x: Array, v: Array) -> Array:
        """Return each agent's Hessian at the common point x, times the common vector v."""
        self.gradient_calls += 1
        return self._blend(
            lambda _: self._quadratics[0] @ v,
            lambda i: self.costs[i].hessian_product(x, v),
            (self.size,),
        )

    def hessian(self, x: Array) -> Array:
        """Return each agent's Hessian at its own point."""
        self.gradient_calls += 1
        return self._blend(
            lambda _: self._quadratics[0].copy(),
            lambda i: self.costs[i].hessian(x[i]),
            (self.size, self.size),
        )

    def hessian_diagonal(self, x: Array) -> Array:
        return self._blend(
            lambda _: np.einsum("ijj->ij", self._quadratics[0]),
            lambda i: self.costs[i].hessian_diagonal(x),
            (self.size,),
        )

    def curvature(self, x: Array) -> Array:
        """Return each agent's least and greatest curvature at its own point."""
        return self._blend(
            lambda _: np.maximum(np.linalg.eigvalsh(self._quadratics[0])[:, [0, -1]], 0),
            lambda i: self.costs[i].curvature(x[i]),
            (2,),
        )

    def _counted(self, solve: Callable[[int], Array], i: int) -> Array:
        before = tally.spent()
        x = solve(i)
        self.inner_calls[i] += max(tally.spent() - before - 1, 0)
        return x

    def solved(self, solve: Callable[[int], Array]) -> Array:
        """Solve a local problem for each agent, and count the gradients that it takes."""
        self.gradient_calls += 1
        return np.array(self.each(partial(self._counted, solve), self.size))

    def prox(self, point: Array, steps: Array, start: Array) -> Array:
        def stacked(rows: Agents) -> Array:
            H, c, _ = self._quadratics
            if self._inverse is None or self._inverse[0] != steps.tobytes():
                shifted = H + np.eye(self.size) / steps[rows, None, None]
                self._inverse = steps.tobytes(), np.linalg.inv(shifted)
            # Solving for the correction keeps the inverse's rounding out of the fixed point.
            x = start[rows]
            residual = _apply(H, x) + c + (x - point[rows]) / steps[rows, None]
            return x - _apply(self._inverse[1], residual)

        def single(i: int) -> Array:
            return self.costs[i].prox(point[i], steps[i], start[i])

        self.gradient_calls += 1
        return self._blend(stacked, partial(self._counted, single), (self.size,))

    def split(self, multipliers: Array) -> list[Array]:
        return np.split(multipliers, self.stops[:-1])

    def no_multipliers(self) -> Array:
        return np.zeros(self.stops[-1] if self.regions else 0)

    def constraint_values(self, x: Array) -> Array:
        regions = self.regions or []
        return np.concatenate(self.each(lambda i: regions[i].values(x[i])))

    def constraint_gradient(self, x: Array, multipliers: Array) -> Array:
        regions, thetas = self.regions or [], self.split(multipliers)
        return np.array(self.each(lambda i: regions[i].gradient(x[i], thetas[i]), self.size))

    def constrained_prox(
        self, point: Array, steps: Array, start: Array, multipliers: Array
    ) -> tuple[Array, Array]:
        """Return the proximal step within each agent's region, and the multipliers there."""
        if not self.regions:
            return self.prox(point, steps, start), multipliers
        regions, thetas = self.regions, self.split(multipliers)

        def solve(i: int) -> Array:
            if not regions[i].count:
                return self.costs[i].prox(point[i], steps[i], start[i])
            x, thetas[i] = regions[i].prox(self.costs[i], point[i], steps[i], start[i], thetas[i])
            return x

        return self.solved(solve), np.concatenate(thetas)
