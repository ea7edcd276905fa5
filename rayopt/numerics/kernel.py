"""Kernels by landmarks (Nyström's method), which make a kernel model a linear one.

With landmarks L and RRᵀ = k(L, L), a row's features are k(x, L)·R⁻ᵀ. Their inner products are the
kernel's, projected on what the landmarks span, so ½‖w‖² is the kernel's own penalty. A fitted model
needs no factor: its score is k(x, L)·a, for a = R⁻ᵀw.
"""

import base64
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from rayopt.errors import InputError
from rayopt.numerics import blas
from rayopt.numerics.arrays import Array, Matrix, row_squares
from rayopt.numerics.design import DenseDesign, Design

_BLOCK_ENTRIES = 1 << 21  # of the kernel's values or of the rows, worked on at a time
_LEAST_BLOCK_ROWS = 512  # with fewer, a product would mostly wait for the factor to be read
_DENSIFIED_WIDTH = 1000  # up to here, dense products of sparse rows are the quicker
# Of an RBF's exponent, in singles and in doubles. Smaller values count for nothing, and their
# products would be subnormal numbers, which processors handle a hundred times as slowly.
_LEAST_EXPONENT: dict[np.dtype, float] = {np.dtype(np.float32): -30.0, np.dtype(np.float64): -200.0}
# Shares of a landmark's k(l, l) that those before it leave unexplained.
_DEPENDENT = 1e-10  # rounding would swamp so little
_NEEDLESS = 1e-4  # so little adds to the accuracy only under a very weak penalty


@dataclass(frozen=True, eq=False)
class Frame:
    """The units in which a kernel sees the columns: (x − centre)/scale."""

    centre: Array
    scale: Array

    def points(self, X: Design, dtype: DTypeLike) -> tuple[Matrix, Array]:
        """Return the rows in these units, and an offset that is still to be taken from them.

        It is zero unless the rows are wide and sparse, when centring would fill them in.
        """
        if X.is_sparse and X.width > _DENSIFIED_WIDTH:
            return X.divided(self.scale).tocsr(), self.centre / self.scale
        points = np.empty(X.shape, dtype)
        for part, piece in X.pieces():
            np.divide(piece.toarray() - self.centre, self.scale, out=points[part])
        return points, np.zeros(X.width)


