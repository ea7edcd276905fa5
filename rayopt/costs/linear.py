"""A loss of the scores Ax: the one cost behind least squares, SVMs and every other linear model."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rayopt.costs.base import Cost
from rayopt.errors import InputError, require_positive
from rayopt.losses import Loss, hinge, huber, logistic, squared
from rayopt.numerics.arrays import (
    DENSE_LIMIT,
    FLAT_IN_ROWS,
    Array,
    Matrix,
    as_array,
    as_matrix,
    dense,
    in_pieces,
    sum_of_pieces,
)
from rayopt.numerics.design import DenseDesign, Design, design_of
from rayopt.numerics.factor import Factor
from rayopt.numerics.moments import Moments
from rayopt.numerics.scaling import Coordinates


@dataclass
class _AtPoint:
    """What is known of the rows at the last point."""

    key: bytes
    loss: Loss
    scores: Array
    slopes: Array | None = None
    curved: tuple[Design, Array] | None = None


class LinearCost(Cost):
    """Σ weight·loss(Ax + offset, y) + ½Σ ridge·x², at x = T.point(z) if there are coordinates T."""

    resolution = FLAT_IN_ROWS
    offset: Array | None = None

    def __init__(
        self,
        design: Design,
        y: Array,
        loss: Loss,
        weights: Array | None = None,
        ridge: Array | float = 0.0,
        offset: Array | None = None,
    ) -> None:
        self.design = design
        self.offset = offset
        self.y = y
        self.loss = loss
        self.weights = np.ones(len(y)) if weights is None else weights
        self.size = design.size
        self.entries = design.entries
        self.row_count = len(y)  # any rows past these stand for the ridge
        self.ridge = np.broadcast_to(ridge, self.size)
        self.smooth = loss.smooth
        self.quadratic = isinstance(loss, squared.Squared)
        self.T: Coordinates | None = None
        self._known: _AtPoint | None = None

    def _point(self, z: Array) -> Array:
        return z if self.T is None else self.T.point(z)

    def _adjoint(self, gradient: Array) -> Array:
        return gradient if self.T is None else self.T.adjoint(gradient)

    def scores(self, z: Array) -> Array:
        return self._at(z).scores

    def _at(self, z: Array) -> _AtPoint:
        """Return what is known at z. Threads may share a cost, so the cache is read only once."""
        known, key = self._known, z.tobytes()
        if known is None or known.key != key or known.loss is not self.loss:
            known = self._known = None  # before its successor is made, to save memory
            scores = self.design.scores(self._point(z))
            if self.offset is not None:
                scores += self.offset
            known = self._known = _AtPoint(key, self.loss, scores)
        return known

    def _weighted(self, function: Callable[[Array, Array], Array], scores: Array) -> Array:
        return in_pieces(lambda s, y, w: w * function(s, y), scores, self.y, self.weights)

    def _slopes(self, z: Array) -> Array:
        """Return the weighted derivative by each row's score."""
        known = self._at(z)
        if known.slopes is None:
            known.slopes = self._weighted(self.loss.derivative, known.scores)
        return known.slopes

    def row_slopes(self, x: Array) -> Array:
        """The derivative by each row's score, as a column."""
        return self._slopes(x)[:, None]

    def slopes_along(self, x: Array, direction: Array) -> Callable[[float], float]:
        """Return the derivative along a line. The rows are multiplied once for all step lengths."""
        move = direction if self.T is None else self.T.forward(direction)
        scores, moves, point = self.scores(x), self.design.scores(move), self._point(x)

        def slope(t: float) -> float:
            def of_piece(score: Array, change: Array, y: Array, weights: Array) -> float:
                return (weights * change) @ self.loss.derivative(score + t * change, y)

            of_rows = sum_of_pieces(of_piece, scores, moves, self.y, self.weights)
            return float(of_rows + (self.ridge * (point + t * move)) @ move)

        return slope

    def value(self, x: Array) -> float:
        losses = sum_of_pieces(
            lambda s, y, w: w @ self.loss.value(s, y), self.scores(x), self.y, self.weights
        )
        return float(losses + self.ridge @ self._point(x) ** 2 / 2)

    def gradient(self, x: Array) -> Array:
        slopes = self._slopes(x)
        return self._adjoint(self.design.adjoint(slopes) + self.ridge * self._point(x))

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        of_ridge = np.arange(self.row_count or 0, len(self.y))
        times = np.append(np.full(len(rows), scale), np.ones(len(of_ridge)))
        rows = np.append(rows, of_ridge)
        batch, point = self.design.take(rows), self._point(x)
        scores = batch.scores(point) + (0.0 if self.offset is None else self.offset[rows])
        slopes = times * self.weights[rows] * self.loss.derivative(scores, self.y[rows])
        return self._adjoint(batch.adjoint(slopes) + self.ridge * point)

    def gradient_magnitude(self, x: Array) -> Array:
        slopes = self._slopes(x)
        squares = np.einsum("i,i,i", slopes, slopes, self._inverse_weights)
        terms = np.sqrt(self._column_squares * squares)
        terms = terms + self.ridge * np.abs(self._point(x))
        return terms if self.T is None else self.T.adjoint_magnitude(terms)

    @cached_property
    def _inverse_weights(self) -> Array:
        return np.divide(1, self.weights, out=np.zeros(len(self.y)), where=self.weights > 0)

    @cached_property
    def _column_squares(self) -> Array:
        return self.design.squares(self.weights)

    def _curved_rows(self, z: Array) -> tuple[Design, Array]:
        """The rows that have curvature at z, and how much. Krylov methods ask again and again."""
        if self.quadratic:
            return self.design, self.weights
        known = self._at(z)
        if known.curved is None:
            curvatures = self._weighted(self.loss.second_derivative, known.scores)
            if 2 * np.count_nonzero(curvatures) > len(curvatures):
                known.curved = self.design, curvatures
            else:
                rows = np.flatnonzero(curvatures)
                known.curved = self.design.take(rows), curvatures[rows]
        return known.curved

    def _product(self, rows: Design, curvatures: Array, v: Array) -> Array:
        move = v if self.T is None else self.T.forward(v)
        return self._adjoint(rows.adjoint(curvatures * rows.scores(move)) + self.ridge * move)

    def _diagonal(self, rows: Design, curvatures: Array) -> Array:
        plain = self.ridge + rows.squares(curvatures)
        if self.T is None:
            return plain
        left = self.T.left
        if rows.intercept and not left[:-1].any():
            across = left[-1] * rows.adjoint(curvatures)
        else:
            across = rows.adjoint(curvatures * rows.scores(left))
        return self.T.diagonal(plain, self.ridge * left + across)

    @cached_property
    def _ridge_hessian(self) -> Array:
        plain = np.diag(self.ridge)
        return plain if self.T is None else self.T.congruent(plain)

    @cached_property
    def _constant_hessian(self) -> Array:
        return self._ridge_hessian + self.design.gram(self.weights, self.T)

    def hessian(self, x: Array) -> Array:
        if self.quadratic:
            return self._constant_hessian
        rows, curvatures = self._curved_rows(x)
        return self._ridge_hessian + rows.gram(curvatures, self.T)

    def hessian_among(self, x: Array, unknowns: Array) -> Array:
        T = self.T or Coordinates.identity(self.size)
        if self.size <= DENSE_LIMIT or np.delete(T.left, unknowns).any():
            return super().hessian_among(x, unknowns)
        rows, curvatures = self._curved_rows(x)
        T = T.among(unknowns)
        columns = unknowns[unknowns < rows.width]
        part = rows.columns(columns).with_intercept(len(columns) < len(unknowns))
        return part.gram(curvatures, T) + T.congruent(np.diag(self.ridge[unknowns]))

    def standardised_hessian(self, x: Array, T: Coordinates) -> Array:
        """Return the loss's Hessian in the coordinates T, without the ridge."""
        rows, curvatures = self._curved_rows(x)
        return rows.gram(curvatures, T)

    def hessian_product(self, x: Array, v: Array) -> Array:
        return self._product(*self._curved_rows(x), v)

    def hessian_diagonal(self, x: Array) -> Array:
        return self._diagonal(*self._curved_rows(x))

    def with_loss(self, loss: Loss) -> "LinearCost":
        new = copy(self)
        new.loss = loss
        new._known = None
        new.smooth = loss.smooth
        return new

    def smoothed(self, width: float) -> Cost:
        return self if self.smooth else self.with_loss(self.loss.smoothed(width))

    def moments(self) -> Moments:
        moments = self.design.moments(self.weights)
        if self.quadratic and moments.weight:
            moments = replace(moments, target=float(np.average(self.y, weights=self.weights)))
        return moments.with_ones() if self.design.intercept else moments

    def substituted(self, coordinates: Coordinates) -> Cost:
        if self.T is not None:
            return super().substituted(coordinates)
        T = coordinates
        narrow = self.size <= DENSE_LIMIT
        short = len(self.y) <= DENSE_LIMIT and not (self.ridge * T.left).any()
        if self.quadratic and not self.design.is_sparse and (narrow or short):
            # Centring the rows before any product keeps the digits that large means would cancel.
            A = dense(self.design.matrix())
            return self._on_rows(T.adjoint(A), self.y - A @ T.shift, T)
        new = copy(self)
        new.T = T
        new._known = None
        for cache in ("_column_squares", "_ridge_hessian", "_constant_hessian", "_row_gram"):
            vars(new).pop(cache, None)
        if not (self.ridge * T.left).any():
            new.design, new.T = self.design.centred(T)
        return new

    def _on_rows(self, rows: Array, target: Array, T: Coordinates) -> Cost:
        """This least-squares cost in the coordinates T, given its rows there."""
        if not (self.ridge * T.left).any():
            new = LinearCost(
                DenseDesign(rows), target, self.loss, self.weights, self.ridge * T.scale**2
            )
        else:
            penalty = np.diag(np.sqrt(self.ridge))
            new = LinearCost(
                DenseDesign(np.vstack([rows, T.adjoint(penalty)])),
                np.append(target, -penalty @ T.shift),
                self.loss,
                np.append(self.weights, np.ones(self.size)),
            )
        new.row_count = self.row_count
        return new

    def prox(self, point: Array, step: float, start: Array | None = None) -> Array:
        few_rows = len(self.y) <= min(self.size, DENSE_LIMIT)
        if not (self.quadratic and few_rows and self.T is None):
            return super().prox(point, step, start)
        # Woodbury's identity needs a factorisation of only the rows' number.
        x = point if start is None else start
        inverse = 1 / (self.ridge + 1 / step)
        root = np.sqrt(self.weights)
        plain = inverse * (self.gradient(x) + (x - point) / step)
        values, vectors = self._row_spectrum(step)
        inner = vectors @ ((root * self.design.scores(plain)) @ vectors / (1 + values))
        return x - plain + inverse * self.design.adjoint(root * inner)

    @property
    def has_own_prox(self) -> bool:
        return False  # its kinks are rounded off by its loss

    def _row_spectrum(self, step: float) -> tuple[Array, Array]:
        """The eigenvalues and vectors of W½·A·(ridge + 1/step)⁻¹·AᵀW½, kept for the last step."""
        kept: tuple[float, Array, Array] | None = vars(self).get("_row_gram")
        if kept is None or (kept[0] != step and self.ridge.any()):
            rows = self.design.matrix() * np.sqrt(self.weights)[:, None]
            values, vectors = linalg.eigh(dense((rows / (self.ridge + 1 / step)) @ rows.T))
            kept = self._row_gram = step, np.maximum(values, 0), vectors
        return kept[1] * (step / kept[0]), kept[2]


