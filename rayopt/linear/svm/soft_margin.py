"""One agent's share of an SVM. Only the rows in the loss's band have curvature, which it uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rayopt.costs import tally
from rayopt.costs.linear import LinearCost
from rayopt.losses.hinge import MarginLoss
from rayopt.numerics.arrays import EPS, TINY, Array, dense
from rayopt.numerics.design import Design
from rayopt.numerics.line_search import line_minimum
from rayopt.numerics.positive import FACTOR_LIMIT, solve_positive, solve_shifted
from rayopt.numerics.scaling import Coordinates

# A proximal step starts from the last one, so its error shrinks with the run's.
_REDUCTION = 1e-6  # of the gradient, at which a step with factorised directions ends
_ITERATED_REDUCTION = 1e-3  # and one with iterated directions
_MOST_STEPS = 100
_DIRECTION_TOL = 1e-2  # of an iterated direction; the band moves anyway
_DIRECTION_STEPS = 200
_FLATNESS = 0.01  # a near-exact line search finds the band in far fewer steps
_ROUNDING = 8 * EPS
_PIECE_ROWS = 1 << 15  # along a line, worked on at a time: their temporaries stay in the cache
_WORTH_GATHERING = 1 / 4  # of the rows: if more cross, their copies would outweigh the whole


@dataclass(frozen=True)
class Samples:
    """Rows as they were read, labels ±1, and each row's price C·weight. x is (w, b), or just w."""

    design: Design
    y: Array
    price: Array

    def take(self, rows: Array) -> "Samples":
        return Samples(self.design.take(rows), self.y[rows], self.price[rows])

    def pieces(self) -> Iterator[tuple[slice, "Samples"]]:
        """Yield the rows in order, few enough at a time to be read once for several products."""
        for part, design in self.design.pieces():
            yield part, Samples(design, self.y[part], self.price[part])

    def margins(self, x: Array) -> Array:
        scores = self.design.scores(x)
        scores *= self.y
        return scores

    def combine(self, alpha: Array) -> Array:
        """Return Σ α·y·(row, 1)."""
        return self.design.adjoint(alpha * self.y)

    def combine_some(self, rows: Array, alpha: Array) -> Array:
        return self.design.adjoint_of(rows, alpha * self.y[rows])


def penalised(x: Array, intercept: bool) -> Array:
    """Return x with its intercept set to zero: the gradient of ½‖w‖²."""
    return np.append(x[:-1], 0.0) if intercept else x


def _parts(count: int) -> Iterator[slice]:
    return (slice(start, start + _PIECE_ROWS) for start in range(0, count, _PIECE_ROWS))


class Crossing:
    """The rows whose slope can change as their slacks go from u to u − reach·q."""

    def __init__(
        self, loss: MarginLoss, price: Array, u: Array, slopes: Array, q: Array, reach: float = 1.0
    ) -> None:
        self.loss = loss
        self._crosses = np.empty(len(u), bool)
        for part in _parts(len(u)):
            self._crosses[part] = loss.slope(u[part] - reach * q[part]) != slopes[part]
        columns = [price, u, slopes, q]
        if np.count_nonzero(self._crosses) <= max(_WORTH_GATHERING * len(u), _PIECE_ROWS):
            rows = self.rows
            columns = [column[rows] for column in columns]
        self._pieces = [[column[part] for column in columns] for part in _parts(len(columns[0]))]

    @property
    def rows(self) -> Array:
        return np.flatnonzero(self._crosses)

    def slope(self, t: float, initial: float = 0.0, curvature: float = 0.0) -> float:
        """Return the slope at length t: a parabola's, plus what these rows have added to it."""
        return float(initial + t * curvature + self.slopes([t])[0])

    def slopes(self, lengths: Array | list[float]) -> Array:
        """Return what these rows add to the slope at each length. Any other row adds zero."""
        added = np.zeros(len(lengths))
        for price, u, slopes, q in self._pieces:
            weights = price * q
            added += [weights @ (slopes - self.loss.slope(u - t * q)) for t in lengths]
        return added


