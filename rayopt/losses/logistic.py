import numpy as np
import scipy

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
        return -y * scipy.special.expit(-y * scores)

    def second_derivative(self, scores: Array, y: Array) -> Array:
        return scipy.special.expit(scores) * scipy.special.expit(-scores)

    def probability(self, scores: Array) -> Array:
        return scipy.special.expit(scores)
