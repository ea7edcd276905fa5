"""All the constraints of one agent, and the penalty through which solvers meet them."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import sparse

from rayopt.constraints.kinds import Constraint
from rayopt.costs.base import Cost, Sum
from rayopt.errors import InputError
from rayopt.numerics.arrays import FLAT_IN_ROWS, Array, Matrix, dense, row_squares
from rayopt.numerics.scaling import Coordinates

_DENSE_ENTRIES = 1 << 18  # up to here, dense products are quicker than sparse ones
# A proximal step's penalty parameter starts this far above the curvature, and rises as much again
# once. Each update then gains four digits; any more would put rounding noise into θ.
_PENALTY_OVER_CURVATURE = 100
_MOST_UPDATES = 30
_SETTLED = 1e-14  # a change of θ that moves x by this share of itself is rounding
_POWER_STEPS = 20  # of the power method, which then has a norm to within a tenth


class Region:
    """h(x) ≤ 0: linear rows first, then curved ones. `as_given` restores the user's order."""

    def __init__(self, constraints: Sequence[Constraint], size: int) -> None:
        self.size = size
        self.curved: list[Cost] = []
        blocks, limits, is_curved = [sparse.csr_array((0, size))], [np.zeros(0)], []
        for constraint in constraints:
            if not isinstance(constraint, Constraint):
                raise InputError(f"{constraint!r} is not one of rayopt.constraints.")
            rows = constraint.rows(size)
            if isinstance(rows, Cost):
                self.curved.append(rows)
                is_curved.append(True)
            else:
                blocks.append(sparse.csr_array(rows[0]))
                limits.append(rows[1])
                is_curved += [False] * len(rows[1])
        self.A: Matrix = sparse.vstack(blocks, format="csr")
        self.b = np.concatenate(limits)
        if len(self.b) * size <= _DENSE_ENTRIES:
            self.A = self.A.toarray()
        self.count = len(is_curved)
        self._given = np.argsort(np.argsort(is_curved, kind="stable"))
        # The linear rows are A + u·vᵀ, which lets sparse ones change coordinates and stay sparse.
        self._u, self._v = np.zeros(len(self.b)), np.zeros(size)

    def as_given(self, multipliers: Array) -> Array:
        return multipliers[self._given]

    def substituted(self, T: Coordinates) -> "Region":
        new = copy(self)
        new.curved = [cost.substituted(T) for cost in self.curved]
        new.b = self.b - self.A @ T.shift
        if sparse.issparse(self.A):
            new.A, new._u, new._v = sparse.csr_array(self.A * T.scale), self.A @ T.left, T.right
        else:
            new.A = T.adjoint(self.A)
        return new

    def mapped(self, matrix: Array, curved: list[Cost]) -> "Region":
        """Return this region in z, where x = matrix·z, given its curved constraints there."""
        new = copy(self)
        new.A = self.A @ matrix + np.outer(self._u, self._v @ matrix)
        new._u, new.curved = np.zeros(len(self.b)), curved
        return new

    def weighted(self, factors: Array, curved: list[Cost]) -> "Region":
        """Return the same region, with its linear rows multiplied and its curved ones replaced."""
        new = copy(self)
        new.A = sparse.diags_array(factors) @ self.A
        new.b, new._u, new.curved = factors * self.b, factors * self._u, curved
        return new

    def normalising(self, x: Array) -> Array:
        """Return factors that make the normals equally long, and their matrix's norm 1."""
        factors = 1 / np.sqrt(self.normal_squares(x))
        v, square = np.random.default_rng(0).standard_normal(self.size), 0.0
        for _ in range(_POWER_STEPS):
            v = self.gradient(x, factors**2 * self.slopes(x, v))
            square = float(np.linalg.norm(v))
            v = v / (square or 1.0)
        return factors / np.sqrt(max(square, 1.0))

    def values(self, x: Array) -> Array:
        linear = self.A @ x + self._u * (self._v @ x) - self.b
        return np.append(linear, [cost.value(x) for cost in self.curved])

    def gradient(self, x: Array, theta: Array) -> Array:
        """Return Σ θ_j ∇h_j(x)."""
        linear, curved = theta[: len(self.b)], theta[len(self.b) :]
        total = self.A.T @ linear + self._v * (self._u @ linear)
        for weight, cost in zip(curved, self.curved, strict=True):
            if weight:
                total = total + weight * cost.gradient(x)
        return total

    def slopes(self, x: Array, v: Array) -> Array:
        """Return ∇h_j(x)·v for every j."""
        linear = self.A @ v + self._u * (self._v @ v)
        return np.append(linear, [cost.gradient(x) @ v for cost in self.curved])

    def jacobian(self, x: Array, rows: Array) -> Array:
        linear, curved = rows[: len(self.b)], rows[len(self.b) :]
        gradients = [c.gradient(x) for c, wanted in zip(self.curved, curved, strict=True) if wanted]
        return np.vstack([dense(self.A[linear]) + np.outer(self._u[linear], self._v), *gradients])

    def normal_squares(self, x: Array) -> Array:
        """Return ‖∇h_j‖², about as it is on the boundary: h_j/‖∇h_j‖ is a distance."""
        if sparse.issparse(self.A):
            mixed = self._u * (2 * (self.A @ self._v) + self._u * (self._v @ self._v))
            linear = (self.A**2).sum(axis=1) + mixed
        else:
            linear = row_squares(self.A)
        curved = [
            np.sum(c.gradient(x) ** 2) + 2 * max(-c.value(x), 0) * c.hessian_diagonal(x).mean()
            for c in self.curved
        ]
        squares = np.append(linear, curved)
        return np.where(squares > 0, squares, 1.0)

    def stiffness(self, x: Array, theta: Array) -> float:
        """Bound how fast x and θ can drive each other, from ‖∇h‖ and Σθ∇²h."""
        curved = zip(theta[len(self.b) :], self.curved, strict=True)
        return float(
            np.sqrt(self.normal_squares(x).sum()) + sum(w * c.curvature(x)[1] for w, c in curved)
        )

    def prox(
        self, cost: Cost, point: Array, step: float, start: Array, theta: Array
    ) -> tuple[Array, Array]:
        """Find the proximal point in the region and its multipliers, by augmented Lagrangians."""
        x = start
        sigma = _PENALTY_OVER_CURVATURE * (1 / step + cost.hessian_diagonal(start).max())
        for update in range(_MOST_UPDATES):
            normals = self.normal_squares(x)
            penalty = AugmentedTerm(self, theta, sigma / normals)
            x = Sum([cost, penalty]).prox(point, step, x)
            before, theta = theta, penalty.multipliers(x)
            shift = np.abs(theta - before) * np.sqrt(normals) / sigma
            if not shift.max() > _SETTLED * (np.linalg.norm(x) + np.linalg.norm(point)):
                break
            if update == 0:
                sigma *= _PENALTY_OVER_CURVATURE
        return x, theta


