"""Private costs. Each knows its value, its gradient and its proximal step."""

from rayopt.costs.base import Cost, Sum
from rayopt.costs.expression import Expression
from rayopt.costs.function import Function
from rayopt.costs.l1 import L1
from rayopt.costs.linear import Hinge, Huber, LeastSquares, Logistic
from rayopt.costs.quadratic import Quadratic

__all__ = [
    "L1",
    "Cost",
    "Expression",
    "Function",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Quadratic",
    "Sum",
]
