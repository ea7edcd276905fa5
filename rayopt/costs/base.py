"""What a cost is, and the costs that are made from others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from rayopt.costs import splitting, tally
from rayopt.costs.proximal import proximal_point
from rayopt.errors import InputError
from rayopt.numerics.arrays import DENSE_LIMIT, EPS, Array
from rayopt.numerics.moments import Moments
from rayopt.numerics.positive import FACTOR_LIMIT
from rayopt.numerics.scaling import Coordinates

# The step of a central difference at which truncation and rounding errors balance.
_NUDGE = EPS ** (1 / 3)
# Sides that differ by this share mean that the cost curves on a finer scale than the step, which
# then shrinks by the same factor.
_LOPSIDED = 1e-2
_MOST_SHRINKS = 4
_LANCZOS_TOL = 1e-3  # the greatest curvature only sets a step


class Cost(ABC):
    """A convex function of `size` unknowns. A subclass needs only `value` and `gradient`."""

    size: int
    name = "custom"  # by which a workload knows a plugin's cost
    smooth = True  # the gradient is continuous
    entries = 0  # stored in its rows; with many, it is worth a thread
    row_count: int | None = None  # of the rows from which a minibatch is drawn, if it has rows
    quadratic = False  # the Hessian is the same everywhere
    # The least curvature, against the greatest, that `hessian_product` can tell from none.
    resolution = 1e-8

    @abstractmethod
    def value(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array) -> Array: ...

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        """Return the gradient from these rows alone, each counted `scale` times.

        Whatever is not a sum over rows, such as a ridge, counts once.
        """
        if self.row_count is not None:
            raise InputError(f"{type(self).__name__} has a row_count, so it needs batch_gradient.")
        return self.gradient(x)

    def gradient_magnitude(self, x: Array) -> Array:
        """Return the size of the terms that cancel in `gradient`: its rounding error over ε."""
        return np.abs(self.gradient(x)) + np.abs(self.hessian_diagonal(x) * x)

    def slopes_along(self, x: Array, direction: Array) -> Callable[[float], float]:
        """Return the slope at x + t·direction, as a function of t."""
        return lambda t: float(self.gradient(x + t * direction) @ direction)

    def hessian_product(self, x: Array, v: Array) -> Array:
        if not v.any():
            return np.zeros(self.size)
        h = _NUDGE / np.abs(v / np.maximum(np.abs(x), 1)).max()
        tally.spend()
        here = self.gradient(x)
        rounding = 100 * EPS * np.abs(here).max()
        for _ in range(_MOST_SHRINKS):
            tally.spend(2)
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

    def hessian_among(self, x: Array, unknowns: Array) -> Array:
        if self.size <= DENSE_LIMIT:
            return self.hessian(x)[np.ix_(unknowns, unknowns)]
        units = (np.eye(1, self.size, k)[0] for k in unknowns)
        return np.array([self.hessian_product(x, unit)[unknowns] for unit in units])

    def hessian_diagonal(self, x: Array) -> Array:
        if self.size <= DENSE_LIMIT:
            return self.hessian(x).diagonal()
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.size)
        return np.full(self.size, signs @ self.hessian_product(x, signs) / self.size)

    def curvature(self, x: Array) -> tuple[float, float]:
        """Return the least and the greatest curvature at x. With many unknowns the least is 0."""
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
        """Return the x that minimises f(x) + ‖x − point‖²/(2·step), given a guess `start`."""
        return proximal_point(self, point, step, point if start is None else start)

    def smoothed(self, width: float) -> "Cost":
        """Return this cost with its kinks rounded off over `width`, and nowhere above it."""
        return Envelope(self, width) if self.has_own_prox and not self.smooth else self

    @property
    def has_own_prox(self) -> bool:
        return type(self).prox is not Cost.prox

    def without_l1(self) -> "tuple[Cost, Array | None]":
        """Return the rest of this cost, and the weights of its L1 terms if it has any."""
        return self, None

    def moments(self) -> Moments | None:
        """Return the column statistics of the rows behind this cost, if it has rows."""
        return None

    def substituted(self, coordinates: Coordinates) -> "Cost":
        """Return the same cost as a function of new coordinates."""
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
        self.size = sizes[0]
        self.terms: list[Cost] = [
            each for term in terms for each in (term.terms if isinstance(term, Sum) else [term])
        ]
        self.smooth = all(term.smooth for term in terms)
        self.quadratic = all(term.quadratic for term in terms)
        self.entries = max(term.entries for term in terms)
        self.resolution = max(term.resolution for term in terms)
        counts = [term.row_count for term in terms if term.row_count is not None]
        self.row_count = sum(counts) if counts else None

    def value(self, x: Array) -> float:
        return sum(term.value(x) for term in self.terms)

    def gradient(self, x: Array) -> Array:
        return np.add.reduce([term.gradient(x) for term in self.terms])

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        """Return the minibatch's gradient, with the terms' rows numbered end to end."""
        total, first = np.zeros(self.size), 0
        for term in self.terms:
            stop = first + (term.row_count or 0)
            total += term.batch_gradient(x, rows[(first <= rows) & (rows < stop)] - first, scale)
            first = stop
        return total

    def gradient_magnitude(self, x: Array) -> Array:
        return np.add.reduce([term.gradient_magnitude(x) for term in self.terms])

    def hessian_product(self, x: Array, v: Array) -> Array:
        return np.add.reduce([term.hessian_product(x, v) for term in self.terms])

    def hessian(self, x: Array) -> Array:
        return np.add.reduce([term.hessian(x) for term in self.terms])

    def hessian_diagonal(self, x: Array) -> Array:
        return np.add.reduce([term.hessian_diagonal(x) for term in self.terms])

    def hessian_among(self, x: Array, unknowns: Array) -> Array:
        return np.add.reduce([term.hessian_among(x, unknowns) for term in self.terms])

    def without_l1(self) -> tuple[Cost, Array | None]:
        return self._without_l1

    @cached_property
    def _without_l1(self) -> tuple[Cost, Array | None]:
        parts = [term.without_l1() for term in self.terms]
        weights = [l1 for _, l1 in parts if l1 is not None]
        if not weights:
            return self, None
        rest = [cost for cost, l1 in parts if l1 is None] or [parts[0][0]]
        return _total(rest), np.add.reduce(weights)

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        """Return the proximal point, by splitting if a term with kinks has its own step."""
        start = point if start is None else start
        rest, weights = self.without_l1()
        if weights is not None and rest.smooth and self.size <= FACTOR_LIMIT:
            return splitting.by_newton(rest, weights, rest.quadratic, point, step, start)
        stepping = [term for term in self.terms if term.has_own_prox and not term.smooth]
        others = [term for term in self.terms if term not in stepping]
        if not stepping or not all(term.smooth for term in others):
            return super().prox(point, step, start)
        if not others:
            return splitting.by_averaging(stepping, point, step)
        smooth = _total(others)
        most = float(smooth.hessian_diagonal(start).max())
        return splitting.by_gradients(smooth, _total(stepping), most, point, step, start)

    @property
    def has_own_prox(self) -> bool:
        return False  # its `prox` may call `smoothed`, which must then not call `prox`

    def smoothed(self, width: float) -> Cost:
        return Sum([term.smoothed(width) for term in self.terms])

    def moments(self) -> Moments | None:
        return next(filter(None, (term.moments() for term in self.terms)), None)

    def substituted(self, coordinates: Coordinates) -> Cost:
        return Sum([term.substituted(coordinates) for term in self.terms])


def _total(terms: Sequence[Cost]) -> Cost:
    return terms[0] if len(terms) == 1 else Sum(terms)


class Envelope(Cost):
    """Moreau's envelope of a cost, the least f(y) + ‖x − y‖²/(2·width), by its proximal step."""

    def __init__(self, cost: Cost, width: float) -> None:
        self.cost = cost
        self.width = width
        self.size = cost.size

    def value(self, x: Array) -> float:
        y = self.cost.prox(x, self.width)
        return self.cost.value(y) + float(np.sum((x - y) ** 2)) / (2 * self.width)

    def gradient(self, x: Array) -> Array:
        return (x - self.cost.prox(x, self.width)) / self.width

    def gradient_magnitude(self, x: Array) -> Array:
        return np.abs(x) / self.width

    def hessian_product(self, x: Array, v: Array) -> Array:
        """Take differences, over a length clear of the kinks and well above x's rounding."""
        h = np.sqrt(EPS * self.width * (np.abs(x).max() + self.width)) / (np.abs(v).max() or 1.0)
        return (self.gradient(x + h * v) - self.gradient(x - h * v)) / (2 * h)


class Substituted(Cost):
    """z ↦ f(shift + Tz), with no copy of f's data."""

    def __init__(self, cost: Cost, coordinates: Coordinates) -> None:
        self.cost, self.coordinates = cost, coordinates
        self.size, self.smooth, self.quadratic = cost.size, cost.smooth, cost.quadratic
        self.resolution = cost.resolution
        self.entries = cost.entries
        self.row_count = cost.row_count

    def value(self, x: Array) -> float:
        return self.cost.value(self.coordinates.point(x))

    def gradient(self, x: Array) -> Array:
        return self.coordinates.adjoint(self.cost.gradient(self.coordinates.point(x)))

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        T = self.coordinates
        return T.adjoint(self.cost.batch_gradient(T.point(x), rows, scale))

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
