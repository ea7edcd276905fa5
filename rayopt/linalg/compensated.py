"""The least-squares gradient in twice the working precision, on any platform.

Ogita, Rump and Oishi, "Accurate sum and dot product". A number is a pair, high + low.
"""

from typing import NamedTuple

import numpy as np

from rayopt.arrays import Array, dense
from rayopt.linalg.design import Rows

_SPLITTER = 2.0**27 + 1  # Veltkamp's: it cuts a double into halves whose products are exact
_TILE_ENTRIES = 1 << 14  # a dozen temporaries of this size fit the cache


class Pair(NamedTuple):
    high: Array
    low: Array

    def plus(self, other: "Pair") -> "Pair":
        """Knuth's error-free sum of the high parts."""
        total = self.high + other.high
        taken = total - self.high
        error = (self.high - (total - taken)) + (other.high - taken)
        return Pair(total, error + self.low + other.low)

    def times(self, factor: Array) -> "Pair":
        """Dekker's error-free product of the high part."""
        product = self.high * factor
        a, a_rest = _halves(self.high)
        b, b_rest = _halves(factor)
        error = ((a * b - product) + a * b_rest + a_rest * b) + a_rest * b_rest
        return Pair(product, error + self.low * factor)

    def sum(self, axis: int) -> "Pair":
        """The terms are rounded to one grid, on which they add up exactly; the rest is small."""
        reach = np.abs(self.high).sum(axis=axis, keepdims=True)
        grid = np.ldexp(2.0, np.frexp(reach)[1])
        coarse = (self.high + grid) - grid
        return Pair(coarse.sum(axis=axis), ((self.high - coarse) + self.low).sum(axis=axis))

    def normalised(self) -> "Pair":
        return exact(self.high).plus(exact(self.low))

    def rounded(self) -> Array:
        return self.high + self.low


def exact(values: Array) -> Pair:
    return Pair(values, np.zeros(()))


def _halves(values: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high


def residual_moments(rows: Rows, w: Array, b: float) -> Pair:
    """[X, 1, r]ᵀWr for the residual r = y − Xw − b."""
    total = exact(np.zeros(len(w) + 2))
    count = max(_TILE_ENTRIES // (len(w) + 2), 1)
    for start in range(0, len(rows.y), count):
        part = slice(start, start + count)
        y = rows.y[part]
        tile = np.column_stack([dense(rows.X[part]), np.ones(len(y)), y])
        residual = exact(tile).times(np.append(-w, [-b, 1.0])).sum(axis=1).normalised()
        tile[:, -1] = residual.high
        if rows.weights is not None:
            residual = residual.times(rows.weights[part])
        column = Pair(residual.high[:, None], residual.low[:, None])
        total = total.plus(column.times(tile).sum(axis=0))
    return total
