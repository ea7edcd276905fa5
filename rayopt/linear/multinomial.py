"""Logistic regression for more than two classes: a score for each, and their softmax."""

from copy import copy
from functools import partial

import numpy as np
import scipy

from rayopt.costs.base import Cost
from rayopt.numerics.arrays import FLAT_IN_ROWS, Array
from rayopt.numerics.design import Design
from rayopt.numerics.scaling import Coordinates

_MANY_COLUMNS = 32  # from here on, squaring the rows once beats a pass for each class


def contrasts_of(classes: int, lasso: bool) -> Array:
    """Return orthonormal columns that sum to zero, as a shift of all scores changes nothing.

    It does change a lasso, which needs the classes' own coefficients.
    """
    return np.eye(classes) if lasso else scipy.linalg.helmert(classes).T


class Multinomial(Cost):
    """Σ weight·(log Σ exp(score) − own class's score) + ½Σ ridge·W², for W = contrasts·x.

    `ruled_out` marks the classes whose probability is taken to be zero, for each row.
    """

    resolution = FLAT_IN_ROWS

    def __init__(
        self,
        design: Design,
        y: Array,
        weights: Array,
        contrasts: Array,
        ridge: Array,
        ruled_out: Array | None = None,
    ) -> None:
        self.design = design
        self.y = y
        self.row_count = len(y)
        self.weights = weights
        self.contrasts = contrasts
        self.ridge = np.tile(ridge, contrasts.shape[1])
        self.size = design.size * contrasts.shape[1]
        self.entries = design.entries
        self.ruled_out = ruled_out
        self.T = Coordinates.identity(design.size).tiled(contrasts.shape[1])
        self._anchor = np.zeros(self.size)
        self._at: tuple[bytes, Array] | None = None

    def substituted(self, coordinates: Coordinates) -> Cost:
        """Return the cost in new coordinates, applied to the rows if all contrasts share them.

        Where each class has its own intercept, a shift of them all changes nothing. A term
        ½(anchor·z)², which is zero at some optimum, then gives that direction a curvature.
        """
        sets = self.contrasts.shape[1]
        if coordinates.sets != sets or self.T.left.any() or (self.T.scale != 1).any():
            return super().substituted(coordinates)
        new = copy(self)
        new.T = coordinates
        new._at = None
        if sets == len(self.contrasts) and self.design.intercept:
            new._anchor = coordinates.left * coordinates.scale * np.sqrt(self.weights.sum()) / sets
        if not (self.ridge * coordinates.left).any():
            new.design, of_one = self.design.centred(coordinates.of_one_set())
            new.T = of_one.tiled(sets)
        return new

    def _moves(self, x: Array) -> Array:
        """What these coefficients add to each class's score."""
        return self.design.scores(x.reshape(-1, self.design.size).T) @ self.contrasts.T

    def _scores(self, z: Array) -> Array:
        scores = self._moves(self.T.point(z))
        return scores if self.ruled_out is None else np.where(self.ruled_out, -np.inf, scores)

    def _probabilities(self, x: Array) -> Array:
        if self._at is None or self._at[0] != x.tobytes():
            self._at = x.tobytes(), scipy.special.softmax(self._scores(x), axis=1)
        return self._at[1]

    def _adjoint(self, by_class: Array) -> Array:
        by_contrast = by_class @ self.contrasts * self.weights[:, None]
        return self.design.adjoint(by_contrast).T.ravel()

    def value(self, x: Array) -> float:
        logs = scipy.special.log_softmax(self._scores(x), axis=1)[np.arange(len(self.y)), self.y]
        squares = self.ridge @ self.T.point(x) ** 2 + (self._anchor @ x) ** 2
        return float(squares / 2 - self.weights @ logs)

    def _residuals(self, x: Array) -> Array:
        """Return the probabilities less the indicators of the rows' classes.

        A row's class takes the others' sum, which keeps its digits near a probability of 1.
        """
        residuals, actual = self._probabilities(x).copy(), (np.arange(len(self.y)), self.y)
        residuals[actual] = 0.0
        residuals[actual] = -residuals.sum(axis=1)
        return residuals

    def row_slopes(self, x: Array) -> Array:
        """The derivative by each row's score of each contrast."""
        return self._residuals(x) @ self.contrasts * self.weights[:, None]

    def gradient(self, x: Array) -> Array:
        plain = self._adjoint(self._residuals(x)) + self.ridge * self.T.point(x)
        return self.T.adjoint(plain) + self._anchor * (self._anchor @ x)

    def batch_gradient(self, x: Array, rows: Array, scale: float) -> Array:
        batch = copy(self)
        batch.design = self.design.take(rows)
        batch.y = self.y[rows]
        batch.weights = scale * self.weights[rows]
        batch.ruled_out = None if self.ruled_out is None else self.ruled_out[rows]
        batch._at = None
        return batch.gradient(x)

    def gradient_magnitude(self, x: Array) -> Array:
        squares = self.weights @ np.square(self._residuals(x)).sum(axis=1)
        terms = np.sqrt(self.design.squares(self.weights) * squares)
        terms = np.tile(terms, self.contrasts.shape[1]) + self.ridge * np.abs(self.T.point(x))
        return self.T.adjoint_magnitude(terms)

    def hessian_product(self, x: Array, v: Array) -> Array:
        move = self.T.forward(v)
        p, moves = self._probabilities(x), self._moves(move)
        moves -= (p * moves).sum(axis=1, keepdims=True)
        plain = self._adjoint(p * moves) + self.ridge * move
        return self.T.adjoint(plain) + self._anchor * (self._anchor @ v)

    def _curvatures(self, x: Array, a: int, b: int) -> Array:
        """Each row's covariance of two contrasts."""
        p, C = self._probabilities(x), self.contrasts
        first, second = (C[:, k] - (p @ C[:, k])[:, None] for k in (a, b))
        return self.weights * (p * first * second).sum(axis=1)

    def class_curvatures(self, x: Array) -> Array:
        """Each row's curvature along each class's own score."""
        p = self._probabilities(x)
        return self.weights[:, None] * p * (1 - p)

    def _squares(self, curvatures: Array) -> Array:
        """The diagonal of AᵀDA for each column of curvatures, as rows. One pass serves them all."""
        if self.design.width < _MANY_COLUMNS or self.design.is_sparse:
            return np.array([self.design.squares(column) for column in curvatures.T])
        pieces = self.design.with_intercept(False).pieces()
        squares = sum(curvatures[part].T @ np.square(piece.toarray()) for part, piece in pieces)
        return np.column_stack([squares, curvatures.sum(axis=0)])[:, : self.design.size]

    def hessian_diagonal(self, x: Array) -> Array:
        design, T, ridge = self.design, self.T.of_one_set(), self.ridge[: self.design.size]
        sets = range(self.contrasts.shape[1])
        curvatures = np.column_stack([self._curvatures(x, k, k) for k in sets])
        across = design.adjoint(curvatures * design.scores(T.left)[:, None]).T + ridge * T.left
        parts = map(T.diagonal, self._squares(curvatures) + ridge, across)
        return np.concatenate(list(parts)) + self._anchor**2

    def standardised_hessian(self, x: Array, T: Coordinates) -> Array:
        """Return the loss's Hessian in the coordinates T, without the ridge."""
        return self.design.block_gram(partial(self._curvatures, x), self.contrasts.shape[1], T)

    def hessian(self, x: Array) -> Array:
        of_rows = self.standardised_hessian(x, self.T.of_one_set())
        return (
            of_rows + self.T.congruent(np.diag(self.ridge)) + np.outer(self._anchor, self._anchor)
        )
