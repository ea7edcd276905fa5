"""The lasso on a small dense problem, with exact zeros.

The active-set method of Osborne, Presnell and Turlach, "A new approach to variable selection in
least squares problems": solve for the active unknowns with their signs fixed, stop at the first
that changes sign, and let in the one that most wants to leave zero.
"""

import numpy as np
from scipy import linalg

from rayopt.arrays import EPS, Array

# Of the diagonal. An unknown that depends on the active ones then pushes one of them to zero.
_SHIFT = 1e-13
_STEPS_PER_UNKNOWN = 20
_ROUNDING = 64 * EPS  # of the terms in a gradient


def _newton_step(H: Array, right: Array) -> Array:
    shifted = H + np.diag(_SHIFT * len(H) * H.diagonal())
    return linalg.cho_solve(
        linalg.cho_factor(shifted, check_finite=False), right, check_finite=False
    )


def lasso(H: Array, c: Array, weight: float, start: Array) -> Array:
    """Minimise ½wᵀHw − cᵀw + weight·‖w‖₁."""
    w, signs = start.copy(), np.sign(start)
    for _ in range(_STEPS_PER_UNKNOWN * (len(w) + 1)):
        active = np.flatnonzero(signs)
        if len(active):
            own = H[np.ix_(active, active)]
            step = _newton_step(own, c[active] - weight * signs[active] - own @ w[active])
            crossing = np.flatnonzero((w[active] + step) * signs[active] < 0)
            if len(crossing):
                lengths = -w[active][crossing] / step[crossing]
                w[active] += lengths.min() * step
                leaving = active[crossing[np.argmin(lengths)]]
                w[leaving] = signs[leaving] = 0.0
                continue
            w[active] += step
        pull = c - H @ w
        rounding = _ROUNDING * (np.abs(c) + np.sqrt(H.diagonal()) * np.sqrt(H.diagonal() @ w**2))
        excess = np.where(signs == 0, np.abs(pull) - weight - rounding, 0.0)
        if not excess.max() > 0:
            break
        entering = np.argmax(excess)
        signs[entering] = np.sign(pull[entering])
    return w


def unexplained(gradient: Array, w: Array, weight: float) -> Array:
    """The least subgradient of the whole objective, given the smooth part's gradient."""
    at_zero = np.sign(gradient) * np.maximum(np.abs(gradient) - weight, 0.0)
    return np.where(w == 0, at_zero, gradient + weight * np.sign(w))