class AugmentedTerm(Cost):
    """Σ max(0, θ_j + σ_j·h_j(x))² / (2σ_j): the constraints' part of an augmented Lagrangian."""

    def __init__(self, region: Region, theta: Array, sigma: Array) -> None:
        self.region = region
        self.theta = theta
        self.sigma = sigma
        self.size = region.size
        self.resolution = max([FLAT_IN_ROWS, *(cost.resolution for cost in region.curved)])

    def residual(self, x: Array) -> float:
        """Return how far x is outside a constraint, or inside one with a positive multiplier."""
        offsets = np.maximum(self.region.values(x), -self.theta / self.sigma)
        return float((np.abs(offsets) / np.sqrt(self.region.normal_squares(x))).max(initial=0.0))

    def gradient_magnitude(self, x: Array) -> Array:
        # The rounding in h pushes along the normals, where this term's own curvature absorbs it.
        return np.abs(self.gradient(x))

    def multipliers(self, x: Array) -> Array:
        return np.maximum(self.theta + self.sigma * self.region.values(x), 0)

    def _curved(self, theta: Array) -> list[tuple[float, Cost]]:
        pairs = zip(theta[len(self.region.b) :], self.region.curved, strict=True)
        return [(weight, cost) for weight, cost in pairs if weight > 0]

    def value(self, x: Array) -> float:
        return float(np.sum(self.multipliers(x) ** 2 / self.sigma)) / 2

    def gradient(self, x: Array) -> Array:
        return self.region.gradient(x, self.multipliers(x))

    def hessian_product(self, x: Array, v: Array) -> Array:
        theta = self.multipliers(x)
        total = self.region.gradient(x, (theta > 0) * self.sigma * self.region.slopes(x, v))
        return total + sum(w * cost.hessian_product(x, v) for w, cost in self._curved(theta))

    def hessian(self, x: Array) -> Array:
        theta = self.multipliers(x)
        J = self.region.jacobian(x, theta > 0)
        total = (J.T * self.sigma[theta > 0]) @ J
        return total + sum(w * cost.hessian(x) for w, cost in self._curved(theta))

    def hessian_diagonal(self, x: Array) -> Array:
        theta, region = self.multipliers(x), self.region
        weights, linear = (theta > 0) * self.sigma, len(region.b)
        total = (region.A**2).T @ weights[:linear]
        for weight, cost in zip(weights[linear:], region.curved, strict=True):
            total = total + weight * cost.gradient(x) ** 2
        return total + sum(w * cost.hessian_diagonal(x) for w, cost in self._curved(theta))