class FactoredLeastSquares(LinearCost):
    """A least-squares cost whose rows have been folded into a factor."""

    def __init__(self, factor: Factor, intercept: bool, ridge: Array | float) -> None:
        self._factor = factor
        self._intercept = intercept
        R = factor.shifted(0.0)
        super().__init__(DenseDesign(self._columns(R)), R[:, -1], squared.Squared(), None, ridge)
        self.row_count = None  # a factor's rows are not the data's

    def _columns(self, R: Array) -> Array:
        return np.column_stack([R[:, 1:-1], R[:, 0]]) if self._intercept else R[:, 1:-1]

    def substituted(self, coordinates: Coordinates) -> Cost:
        """Return the cost in new coordinates. Adding the factor's shift back would round it."""
        T, R = coordinates, self._factor.R
        ones = R[:, 0]
        origin = self._factor.shift[:-1]
        deviations = R[:, 1:-1]
        if self._intercept:
            origin = np.append(origin, 1.0)
            deviations = np.column_stack([deviations, 0 * ones])
        rows = T.adjoint(deviations) + np.outer(ones, T.adjoint(origin))
        offset = self._factor.shift[-1] - origin @ T.shift
        return self._on_rows(rows, R[:, -1] - deviations @ T.shift + ones * offset, T)


