"""Krylov methods on the total Hessian, which cost one sum for each product; a preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from rayopt.numerics.arrays import FLAT, Array, dot, norm

if TYPE_CHECKING:
    from rayopt.runtime.rounds import Rounds, Team

Product: TypeAlias = "Callable[[Array], Rounds[Array]]"

# Residuals that are kept orthogonal end a solve within d steps, as theory says.
_BASIS_ENTRIES = 1 << 22  # of the residuals that are kept (32 MB)
_BASIS_LIMIT = 1 << 14  # unknowns, past which none is kept: so few would help little
_MOST_SWEEPS = 5  # of d steps: what rounding can stretch a solve to, with no basis to hold it
_NOTHING_NEW = 1e-10  # of a vector, outside the span of those already multiplied
# The least Ritz value is on its way to a flat direction if both of these hold.
_ISOLATED = 10  # the next one is this many times as large
_STILL_FALLING = 0.1  # it has this share of itself still to fall
BLOCK_COLUMNS = 512  # its product then costs less than a round, and its sum is 1 MB
_LEAST_CURVATURE = 1e-12  # of a unit diagonal, below which a Gram matrix has no digits left


def total_product(team: Team, local: Callable[[Array], Array], weights: Array) -> Product:
    """The sum of the agents' `local` products, with the unknowns weighted."""

    def multiply(v: Array) -> Rounds[Array]:
        return (yield from team.sum(local(v / weights))) / weights

    return multiply


def components(rows: Array, v: Array) -> Array:
    """rows·v. Like `dot`, it avoids BLAS."""
    return np.einsum("ki,i->k", rows, v)


def combination(rows: Array, shares: Array) -> Array:
    """rowsᵀ·shares."""
    return np.einsum("ki,k->i", rows, shares)


def orthogonal_to(units: Array, v: Array) -> Array:
    """v less its parts along orthonormal rows. It takes two passes when most of v goes."""
    for _ in range(2):
        v = v - combination(units, components(units, v))
    return v


class _Basis:
    """Orthonormal vectors, up to a fixed number."""

    def __init__(self, first: Array, more: int) -> None:
        self._count, size = first.shape
        self._rows = np.empty((min(self._count + more, size), size))
        self._rows[: self._count] = first

    def add(self, unit: Array) -> None:
        if self._count < len(self._rows):
            self._rows[self._count] = unit
            self._count += 1

    def clear_from(self, v: Array) -> Array:
        return orthogonal_to(self._rows[: self._count], v)


def remembering(product: Product, size: int) -> Product:
    """Wrap `product` so that it is asked only about new directions: `size` rounds at most."""
    units = images = np.zeros((0, size))

    def multiply(v: Array) -> Rounds[Array]:
        nonlocal units, images
        new = orthogonal_to(units, v)
        if norm(new) > _NOTHING_NEW * norm(v):
            unit = new / norm(new)
            images = np.vstack([images, (yield from product(unit))])
            units = np.vstack([units, unit])
        return combination(images, components(units, v))

    return multiply


class CurvatureRange(NamedTuple):
    """Estimates of H's extreme eigenvalues, to tune a method by. No verdict rests on them."""

    least: float = 0.0  # leaving out the flat directions
    most: float = 0.0


def lanczos(product: Product, size: int, steps: int) -> Rounds[CurvatureRange]:
    """The extreme eigenvalues as `steps` of Lanczos show them; exact when `steps` ≥ `size`."""
    v = np.random.default_rng(0).standard_normal(size)
    basis = _Basis(np.zeros((0, size)), steps)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(min(size, steps)):
        v = v / norm(v)
        basis.add(v)
        w = yield from product(v)
        diagonal.append(dot(v, w))
        v = basis.clear_from(w)
        beside.append(norm(v))
        if not beside[-1] > FLAT / 10 * max(np.abs(diagonal)):
            break
    if not np.isfinite(diagonal + beside).all():
        return CurvatureRange()
    values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    curved = values[values > FLAT * abs(values[-1])]
    if len(curved) > 1 and curved[1] > _ISOLATED * curved[0]:
        fall = (beside[-1] * vectors[-1, -len(curved)]) ** 2 / curved[1]
        if fall > _STILL_FALLING * curved[0]:
            curved = curved[1:]
    return CurvatureRange(float(curved[0]), float(curved[-1])) if len(curved) else CurvatureRange()


