"""What a linear model's coefficients pay, or are kept within. The intercept is free of both."""

from dataclasses import dataclass

import numpy as np

from rayopt.arrays import Array
from rayopt.constraints import Box
from rayopt.constraints.region import Region


@dataclass(frozen=True)
class Penalty:
    """½·ridge·‖w‖², for w within `bounds`."""

    ridge: float = 0.0
    bounds: Box | None = None

    def value(self, w: Array) -> float:
        return self.ridge * float(w @ w) / 2

    def limits(self, width: int) -> tuple[Array, Array]:
        return (self.bounds or Box()).limits(width)

    def project(self, w: Array) -> Array:
        return np.clip(w, *self.limits(len(w)))

    def curvature(self, width: int, intercept: bool) -> Array:
        """The ridge on each of (w, b)."""
        return np.append(np.full(width, float(self.ridge)), np.zeros(int(intercept)))

    def region(self, width: int, intercept: bool) -> Region | None:
        """The bounds as constraints on (w, b), if any of them is finite."""
        if self.bounds is None:
            return None
        lower, upper = self.limits(width)
        free = np.full(int(intercept), np.inf)
        region = Region([Box(np.append(lower, -free), np.append(upper, free))], width + intercept)
        return region if region.count else None
