from __future__ import annotations

from typing import TYPE_CHECKING

from rayopt.losses.base import Loss

if TYPE_CHECKING:
    from rayopt.arrays import Array


class Logistic(Loss):
    """log(1 + exp(−y·score)). Past two classes, a fit takes its multinomial form."""

    name = kind = "logistic"
    command = "glm"
    title = "Logistic regression"
    classifies = likelihood = separable = joint = True

    def value(self, scores: Array, y: Array) -> Array:
        import numpy as np

        return np.logaddexp(0, -y * scores)

    def derivative(self, scores: Array, y: Array) -> Array:
        return -y * self.probability(-y * scores)

    def second_derivative(self, scores: Array, y: Array) -> Array:
        smaller = self.probability(-abs(scores))
        return smaller * (1 - smaller)

    def probability(self, scores: Array) -> Array:
        from scipy.special import expit

        return expit(scores)
