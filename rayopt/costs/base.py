"""What a cost is, and the costs that are made from others."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy

from rayopt.arrays import DENSE_LIMIT, EPS, Array
from rayopt.costs.proximal import proximal_point
from rayopt.errors import InputError
from rayopt.linalg.moments import Moments
from rayopt.linalg.scaling import Coordinates

# The step of a central difference at which truncation and rounding errors balance.
_NUDGE = EPS ** (1 / 3)
# Sides that differ by this share mean that the cost curves on a finer scale than the step, which
# then shrinks by the same factor, a few times at most.
_LOPSIDED, _MOST_SHRINKS = 1e-2, 4
_LANCZOS_TOL = 1e-3  # the greatest curvature only sets a step


class Cost(ABC):
    """A convex function of `size` unknowns. A subclass needs only `value` and `gradient`."""

    size: int
    smooth = True  # the gradient is continuous
    quadratic = False  # the Hessian is the same everywhere
    # The least curvature, against the greatest, that `hessian_product` can tell from none.
    resolution = 1e-8

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    def gradient_magnitude(self, x: Array) -> Array:
        """The size of the terms that cancel in `gradient`. Its rounding error is ε times this."""
        return np.abs(self.gradient(x)) + np.abs(self.hessian_diagonal(x) * x)

    def hessian_product(self, x: Array, v: Array) -> Array:
        if not v.any():
            return np.zeros(self.size)
        h = _NUDGE / np.abs(v / np.maximum(np.abs(x), 1)).max()
        here = self.gradient(x)
        rounding = 100 * EPS * np.abs(here).max()
        for _ in range(_MOST_SHRINKS):
            ahead = self.gradient(x + h * v) - here
            behind = here - self.gradient(x - h * v)
            product = (ahead + behind) / (2 * h)
            if np.abs(ahead - behind).max() <= _LOPSIDED * np.abs(ahead + behind).max() + rounding:
                break
            h *= _LOPSIDED
        return product

    def hessian(self, x: Array) -> Array:
        columns = np.array([self.hessian_product(x, unit) for unit in np.eye(self.size)])
        return (columns + columns.T) / 2

    def hessian_diagonal(self, x: Array) -> Array:
        if self.size <= DENSE_LIMIT:
            return self.hessian(x).diagonal()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        return np.full(self.size, signs @ self.hessian_product(x, signs) / self.size)

    def curvature(self, x: Array) -> tuple[float, float]:
        """The least and the greatest curvature at x. The least is given as 0 for many unknowns."""
        if self.size <= DENSE_LIMIT:
            values = np.linalg.eigvalsh(np.nan_to_num(self.hessian(x), posinf=0, neginf=0))
            return max(float(values[0]), 0.0), float(np.abs(values).max())
        start = np.random.default_rng(0).standard_normal(self.size)
        if not self.hessian_product(x, start).any():
            return 0.0, 0.0
        shape = (self.size, self.size)
        operator = scipy.sparse.linalg.LinearOperator(
            shape, lambda v: self.hessian_product(x, v), dtype=float
        )
        return 0.0, float(scipy.sparse.linalg.eigsh(operator, 1, v0=start, tol=_LANCZOS_TOL)[0][0])

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        """The x that minimises f(x) + ‖x − point‖²/(2·step); `start` is a guess at it."""
        return proximal_point(self, point, step, point if start is None else start)

    def smoothed(self, width: float) -> "Cost":
        """This cost with its kinks rounded off over `width`."""
        return self

    def moments(self) -> Moments | None:
        """The column statistics of the rows behind this cost, if it has rows."""
        return None

    def substituted(self, coordinates: Coordinates) -> "Cost":
        """The same cost as a function of new coordinates."""
        return Substituted(self, coordinates)

    def __add__(self, other: "Cost") -> "Sum":
        return Sum([self, other])


class Sum(Cost):
    """Several costs held by one agent; `a + b` makes one."""

    def __init__(self, terms: Sequence[Cost]) -> None:
        if not all(isinstance(term, Cost) for term in terms):
            raise InputError("Only costs can be added to a cost.")
        sizes = sorted({term.size for term in terms})
        if len(sizes) != 1:
            raise InputError(f"Costs of different sizes cannot be added: they have {sizes}.")
        self.terms, self.size = list(terms), sizes[0]
        self.smooth = all(term.smooth for term in terms)
        self.quadratic = all(term.quadratic for term in terms)
        self.resolution = max(term.resolution for term in terms)

    def value(self, x: Array) -> float:
        return sum(term.value(x) for term in self.terms)

    def gradient(self, x: Array) -> Array:
        return np.add.reduce([term.gradient(x) for term in self.terms])

    def gradient_magnitude(self, x: Array) -> Array:
        return np.add.reduce([term.gradient_magnitude(x) for term in self.terms])

    def hessian_product(self, x: Array, v: Array) -> Array:
        return np.add.reduce([term.hessian_product(x, v) for term in self.terms])

    def hessian(self, x: Array) -> Array:
        return np.add.reduce([term.hessian(x) for term in self.terms])

    def hessian_diagonal(self, x: Array) -> Array:
        return np.add.reduce([term.hessian_diagonal(x) for term in self.terms])

    def smoothed(self, width: float) -> Cost:
        return Sum([term.smoothed(width) for term in self.terms])

    def moments(self) -> Moments | None:
        return next(filter(None, (term.moments() for term in self.terms)), None)

    def substituted(self, coordinates: Coordinates) -> Cost:
        return Sum([term.substituted(coordinates) for term in self.terms])


class Substituted(Cost):
    """z ↦ f(shift + Tz), with no copy of f's data."""

    def __init__(self, cost: Cost, coordinates: Coordinates) -> None:
        self.cost, self.coordinates = cost, coordinates
        self.size, self.smooth, self.quadratic = cost.size, cost.smooth, cost.quadratic
        self.resolution = cost.resolution

    def value(self, x: Array) -> float:
        return self.cost.value(self.coordinates.point(x))

    def gradient(self, x: Array) -> Array:
        return self.coordinates.adjoint(self.cost.gradient(self.coordinates.point(x)))

    def gradient_magnitude(self, x: Array) -> Array:
        T = self.coordinates
        return T.adjoint_magnitude(self.cost.gradient_magnitude(T.point(x)))

    def hessian_product(self, x: Array, v: Array) -> Array:
        T = self.coordinates
        return T.adjoint(self.cost.hessian_product(T.point(x), T.forward(v)))

    def hessian(self, x: Array) -> Array:
        T = self.coordinates
        return T.congruent(self.cost.hessian(T.point(x)))

    def hessian_diagonal(self, x: Array) -> Array:
        T = self.coordinates
        point = T.point(x)
        return T.diagonal(
            self.cost.hessian_diagonal(point), self.cost.hessian_product(point, T.left)
        )

    def smoothed(self, width: float) -> Cost:
        return Substituted(self.cost.smoothed(width), self.coordinates)
