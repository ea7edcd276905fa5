"""Column statistics that can be taken in parts and added up."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rayopt.errors import InputError
from rayopt.numerics.arrays import Array, Csr, Matrix

# Columns whose combination is this small, against their own size, differ by rounding alone: files
# hold 15 or 16 digits, and a factorisation adds a little.
DEPENDENT = 1e-13
_CHUNK_ENTRIES = 1 << 18  # handled at a time, so that temporaries stay in the cache


@dataclass(frozen=True)
class Moments:
    """Weighted column statistics. A constant column has a sum of squares of exactly zero."""

    weight: float
    mean: Array
    squares: Array  # the weighted sum of squared deviations
    target: float = 0.0  # the mean of the target
    ridge: Array | float = 0.0  # curvature that does not come from the rows

    @classmethod
    def of(cls, rows: Matrix, weights: Array | None = None) -> "Moments":
        count, width = rows.shape
        total = cls(0.0, np.zeros(width), np.zeros(width))
        per_row = rows.size / max(count, 1)  # a sparse matrix counts only what it stores
        size = max(1, int(max(_CHUNK_ENTRIES, 4 * width) / max(per_row, 1)))
        for start in range(0, count, size):
            chunk = rows[start : start + size]
            w = np.ones(chunk.shape[0]) if weights is None else weights[start : start + size]
            if not w.all():
                chunk, w = chunk[w > 0], w[w > 0]
            if len(w):
                total += (_sparse_moments if sparse.issparse(chunk) else _dense_moments)(chunk, w)
        return total

    @classmethod
    def of_indicators(cls, counts: Array, weight: float) -> "Moments":
        """The statistics of 0/1 columns, given the weight of each one's ones and of all rows."""
        share = np.minimum(counts / (weight or 1.0), 1.0)
        return cls(weight, share, counts * (1 - share))

    def __add__(self, other: "Moments") -> "Moments":
        ridge = self.ridge + other.ridge
        if not (self.weight and other.weight):
            return replace(self if self.weight else other, ridge=ridge)
        weight = self.weight + other.weight
        share = other.weight / weight
        difference = other.mean - self.mean
        return Moments(
            weight,
            self.mean + share * difference,
            self.squares + other.squares + self.weight * share * difference**2,
            self.target + share * (other.target - self.target),
            ridge,
        )

    def usable(self) -> "Moments":
        """Refuse data that cannot be fitted, and make constant what varies only by rounding."""
        if not self.weight > 0:
            raise InputError("Every row's weight is zero, so there is nothing to fit.")
        if not np.isfinite(self.uncentred_squares).all():
            raise InputError("Some values are so large that their squares overflow. Rescale them.")
        constant = np.sqrt(self.squares / self.weight) <= DEPENDENT * np.abs(self.mean)
        return replace(self, squares=np.where(constant, 0.0, self.squares))

    @property
    def uncentred_squares(self) -> Array:
        return self.squares + self.weight * self.mean**2

    def of_some(self, columns: Array | slice) -> "Moments":
        return Moments(self.weight, self.mean[columns], self.squares[columns])

    def beside(self, other: "Moments") -> "Moments":
        """The statistics of these columns and then the other's, over the same rows."""
        mean, squares = np.append(self.mean, other.mean), np.append(self.squares, other.squares)
        return Moments(self.weight, mean, squares)

    def idle(self, intercept: bool) -> Array:
        """Which columns can explain nothing: zeros, or beside an intercept any constant."""
        return (self.squares == 0) & (intercept | (self.mean == 0))

    def with_ones(self) -> "Moments":
        """The statistics with an intercept's column of ones appended."""
        return replace(self, mean=np.append(self.mean, 1.0), squares=np.append(self.squares, 0.0))


def _dense_moments(rows: Array, w: Array) -> Moments:
    weight = float(w.sum())
    deviations = np.subtract(rows, rows[0], dtype=float)
    offset = w @ deviations / weight
    deviations -= offset
    return Moments(weight, rows[0] + offset, w @ np.square(deviations, out=deviations))


def _sparse_moments(rows: Csr, w: Array) -> Moments:
    weight, width, columns = float(w.sum()), rows.shape[1], rows.indices
    each = np.repeat(w, np.diff(rows.indptr))
    full = np.bincount(columns, minlength=width) == len(w)
    absent = np.where(full, 0.0, weight - np.bincount(columns, each, width))
    base = np.where(full, rows[:1].toarray()[0], 0.0)
    mean = base + np.bincount(columns, each * (rows.data - base[columns]), width) / weight
    stored = np.bincount(columns, each * (rows.data - mean[columns]) ** 2, width)
    return Moments(weight, mean, stored + absent * mean**2)
