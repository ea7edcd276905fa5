"""Stable steps and periods for any flow, from its response to each Laplacian eigenvalue.

With equal curvature h at every agent, a flow splits into one small linear system for each
eigenvalue λ: ṡ = (A + hG + λB)s. The three matrices are read off the flow's own `field`, so a new
flow needs no analysis of its own. Unequal curvatures are covered by sampling their range, and by
a safety factor. For a flow that reads the Hessian, A and B are read off at each curvature.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import expm

from rayopt.flows import Flow
from rayopt.methods.integrating.probing import (
    PROBE,
    is_smooth,
    reads_hessian,
    response,
)
from rayopt.numerics.arrays import TINY, Array

_UNIT_PROBE = 1.0  # for a field that is not smooth, whose slope at rest is infinite
_SAMPLES = 4  # curvatures that are tried across their range
_FLATTEST_SAMPLE = 1e-3  # of the greatest curvature; flatter ones act as the least does
_ZERO_POLE = 1e-13  # of the fastest pole: a smaller one belongs to a conserved quantity
_UNDAMPED = 1e-9  # a pole's real part over its size, within which it neither grows nor decays
_UNIT_CIRCLE = 1 + 1e-10  # its radius, with room for rounding
_FIRST_STEP = 1e-7  # times the fastest pole's period: stable for any damped mode
_REFINEMENTS = 7  # halvings of the last doubling, which find a limit to half a percent
# RK4 damps a mode λ by about (h|λ|)⁵/100 for each unit of h|λ|. It may take a tenth of its growth.
_FAITHFUL = 10  # in (h|λ|)⁵ ≤ 10·Re λ/|λ|
_FAITHFUL_POWER = 0.2  # the fifth root that solves it for h
_LONGEST_STEP = 2  # in periods of the coupling; a longer implicit step gains nothing
_LONGEST_PERIOD = 4  # the same for the time between messages
_UNCOUPLED = 1e-3  # of the fastest pole: stands in for the coupling's where a lone agent has none


def curvature_samples(least: float, most: float) -> Array:
    if not most > 0:
        return np.zeros(1)
    return np.unique([least, *np.geomspace(max(least, _FLATTEST_SAMPLE * most), most, _SAMPLES)])


def _matrices(flow: Flow, t: float, curvature: float, size: float) -> list[Array]:
    """A, G and B."""
    names, answer = (
        ("x", *flow.auxiliary),
        partial(response, flow, t, curvature=curvature, size=size),
    )
    free = np.column_stack([answer(state=name) for name in names])
    of_gradient = np.zeros_like(free)
    of_gradient[:, 0] = answer(gradient=True)
    return [free, of_gradient, np.column_stack([answer(L=name) for name in names])]


class Modes:
    """A flow's poles, for each pair of a curvature and a Laplacian eigenvalue."""

    def __init__(self, flow: Flow, eigenvalues: Array, curvatures: Array, t: float = 0.0) -> None:
        size = PROBE if is_smooth(flow) else _UNIT_PROBE
        probed = np.ones(1)
        if reads_hessian(flow):  # it may divide by the curvature
            probed = curvatures = curvatures[curvatures > 0] if curvatures.any() else probed
        # The axes are the curvature, the eigenvalue, and those of a matrix.
        matrices = np.array([_matrices(flow, t, curvature, size) for curvature in probed])
        self._free, of_gradient, self._coupling = matrices.transpose(1, 0, 2, 3)[:, :, None]
        self._curved = curvatures[:, None, None, None] * of_gradient
        self._lambdas = np.append(0, eigenvalues).astype(complex)[None, :, None, None]
        self._explicit = self._free + self._lambdas * self._coupling
        self._poles = np.linalg.eigvals(self._explicit + self._curved)
        self.fastest = float(np.abs(self._poles).max())
        self.fastest_coupling = float(np.abs(np.linalg.eigvals(self._explicit)).max())
        self._moving = np.abs(self._poles) > _ZERO_POLE * self.fastest
        # No step can steady a mode that the flow itself does not damp.
        decays = self._poles.real < -_UNDAMPED * np.abs(self._poles)
        self._damped = np.asarray((decays | ~self._moving).all(axis=-1))

    @property
    def growth(self) -> float:
        """The rate at which the worst mode grows; not above rounding if the flow is stable."""
        return float((self._poles.real - _UNDAMPED * np.abs(self._poles)).max())

    @property
    def slowest(self) -> float:
        """The decay rate of the slowest damped mode."""
        rates = -self._poles.real[self._moving & self._damped[..., None]]
        return float(rates.min()) if rates.size else 0.0

    def _limit(self, radius: Callable[[float], Array], most: float) -> float:
        """The largest h up to `most` below which every damped mode stays bounded."""

        def stable(h: float) -> bool:
            return bool((radius(h)[self._damped] <= _UNIT_CIRCLE).all())

        h = min(_FIRST_STEP / max(self.fastest, TINY), most)
        while h < most and stable(min(2 * h, most)):
            h = min(2 * h, most)
        for halvings in range(1, _REFINEMENTS + 1):
            larger = h * 2 ** (0.5**halvings)
            h = larger if larger <= most and stable(larger) else h
        return h

    def explicit_limit(self, order: int, reach: float) -> float:
        """The longest stable step of a Runge-Kutta method of `order` stages, up to `reach`/|λ|."""
        taylor = [1 / math.factorial(k) for k in range(order, -1, -1)]
        most = reach / (self.fastest or 1.0)
        growing = self._poles[self._poles.real > _UNDAMPED * np.abs(self._poles)]
        if order > 1 and growing.size:
            # A long step would damp a mode that the flow lets grow, and so hide an instability.
            size = np.abs(growing)
            faithful = (_FAITHFUL * growing.real / size) ** _FAITHFUL_POWER / size
            most = min(most, float(faithful.min()))
        return self._limit(lambda h: np.abs(np.polyval(taylor, h * self._poles)).max(axis=-1), most)

    def implicit_limit(self) -> float:
        """The longest stable step of the implicit integrator."""
        identity = np.eye(self._free.shape[-1])

        def radius(h: float) -> Array:
            moved = identity + h * self._explicit + 0 * self._curved
            first = np.broadcast_to(identity + 0j, moved.shape).copy()
            rest = moved + h * self._curved
            first[..., 0, :] = moved[..., 0, :] / (1 - h * self._curved[..., 0, :1])
            rest[..., 0, :] = identity[0]
            return np.abs(np.linalg.eigvals(rest @ first)).max(axis=-1)

        fastest = self.fastest_coupling or _UNCOUPLED * self.fastest or 1.0
        return self._limit(radius, _LONGEST_STEP / fastest)

    def period_limit(self) -> float:
        """The longest time for which neighbours' values can be held."""
        size = self._free.shape[-1]
        system = np.zeros((len(self._curved), 1, 2 * size, 2 * size))
        system[..., :size, :size] = self._free + self._curved
        system[..., :size, size:] = self._coupling

        def radius(period: float) -> Array:
            flow = expm(period * system)[..., :size, :]
            cycle = flow[..., :size] + self._lambdas * flow[..., size:]
            return np.abs(np.linalg.eigvals(cycle)).max(axis=-1)

        return self._limit(radius, _LONGEST_PERIOD / (self.fastest_coupling or self.fastest or 1.0))
