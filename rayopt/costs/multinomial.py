"""Logistic regression for more than two classes: a score for each, and their softmax."""

from functools import partial

import numpy as np
import scipy

from rayopt.arrays import FLAT_IN_ROWS, Array
from rayopt.costs.base import Cost
from rayopt.linalg.design import Design
from rayopt.linalg.scaling import Coordinates


def contrasts_of(classes: int, lasso: bool) -> Array:
    """Orthonormal columns that add up to zero, since a shift of all the scores changes nothing.

    It does change a lasso, which needs the classes' own coefficients.
    """
    return np.eye(classes) if lasso else scipy.linalg.helmert(classes).T


class Multinomial(Cost):
    """Σ weight·(log Σ exp(score) − own class's score) + ½Σ ridge·W², for W = contrasts·x."""

    resolution = FLAT_IN_ROWS

    def __init__(
        self, design: Design, y: Array, weights: Array, contrasts: Array, ridge: Array
    ) -> None:
        self.design = design
        self.y = y
        self.weights = weights
        self.contrasts = contrasts
        self.ridge = np.tile(ridge, contrasts.shape[1])
        self.size = design.size * contrasts.shape[1]
        self.entries = design.entries
        self._at: tuple[bytes, Array] | None = None

    def _scores(self, x: Array) -> Array:
        own = [self.design.scores(row) for row in x.reshape(-1, self.design.size)]
        return np.column_stack(own) @ self.contrasts.T

    def _probabilities(self, x: Array) -> Array:
        if self._at is None or self._at[0] != x.tobytes():
            self._at = x.tobytes(), scipy.special.softmax(self._scores(x), axis=1)
        return self._at[1]

    def _adjoint(self, by_class: Array) -> Array:
        own = by_class @ self.contrasts * self.weights[:, None]
        return np.concatenate([self.design.adjoint(column) for column in own.T])

    def value(self, x: Array) -> float:
        logs = scipy.special.log_softmax(self._scores(x), axis=1)[np.arange(len(self.y)), self.y]
        return float(self.ridge @ x**2 / 2 - self.weights @ logs)

    def _residuals(self, x: Array) -> Array:
        """A row's own class takes the others' sum, to keep its digits near a probability of 1."""
        residuals, own = self._probabilities(x).copy(), (np.arange(len(self.y)), self.y)
        residuals[own] = 0.0
        residuals[own] = -residuals.sum(axis=1)
        return residuals

    def row_slopes(self, x: Array) -> Array:
        """The derivative by each row's score of each contrast."""
        return self._residuals(x) @ self.contrasts * self.weights[:, None]

    def gradient(self, x: Array) -> Array:
        return self._adjoint(self._residuals(x)) + self.ridge * x

    def gradient_magnitude(self, x: Array) -> Array:
        squares = self.weights @ np.square(self._residuals(x)).sum(axis=1)
        terms = np.sqrt(self.design.squares(self.weights) * squares)
        return np.tile(terms, self.contrasts.shape[1]) + self.ridge * np.abs(x)

    def hessian_product(self, x: Array, v: Array) -> Array:
        p, moves = self._probabilities(x), self._scores(v)
        moves -= (p * moves).sum(axis=1, keepdims=True)
        return self._adjoint(p * moves) + self.ridge * v

    def _curvatures(self, x: Array, a: int, b: int) -> Array:
        """Each row's covariance of two contrasts."""
        p, C = self._probabilities(x), self.contrasts
        first, second = (C[:, k] - (p @ C[:, k])[:, None] for k in (a, b))
        return self.weights * (p * first * second).sum(axis=1)

    def hessian_diagonal(self, x: Array) -> Array:
        own = [self._curvatures(x, k, k) for k in range(self.contrasts.shape[1])]
        return np.concatenate(list(map(self.design.squares, own))) + self.ridge

    def standardised_hessian(self, x: Array, T: Coordinates | None) -> Array:
        """Without the ridge."""
        return self.design.block_gram(partial(self._curvatures, x), self.contrasts.shape[1], T)

    def hessian(self, x: Array) -> Array:
        return self.standardised_hessian(x, None) + np.diag(self.ridge)
