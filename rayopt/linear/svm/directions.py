"""The SVM's Newton direction from merged factors of the band's rows, which keep every digit."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rayopt.linear.svm.soft_margin import penalised
from rayopt.numerics.arrays import TINY, Array, dense
from rayopt.numerics.design import Design
from rayopt.numerics.factor import triangle
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import Rounds, Team

_FEW_ENTRIES = 1 << 17  # up to here QR costs less than a round
# With no row in the band the intercept has no curvature. It gets a little, and the line search
# sets its step.
LOOSE_INTERCEPT = 1e-3


class Directions(NamedTuple):
    gradient: Array
    step: Array
    tangent: Array  # the optimum's move, to first order, if the band shrank to nothing


class BandFactor(NamedTuple):
    R: Array  # RᵀR is the band's part of the Hessian
    combined: Array  # Σα·y·(row, 1), over all the rows
    sensitivity: Array  # how `combined` changes as the band narrows


def band_triangle(T: Coordinates, design: Design, price: Array, band: Array) -> Array:
    """Return R, where RᵀR is the priced Gram matrix of some rows of AT.

    Few rows go through QR. They come with a narrow band, whose curvature so dwarfs that of ½‖w‖²
    that a Gram matrix would round the latter away.
    """
    if len(band) * design.size <= _FEW_ENTRIES or len(band) <= design.size:
        blocks = [
            T.adjoint(dense(block)) * np.sqrt(price[part])[:, None]
            for part, block in design.chunks(band)
        ]
        return triangle(np.vstack([np.zeros((0, design.size)), *blocks]))
    gram = design.gram(price, T, band)
    scale = np.sqrt(np.maximum(gram.diagonal(), TINY))
    upper, order, rank, _ = linalg.lapack.dpstrf(gram / scale / scale[:, None])
    return np.triu(upper[:rank])[:, np.argsort(order)] * scale


def ridge_triangle(T: Coordinates, intercept: bool, R: Array) -> Array:
    """Return the factor of the whole Hessian, from that of the band's part."""
    ridge = T.adjoint(np.diag(penalised(np.ones(len(T.scale)), intercept)))
    if intercept and not R[:, -1].any():
        ridge[-1, -1] = LOOSE_INTERCEPT * T.scale[-1]
    return triangle(np.vstack([R, ridge]))


def _merged(a: BandFactor, b: BandFactor) -> BandFactor:
    R = triangle(np.vstack([a.R, b.R]))
    return BandFactor(R, a.combined + b.combined, a.sensitivity + b.sensitivity)


def _solve(T: Coordinates, w: Array, intercept: bool, band: BandFactor) -> Directions:
    R = ridge_triangle(T, intercept, band.R)
    gradient = T.adjoint(w - band.combined)
    right = np.column_stack([-gradient, T.adjoint(band.sensitivity)])
    step, tangent = linalg.cho_solve((R, False), right, check_finite=False).T
    return Directions(gradient, step, tangent)


def by_factors(
    team: Team, T: Coordinates, w: Array, intercept: bool, parts: Sequence[BandFactor]
) -> Rounds[Directions]:
    """Find the direction and the tangent in one round, from the agents' merged factors."""
    size = sum(part.R.nbytes // 2 + 2 * w.nbytes for part in parts)
    return (yield from team.merge(parts, _merged, partial(_solve, T, w, intercept), size))