class Solution(NamedTuple):
    step: Array
    residual: Array  # by the recurrence
    most: float  # the greatest curvature met
    trace: float  # Σ 1/θ over the Ritz values θ
    flat: Array | None  # the flat direction that ended the solve, as a unit vector
    directions: list[Array]  # the first few, scaled so that pᵀHp = 1
    images: list[Array]  # H times each


def conjugate_gradients(
    product: Product,
    right: Array,
    enough: float,
    *,
    resolution: Array | float = FLAT,
    most: float = 0.0,
    avoid: Array | None = None,
    keep: int = 0,
) -> Rounds[Solution]:
    """Solve H·step = right until the residual is `enough`, or a flat direction comes up.

    p is flat if pᵀHp ≤ most·Σ resolution_j·p_j², `most` being the greatest curvature met or given.
    The solve stays orthogonal to the unit vectors in `avoid`, and returns `keep` directions.
    """
    size = len(right)
    avoid = np.zeros((0, size)) if avoid is None else avoid
    basis = _Basis(avoid, _BASIS_ENTRIES // size if size <= _BASIS_LIMIT else 0)
    step = np.zeros(size)
    residual = direction = basis.clear_from(right)
    square = dot(residual, residual)
    best = square, step, residual
    trace = 0.0
    directions: list[Array] = []
    images: list[Array] = []
    for _ in range(_MOST_SWEEPS * (size + 2)):
        if not square > enough**2:
            break
        basis.add(residual / np.sqrt(square))
        image = yield from product(direction)
        length = dot(direction, direction)
        curvature = dot(direction, image)
        most = max(most, curvature / length)
        if not curvature > most * dot(direction * resolution, direction):
            # The last steps were chasing this direction: return to the best point before them.
            flat = direction / np.sqrt(length)
            return Solution(best[1], best[2], most, trace, flat, directions, images)
        trace += length / curvature
        if len(directions) < keep:
            directions.append(direction / np.sqrt(curvature))
            images.append(image / np.sqrt(curvature))
        step = step + square / curvature * direction
        residual = basis.clear_from(residual - square / curvature * image)
        previous, square = square, dot(residual, residual)
        direction = residual + square / previous * direction
        if square < best[0]:
            best = square, step, residual
    return Solution(step, residual, most, trace, None, directions, images)


def preconditioned_gradients(
    product: Product, inverse: Callable[[Array], Array], right: Array, enough: float
) -> Rounds[Array]:
    """Solve H·step = right for a definite H, until the residual is `enough`.

    `inverse` is near H⁻¹, and may round coarsely: Polak and Ribière's rule makes up for that.
    """
    step, residual = np.zeros(len(right)), right
    direction = guess = inverse(residual)
    for _ in range(_MOST_SWEEPS * len(right)):
        if not norm(residual) > enough:
            break
        image = yield from product(direction)
        inner, curvature = dot(residual, guess), dot(direction, image)
        if not (inner > 0 and curvature > 0):
            break
        step = step + inner / curvature * direction
        residual = residual - inner / curvature * image
        guess = inverse(residual)
        direction = guess - dot(guess, image) / curvature * direction
    return step


@dataclass(frozen=True)
class Preconditioner:
    """A block-Jacobi preconditioner L: exact on the fullest `columns`, and diagonal on the rest.

    In a wide table it is the few full columns that nearly depend on one another. On them LᵀHL is
    the identity. It avoids BLAS, so all workers get the same bits.
    """

    columns: Array
    block: Array
    norm: float  # ‖L‖

    @classmethod
    def of(cls, columns: Array, hessian: Array) -> Preconditioner | None:
        """Factorise the Hessian of `columns`, in scaled unknowns; None if they are dependent."""
        live = hessian.diagonal() > 0
        upper, failed = lapack.dpotrf(hessian[np.ix_(live, live)])
        if failed or not live.any():
            return None
        block = lapack.dtrtri(upper)[0]
        norm = max(float(np.linalg.norm(block, 2)), 1.0)
        return cls(columns[live], block, norm) if norm**-2 > _LEAST_CURVATURE else None

    def forward(self, u: Array) -> Array:
        z = u.copy()
        z[self.columns] = np.einsum("ij,j->i", self.block, u[self.columns])
        return z

    def adjoint(self, g: Array) -> Array:
        v = g.copy()
        v[self.columns] = np.einsum("ij,i->j", self.block, g[self.columns])
        return v
