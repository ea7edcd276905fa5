"""Convex inequality constraints h(x) ≤ 0 that only their agent knows."""

from rayopt.constraints.kinds import Box, Constraint, Expression, Function, Linear, Quadratic

__all__ = ["Box", "Constraint", "Expression", "Function", "Linear", "Quadratic"]
