"""Least squares on a merged factor: with a ridge, dependent columns or bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from rayopt.arrays import EPS, TINY, Array, column_squares
from rayopt.linalg.factor import Factor, triangle
from rayopt.linalg.moments import Moments

# Columns whose combination is this small, against their own size, differ by rounding alone: files
# hold 15 or 16 digits, and the factorisation adds a little.
_DEPENDENT = 1e-13
_CLEARLY_INDEPENDENT = 1e3 * _DEPENDENT  # by LAPACK's estimate, which spares the SVD
_INVOLVED = 1e-14  # a column's squared share in the null space, above the SVD's own rounding
_ACTIVE_SET_SWEEPS = 100  # changes of the active set for each column, before giving up


@dataclass(frozen=True)
class FactoredProblem:
    """½‖Aw − b‖² + ½·ridge·‖w‖², A and b being centred if there is an intercept."""

    A: Array
    b: Array
    moments: Moments  # of the columns, and then of the target
    ridge: float
    inverse_root: Array  # Z, with ZZᵀ the pseudo-inverse of the Hessian
    minimiser: Array  # of least norm, were there no bounds
    dependent: Array  # the columns that are combinations of one another

    @classmethod
    def of(cls, factor: Factor, intercept: bool, ridge: float) -> "FactoredProblem":
        moments = factor.moments.usable()
        R = factor.R[1:, 1:] if intercept else triangle(factor.shifted(0.0)[:, 1:])
        A, b = R[:, :-1], R[:, -1]
        live = np.flatnonzero(A.any(axis=0))
        sizes = _uncentred_norms(moments)
        system = R if len(live) == A.shape[1] else triangle(np.column_stack([A[:, live], b]))
        own, own_root, involved = _solve(system, sizes[live], ridge)
        w = np.zeros(A.shape[1])
        root = np.zeros((len(w), own_root.shape[1]))
        w[live] = own
        root[live] = own_root
        return cls(A, b, moments, ridge, root, w, live[involved])

    @cached_property
    def column_norms(self) -> Array:
        return np.sqrt(column_squares(self.A) + self.ridge)

    @cached_property
    def uncentred_norms(self) -> Array:
        return _uncentred_norms(self.moments)[:-1]

    @property
    def rounded_norms(self) -> Array:
        """What each column's rounding is relative to. The rank is judged on uncentred ones."""
        if len(self.dependent):
            return np.maximum(self.uncentred_norms, self.column_norms)
        return self.column_norms

    def value(self, w: Array) -> float:
        return float(np.sum((self.A @ w - self.b) ** 2) + self.ridge * w @ w) / 2

    def gradient(self, w: Array) -> Array:
        return (self.A @ w - self.b) @ self.A + self.ridge * w

    def bounded(self, lower: Array, upper: Array) -> Array:
        """The minimiser within bounds."""
        if ((lower <= self.minimiser) & (self.minimiser <= upper)).all():
            return self.minimiser
        return _active_set(self._stacked(), np.append(self.b, np.zeros(len(lower))), lower, upper)

    def corrected(self, w: Array, gradient: Array, lower: Array, upper: Array) -> Array:
        """The Newton step from w, given the gradient there, as far as the bounds allow it."""
        step = -self.inverse_root @ (gradient @ self.inverse_root)
        if ((lower <= w + step) & (w + step <= upper)).all():
            return w + step
        # The bounds' own share of the gradient is large, and would swamp the correction.
        held = ((w <= lower) & (gradient > 0)) | ((w >= upper) & (gradient < 0))
        rows = self._stacked()
        norms = np.maximum(self.column_norms[~held], TINY)
        target = linalg.lstsq((rows[:, ~held] / norms).T, -gradient[~held] / norms)[0]
        step = _active_set(rows, target, np.where(held, 0, lower - w), np.where(held, 0, upper - w))
        return np.select([step <= lower - w, step >= upper - w], [lower, upper], w + step)

    def _stacked(self) -> Array:
        return np.vstack([self.A, np.sqrt(self.ridge) * np.eye(self.A.shape[1])])


def _uncentred_norms(moments: Moments) -> Array:
    return np.sqrt(moments.squares + moments.weight * moments.mean**2)


def _solve(system: Array, sizes: Array, ridge: float) -> tuple[Array, Array, Array]:
    """From the triangle of [A, b]: the solution of least norm, Z, and the dependent columns."""
    width = len(sizes)
    if not width:
        return np.zeros(0), np.zeros((0, 0)), np.zeros(0, int)
    A, b = system[:, :-1], system[:, -1]
    scaled = A / sizes
    null = np.zeros((width, 0))
    if not _clearly_independent(scaled):
        U, values, Vt = linalg.svd(scaled, lapack_driver="gesvd")
        rank = int((values > _DEPENDENT).sum())
        null = Vt[rank:].T
        root = Vt[:rank].T / values[:rank] / sizes[:, None]
        w = root @ (b @ U[:, :rank])
    if ridge:
        # Rounding in a flat direction must not outweigh a small ridge.
        b = A @ w if null.size else b
        penalty = np.sqrt(ridge) * np.eye(width, width + 1)
        system = triangle(np.vstack([np.column_stack([A, b]), penalty]))
    if ridge or not null.size:
        w = linalg.solve_triangular(system[:width, :-1], system[:width, -1])
        root = linalg.lapack.dtrtri(system[:width, :-1])[0]
    involved = np.flatnonzero(np.square(null).sum(axis=1) > _INVOLVED)
    if len(involved):
        # The rank was judged on scaled columns, but the norm to minimise is the user's.
        basis = null[involved] / sizes[involved, None]
        both = np.column_stack([w[involved], root[involved]])
        both -= basis @ linalg.lstsq(basis, both, cond=EPS**2)[0]
        w[involved] = both[:, 0]
        root[involved] = both[:, 1:]
    return w, root, involved


def _clearly_independent(scaled: Array) -> bool:
    height, width = scaled.shape
    if height < width or np.abs(scaled.diagonal()).min() <= _CLEARLY_INDEPENDENT:
        return False
    return bool(linalg.lapack.dtrcon(scaled[:width])[0] > _CLEARLY_INDEPENDENT)


def _active_set(A: Array, b: Array, lower: Array, upper: Array) -> Array:
    """Bounded-variable least squares, on columns and a target of unit length."""
    from scipy.optimize import lsq_linear

    w = np.clip(0.0, lower, upper)
    free = (lower < upper) & A.any(axis=0)
    if not free.any():
        return w
    target = b - A[:, ~free] @ w[~free]
    size = float(np.linalg.norm(target)) or 1.0
    scale = np.sqrt(column_squares(A[:, free])) / size
    found = lsq_linear(
        A[:, free] / (scale * size),
        target / size,
        (lower[free] * scale, upper[free] * scale),
        "bvls",
        tol=4 * EPS,
        max_iter=_ACTIVE_SET_SWEEPS * len(w),
    )
    inside = np.clip(found.x / scale, lower[free], upper[free])
    w[free] = np.select(
        [found.active_mask < 0, found.active_mask > 0], [lower[free], upper[free]], inside
    )
    return w