class SoftMargin(LinearCost):
    """share·½‖w‖² + Σ price·loss. Its band may be narrowed in place, as a run goes on."""

    loss: MarginLoss
    T: Coordinates

    def __init__(self, samples: Samples, share: float, loss: MarginLoss) -> None:
        design = samples.design
        ridge = share * penalised(np.ones(design.size), design.intercept)
        super().__init__(design, samples.y, loss, samples.price, ridge)
        self.samples = samples
        self.smooth = not loss.linear_growth  # the band is too narrow for an explicit step
        self.T = Coordinates.identity(self.size)

    def substituted(self, coordinates: Coordinates) -> "SoftMargin":
        new = SoftMargin(self.samples, float(self.ridge[0]), self.loss)
        new.T = coordinates
        return new

    def slacks(self, z: Array) -> Array:
        return 1 - self.samples.margins(self.T.point(z))

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        """Take Newton steps, each with one pass over the rows and one over those that change."""
        samples, loss, T = self.samples, self.loss, self.T
        z = point if start is None else start
        u = self.slacks(z)
        slopes = loss.slope(u)
        from_rows = samples.combine(samples.price * slopes)
        reduction = _REDUCTION if self.size <= FACTOR_LIMIT else _ITERATED_REDUCTION
        first = 0.0
        for _ in range(_MOST_STEPS):
            tally.spend()
            from_penalties = T.adjoint(self.ridge * T.point(z)) + (z - point) / step
            gradient = from_penalties - T.adjoint(from_rows)
            length = float(np.linalg.norm(gradient))
            first = first or length
            if not length > reduction * first + _ROUNDING * np.linalg.norm(from_penalties):
                break
            p = self._direction(loss.band(u), gradient, 1 / step)
            if not np.linalg.norm(p) > _ROUNDING * np.linalg.norm(z):
                break
            move = T.forward(p)
            q = samples.margins(move)
            crossing = Crossing(loss, samples.price, u, slopes, q)
            initial = gradient @ p
            curvature = self.ridge @ move**2 + p @ p / step
            slope = partial(crossing.slope, initial=initial, curvature=curvature)
            t = line_minimum(slope, initial, _FLATNESS)
            z = z + t * p
            u = u - t * q
            rows = crossing.rows
            change = loss.slope(u[rows]) - slopes[rows]
            slopes[rows] += change
            from_rows = from_rows + samples.combine_some(rows, samples.price[rows] * change)
        return z

    def _direction(self, band: Array, gradient: Array, shift: float) -> Array:
        """Return −(H + shift·I)⁻¹·gradient."""
        if self.size <= FACTOR_LIMIT:
            from_rows = self.loss.curvature * self.design.gram(self.weights, self.T, band)
            matrix = self._ridge_hessian + from_rows + shift * np.eye(self.size)
            return -solve_positive(matrix, gradient, shift)
        rows = self.design.take(band)
        curvatures = self.loss.curvature * self.weights[band]
        if 0 < len(band) <= FACTOR_LIMIT and not (self.ridge * self.T.left).any():
            return self._direction_by_rows(rows, curvatures, gradient, shift)
        product = partial(self._product, rows, curvatures)
        diagonal = self._diagonal(rows, curvatures)
        return -solve_shifted(product, diagonal, shift, gradient, _DIRECTION_TOL, _DIRECTION_STEPS)

    def _direction_by_rows(
        self, rows: Design, curvatures: Array, gradient: Array, shift: float
    ) -> Array:
        """Solve by Woodbury's identity, whose system has one equation for each row in the band."""
        T, A = self.T, rows.matrix()
        inverse = 1 / (self.ridge * T.scale**2 + shift)
        along = A @ T.left
        across = A @ (T.scale * inverse * T.right) + along * (T.right @ (inverse * T.right)) / 2
        inner = dense((A * (T.scale**2 * inverse)) @ A.T)
        inner = inner + np.outer(along, across) + np.outer(across, along)
        inner += np.diag(1 / np.maximum(curvatures, TINY))
        plain = inverse * gradient
        return inverse * T.adjoint(solve_positive(inner, A @ T.forward(plain), EPS) @ A) - plain
