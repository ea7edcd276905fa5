import numpy as np
from scipy.special import expit

from rayopt.arrays import Array
from rayopt.losses.base import Loss


class Logistic(Loss):
    """Fit logistic regression: minimise Σ log(1 + exp(−y·score))."""

    name = kind = "logistic"
    title = "Logistic regression"
    classifies = True

    def value(self, scores: Array, y: Array) -> Array:
        return np.logaddexp(0, -y * scores)

    def derivative(self, scores: Array, y: Array) -> Array:
        return -y * expit(-y * scores)

    def second_derivative(self, scores: Array, y: Array) -> Array:
        return expit(scores) * expit(-scores)

    def probability(self, scores: Array) -> Array:
        return expit(scores)