def squared_lengths(points: Matrix) -> Array:
    if isinstance(points, np.ndarray):
        return row_squares(points)
    return np.asarray(points.multiply(points).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Kernel:
    """exp(−γ‖x − l‖²) or (γ·x·l + coef0)^degree, between rows and the landmarks l."""

    name: str  # rbf or poly
    gamma: float
    degree: int
    coef0: float
    frame: Frame
    landmarks: Array  # one to a row, in the frame's units

    @cached_property
    def _extended(self) -> dict[np.dtype, Array]:
        """By precision, rows (2γ·l, −γ, −γ‖l‖²): times (x, ‖x‖², 1), they give the exponents."""
        landmarks = self.landmarks.astype(float)
        rows = np.column_stack([2 * landmarks, -np.ones(len(landmarks)), -row_squares(landmarks)])
        return {dtype: (self.gamma * rows).astype(dtype) for dtype in _LEAST_EXPONENT}

    def _exponents(self, points: Matrix, offset: Array) -> Array:
        lengths = squared_lengths(points)[:, None]
        if isinstance(points, np.ndarray):
            extended = np.hstack([points, lengths, np.ones_like(lengths)])
            return extended @ self._extended[points.dtype].T
        landmarks = self.landmarks + offset
        return self.gamma * (2 * (points @ landmarks.T) - lengths - row_squares(landmarks))

    def between(self, points: Matrix, offset: Array) -> Array:
        """Return the kernel's values for what `Frame.points` gave, in the points' precision."""
        if self.name == "rbf":
            values = np.ascontiguousarray(self._exponents(points, offset))
            np.maximum(values, _LEAST_EXPONENT[values.dtype], out=values)
            return np.exp(values, out=values)
        values = np.ascontiguousarray(points @ self.landmarks.astype(points.dtype, copy=False).T)
        values -= self.landmarks @ offset
        values *= self.gamma
        values += self.coef0
        with np.errstate(over="ignore"):
            return _power(values, self.degree)

    def blocks(self, X: Design, dtype: DTypeLike = float) -> Iterator[tuple[slice, Array]]:
        """Yield k(X, L), some rows at a time. There is always one block."""
        per_row = max(len(self.landmarks), min(X.width, _DENSIFIED_WIDTH))
        count = max(_BLOCK_ENTRIES // per_row, _LEAST_BLOCK_ROWS)
        for start in range(0, max(len(X), 1), count):
            part = slice(start, start + count)
            values = self.between(*self.frame.points(X.take(part), dtype))
            yield part, values.astype(dtype, copy=False)

    def scores(self, X: Design, coefficients: Array) -> Array:
        """Return k(X, L)·coefficients."""
        return np.concatenate([values @ coefficients for _, values in self.blocks(X)])

    def as_dict(self) -> dict[str, Any]:
        """Return the kernel for JSON. Landmarks can be millions of numbers, so they are packed."""
        little_endian = self.landmarks.astype(self.landmarks.dtype.newbyteorder("<"))
        return {
            "name": self.name,
            "gamma": self.gamma,
            "degree": self.degree,
            "coef0": self.coef0,
            "centre": self.frame.centre.tolist(),
            "scale": self.frame.scale.tolist(),
            "landmark_type": self.landmarks.dtype.name,
            "landmarks": base64.b64encode(little_endian.tobytes()).decode(),
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Kernel":
        frame = Frame(np.array(content["centre"], float), np.array(content["scale"], float))
        if content["name"] not in ("rbf", "poly") or frame.centre.shape != frame.scale.shape:
            raise ValueError("its kernel is not one that rayopt writes")
        dtype = {"float32": "<f4", "float64": "<f8"}[content["landmark_type"]]
        numbers = np.frombuffer(base64.b64decode(content["landmarks"], validate=True), dtype)
        gamma, degree, coef0 = float(content["gamma"]), int(content["degree"]), content["coef0"]
        landmarks = numbers.reshape(-1, len(frame.scale))
        return cls(content["name"], gamma, degree, float(coef0), frame, landmarks)


def _power(values: Array, degree: int) -> Array:
    """Raise to a whole power by products, which is many times as fast as NumPy's power."""
    result = values.copy()
    for _ in range(degree - 1):
        result *= values
    return result


@dataclass(frozen=True, eq=False)
class Features:
    """The map from a row to its features. They come in the order of the factor's pivots."""

    kernel: Kernel
    inverse: Array  # R⁻¹, in the precision in which the features are worked out

    @classmethod
    def spanning(cls, kernel: Kernel, free: int) -> "Features":
        """Keep the landmarks that add to what those before span: past `free`, that add enough."""
        points = kernel.landmarks.astype(float)
        matrix = kernel.between(points, np.zeros(points.shape[1]))
        if not np.isfinite(matrix).all():
            raise InputError("The kernel's values overflow. Lower the degree or gamma.")
        lengths = np.sqrt(matrix.diagonal())
        if not lengths.any():
            raise InputError("The kernel is zero at every landmark. Give coef0 a value above 0.")
        lengths[lengths == 0] = 1.0
        matrix /= lengths
        matrix /= lengths[:, None]
        upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(matrix.T, tol=_DEPENDENT, overwrite_a=1)
        needed = np.count_nonzero(np.square(upper.diagonal()[:rank]) > _NEEDLESS)
        rank = max(needed, min(rank, free))
        kept = pivots[:rank] - 1
        inverse = np.ascontiguousarray(np.tril(upper[:rank, :rank].T))
        blas.invert_triangle(inverse)
        inverse /= lengths[kept]
        return cls(replace(kernel, landmarks=kernel.landmarks[kept]), inverse)

    @property
    def magnification(self) -> float:
        """By how much a feature can magnify the rounding of the kernel's values."""
        return float(np.sqrt(row_squares(self.inverse).max()) / self.inverse[0, 0])

    def designs(self, X: Design, dtype: DTypeLike) -> Iterator[tuple[slice, Design]]:
        """Yield the features of some rows at a time, stored as `dtype`."""
        for part, values in self.kernel.blocks(X, self.inverse.dtype):
            blas.times_triangle(values, self.inverse)
            yield part, DenseDesign(values.astype(dtype, copy=False))

    def by_landmark(self, weights: Array) -> Array:
        """Return the coefficients a of the kernel's values, from rows of w."""
        return weights @ self.inverse
