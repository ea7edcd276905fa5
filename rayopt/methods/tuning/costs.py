"""A cost times a number, and a cost in whitened coordinates. Neither copies its rows."""

import math
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rayopt.costs import Cost, Quadratic
from rayopt.costs.linear import LinearCost
from rayopt.costs.proximal import newton
from rayopt.costs.splitting import by_newton
from rayopt.numerics.arrays import Array


class _Wrapped(Cost):
    """A cost that is of the same kind as the one that it is made from."""

    def __init__(self, cost: Cost) -> None:
        self.cost = cost
        self.size = cost.size
        self.smooth = cost.smooth
        self.quadratic = cost.quadratic
        self.resolution = cost.resolution
        self.entries = cost.entries
        self.row_count = cost.row_count


class Scaled(_Wrapped):
    """scale·f(x)."""

    def __init__(self, cost: Cost, scale: float) -> None:
        super().__init__(cost)
        self.scale = scale

    def value(self, x: Array) -> float:
        return self.scale * self.cost.value(x)

    def gradient(self, x: Array) -> Array:
        return self.scale * self.cost.gradient(x)

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        return self.scale * self.cost.batch_gradient(x, rows, scale)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self.scale * self.cost.hessian_product(x, v)

    def hessian(self, x: Array) -> Array:
        return self.scale * self.cost.hessian(x)

    def hessian_diagonal(self, x: Array) -> Array:
        return self.scale * self.cost.hessian_diagonal(x)

    def curvature(self, x: Array) -> tuple[float, float]:
        least, most = self.cost.curvature(x)
        return self.scale * least, self.scale * most

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        return self.cost.prox(point, self.scale * step, start)

    @property
    def has_own_prox(self) -> bool:
        return self.cost.has_own_prox

    def smoothed(self, width: float) -> Cost:
        return Scaled(self.cost.smoothed(width), self.scale)

    def without_l1(self) -> tuple[Cost, Array | None]:
        rest, weights = self.cost.without_l1()
        if weights is None:
            return self, None
        return Scaled(rest, self.scale), self.scale * weights


@dataclass(frozen=True)
class Whitening:
    """x = Wz, with W the symmetric inverse root of a Hessian."""

    matrix: Array
    inverse: Array

    @classmethod
    def of(cls, hessian: Array, resolution: float) -> "Whitening":
        """Whiten a Hessian. A curvature under `resolution` of the greatest counts as none.

        Such a direction is scaled as the stiffest is, so that rounding is not magnified along it.
        W is symmetric, so it maps the flat directions to themselves, and among equally good points
        a run ends on the same one as without it.
        """
        values, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
        greatest = values[-1] if values[-1] > 0 else 1.0
        roots = np.sqrt(np.where(values > resolution * greatest, values, greatest))
        return cls((axes / roots) @ axes.T, (axes * roots) @ axes.T)


def times(rows: Array, matrix: Array) -> Array:
    """Multiply each row by a symmetric matrix, with bits that do not depend on the other rows."""
    return np.matmul(matrix, rows[:, :, None])[:, :, 0]


class Whitened(_Wrapped):
    """z ↦ f(Wz)."""

    def __init__(self, cost: Cost, whitening: Whitening) -> None:
        super().__init__(cost)
        self.whitening = whitening
        self._W = whitening.matrix

    def value(self, x: Array) -> float:
        return self.cost.value(self._W @ x)

    def gradient(self, x: Array) -> Array:
        return self._W @ self.cost.gradient(self._W @ x)

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        return self._W @ self.cost.batch_gradient(self._W @ x, rows, scale)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self._W @ self.cost.hessian_product(self._W @ x, self._W @ v)

    @cached_property
    def _constant_hessian(self) -> Array:
        """From products, which go through the rows: WHW would lose twice the digits."""
        return super().hessian(np.zeros(self.size))

    def hessian(self, x: Array) -> Array:
        if self.quadratic:
            return self._constant_hessian
        return self._W @ self.cost.hessian(self._W @ x) @ self._W

    def smoothed(self, width: float) -> Cost:
        return self if self.smooth else Whitened(self.cost.smoothed(width), self.whitening)

    @property
    def has_own_prox(self) -> bool:
        return False  # its `prox` may call `smoothed`, which must then not call `prox`

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        start = point if start is None else start
        rest, weights = self.cost.without_l1()
        if weights is not None and rest.smooth:
            return self._lasso_prox(rest, weights, point, step, start)
        if isinstance(self.cost, LinearCost) and self.cost.loss.smooth:
            return newton(self, point, step, start)  # a hinge that is rounded off already
        return super().prox(point, step, start)

    @cached_property
    def _metric(self) -> Quadratic:
        """½‖z‖², as a function of x."""
        return Quadratic(self.whitening.inverse @ self.whitening.inverse, np.zeros(self.size))

    def _lasso_prox(
        self, rest: Cost, weights: Array, point: Array, step: float, start: Array
    ) -> Array:
        """Take the step in x, where the L1 term is separable and the distance is a quadratic."""
        inverse, x = self.whitening.inverse, self._W @ start
        distance = copy(self._metric)
        distance.H = distance.H / step
        distance.c = -inverse @ point / step
        return inverse @ by_newton(rest + distance, weights, rest.quadratic, x, math.inf, x)