def _checked(names: str, matrix: Matrix, vector: ArrayLike) -> tuple[Matrix, Array]:
    rows, target = as_matrix(names[0], matrix), as_array(names[1], vector, 1)
    if rows.shape[0] != len(target):
        raise InputError(
            f"{names[0]} has {rows.shape[0]} rows, but {names[1]} has {len(target)} entries."
        )
    return rows, target


def _labelled(X: Matrix, y: ArrayLike) -> tuple[Matrix, Array]:
    rows, signs = _checked("Xy", X, y)
    wrong = signs[np.abs(signs) != 1]
    if len(wrong):
        raise InputError(
            f"y must hold −1 and +1, but holds {wrong[0]:g}. For 0 and 1, pass 2*y - 1."
        )
    return rows, signs


class LeastSquares(LinearCost):
    """½‖Ax − b‖², with A dense or sparse."""

    quadratic = True

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        self.A, self.b = _checked("Ab", A, b)
        super().__init__(design_of(self.A), self.b, squared.Squared())


class Huber(LinearCost):
    """Σ huber(Ax − b): r²/2 for a residual within `delta`, and delta·(|r| − delta/2) beyond."""

    def __init__(self, A: Matrix, b: ArrayLike, delta: float = 1.0) -> None:
        require_positive("delta", delta)
        self.A, self.b = _checked("Ab", A, b)
        super().__init__(design_of(self.A), self.b, huber.Huber(float(delta)))

    def curvature(self, x: Array) -> tuple[float, float]:
        """Return the least curvature at x, and the greatest, which has every row within delta."""
        inside = self.with_loss(squared.Squared())
        return super().curvature(x)[0], LinearCost.curvature(inside, x)[1]


class Logistic(LinearCost):
    """Σ log(1 + exp(−y_j·X_j·x)), with y = ±1."""

    def __init__(self, X: Matrix, y: ArrayLike) -> None:
        self.X, signs = _labelled(X, y)
        super().__init__(design_of(self.X), signs, logistic.Logistic())


class Hinge(LinearCost):
    """Σ max(0, 1 − y_j·X_j·x), with y = ±1. Its gradient is a subgradient."""

    smooth = False

    def __init__(self, X: Matrix, y: ArrayLike) -> None:
        self.X, signs = _labelled(X, y)
        super().__init__(design_of(self.X), signs, hinge.Hinge())
