"""Each agent's own Hessian, for flows that solve with it or that hold x to a given gradient."""

import numpy as np

from rayopt.costs import Cost
from rayopt.errors import InputError
from rayopt.methods.block import CostBlock
from rayopt.numerics.arrays import EPS, FLAT, Array, norm
from rayopt.numerics.line_search import line_minimum
from rayopt.numerics.scaling import jacobi_weights

_MOST_STEPS = 60  # of Newton's method, which by then is chasing a minimum at infinity
_LAST_MOVE = 1e-7  # of x: Newton's method squares it, so what is left after it is rounding
_ROUNDING = 8 * EPS  # of the terms of a gradient: one this near its target has reached it
_FLATNESS = 0.1  # of the line search, which only has to keep Newton's method safe
_LONG_STEP = 1e8  # over the curvature: a proximal step this long ends next to a minimiser
_WAY_OUT = (
    "This flow needs every agent's own cost to be strictly convex, with a minimum. Add a ridge; if "
    "an agent has one class alone, shuffle the rows; or use proportional-integral, which needs "
    "that only of the sum."
)


def _inverse(cost: Cost, x: Array) -> Array:
    """The inverse of the Hessian at x, or NaN if it is singular, whatever the unknowns' units."""
    H = cost.hessian(x)
    weights = jacobi_weights(H.diagonal())
    scales = np.outer(weights, weights)
    try:
        np.linalg.cholesky(H / scales)
        inverse = np.linalg.inv(H / scales)
    except np.linalg.LinAlgError:
        return np.full(H.shape, np.nan)
    condition = np.linalg.norm(H / scales, 1) * np.linalg.norm(inverse, 1)
    regular = condition * max(cost.resolution, FLAT) < 1
    return inverse / scales if regular else np.full(H.shape, np.nan)


class Hessians:
    """Solves with the Hessians of a block's agents. A row is NaN where that cannot be done.

    A trial step may go where a Hessian is singular, and NaN has it taken again. Only the start is
    refused.
    """

    def __init__(self, block: CostBlock) -> None:
        self.block = block
        self._curved = [i for i, cost in enumerate(block.costs) if not cost.quadratic]
        self._inverses: Array | None = None

    def _inverses_at(self, x: Array) -> Array:
        block, shape = self.block, (self.block.size, self.block.size)

        def inverse(i: int) -> Array:
            return _inverse(block.costs[i], x[i])

        if self._inverses is None:
            self._inverses = np.array(block.each(inverse, shape))
        elif self._curved:
            self._inverses[self._curved] = block.each(inverse, shape, self._curved)
        return self._inverses

    def solve(self, x: Array, v: Array) -> Array:
        """Return H⁻¹v for each agent, with H at its own x. It counts as one gradient."""
        self.block.gradient_calls += 1
        return np.matmul(self._inverses_at(x), v[:, :, None])[:, :, 0]

    def require_regular(self, x: Array) -> None:
        for name, inverse in zip(self.block.names, self._inverses_at(x), strict=True):
            if np.isnan(inverse).any():
                raise InputError(
                    f"The Hessian of {name} is singular, as when an agent has fewer rows than "
                    f"unknowns, or a column is constant or repeated in its rows. {_WAY_OUT}"
                )

    def where_gradient(self, target: Array, guess: Array) -> Array:
        """Return the point near `guess` at which each agent's gradient is `target`."""
        block = self.block
        residual = block.gradient(guess) - target
        inverses = self._inverses_at(guess) if self._inverses is None else self._inverses
        x = guess - np.matmul(inverses, residual[:, :, None])[:, :, 0]  # exact for a quadratic
        if self._curved:
            x[self._curved] = block.each(
                lambda i: self._newton(i, target[i], guess[i], residual[i]),
                block.size,
                self._curved,
            )
        return x

    def _newton(self, i: int, target: Array, x: Array, residual: Array) -> Array:
        cost = self.block.costs[i]
        tried: dict[float, Array] = {}

        def slope(t: float) -> float:
            self.block.inner_calls[i] += 1
            tried[t] = cost.gradient(x + t * move) - target
            return float(tried[t] @ move)

        for _ in range(_MOST_STEPS):
            inverse = _inverse(cost, x)
            move, units = -inverse @ residual, np.sqrt(inverse.diagonal())
            if not np.isfinite(move).all():
                break
            if norm(move / units) <= _LAST_MOVE * norm(x / units):
                return x + move
            if (np.abs(residual) <= _ROUNDING * cost.gradient_magnitude(x)).all():
                return x
            t = line_minimum(slope, float(residual @ move), _FLATNESS)
            if not t:
                break
            x, residual = x + t * move, tried[t]
        return np.full(len(x), np.nan)

    def start(self, target: Array, guess: Array) -> Array:
        """Return `where_gradient` from any guess, or refuse the agent that has no such point."""
        block = self.block
        x = self.where_gradient(target, guess)
        lost = [i for i in self._curved if np.isnan(x[i]).any()]

        def nearer(i: int) -> Array:  # the cost may be flat at the guess alone, as Huber's is
            cost = block.costs[i]
            step = _LONG_STEP / (cost.curvature(guess[i])[1] or 1.0)
            return cost.prox(guess[i] + step * target[i], step, guess[i])

        if lost:
            x[lost] = block.each(nearer, block.size, lost)
        # For a quadratic, a second step takes out the rounding of the inverse.
        x = self.where_gradient(target, np.where(np.isnan(x), guess, x))
        for i in self._curved:
            if np.isnan(x[i]).any():
                raise InputError(
                    f"The cost of {block.names[i]} has no minimiser of its own with a Hessian that "
                    f"is not singular, as when its rows are few or separable. {_WAY_OUT}"
                )
        self.require_regular(x)
        return x
