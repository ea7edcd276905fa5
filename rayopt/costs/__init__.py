"""Private costs. Each knows its value, its gradient and its proximal step."""

from rayopt.costs.base import Cost, Sum
from rayopt.costs.expression import Expression
from rayopt.costs.function import Function
from rayopt.costs.linear import Hinge, LeastSquares, Logistic
from rayopt.costs.quadratic import Quadratic

__all__ = [
    "Cost",
    "Expression",
    "Function",
    "Hinge",
    "LeastSquares",
    "Logistic",
    "Quadratic",
    "Sum",
]
