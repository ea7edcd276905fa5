"""The costs' scale, the gains and the step at which a flow's slowest mode decays fastest."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from rayopt.flows import FLOWS, Flow
from rayopt.methods.tuning.decay import Decay, Linearised
from rayopt.numerics.arrays import Array

_DIGITS = 3  # of a chosen number, so that it can be typed in
_FIRST_STEP = 0.5  # over the coupling's fastest pole: stable for any flow that is well damped
_FASTEST = 3.0  # e-folds in a step; a lone agent's rate has no other limit
_PULL = 1e-4  # on the squared logarithms, which keeps a gain that hardly matters near its start
_NUDGE = 1e-3  # of a logarithm, to see what it changes
_NEW_EFFECT = 1e-2  # the share of a gain's effect that the others must lack, or it is left alone
_FARTHEST = 30.0  # e-folds from its start, within which a number is sought
_SPREADS = 2.0, 4.0, 8.0, 16.0  # in e-folds, of the gains among which a stable start is sought
_DRAWS = 60  # at each spread; the stable gains are a half-space or so, and seldom a sliver
# Nelder and Mead's simplex collapses on the ridges of a maximum, so it is started again.
_SIMPLEXES = 1.0, 0.3, 0.3, 0.3  # their edges, in e-folds
_PRECISION = 5e-3  # in e-folds, which is about that of three digits
_WORTH_A_RESTART = 1.02  # the gain in rate for which another simplex is tried


class Choice(NamedTuple):
    flow: Flow
    scale: float
    step: float


def rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _with_gains(flow: Any, gains: dict[str, float]) -> Flow:
    return replace(flow, **gains) if gains else flow


@dataclass(frozen=True)
class _Space:
    """The numbers that are sought, as logarithms of their ratios to a start."""

    decay: Decay
    start: Choice
    names: tuple[str, ...]  # of gains, after the scale and any step
    step_is_open: bool

    @property
    def size(self) -> int:
        return 1 + self.step_is_open + len(self.names)

    def at(self, point: Array, exact: bool = True) -> Choice:
        ratios = iter(np.exp(np.clip(point, -_FARTHEST, _FARTHEST)).tolist())
        flow, scale, step = self.start
        written = float if exact else rounded
        scale = written(scale * next(ratios))
        step = written(step * next(ratios)) if self.step_is_open else step
        gains = {name: written(getattr(flow, name) * next(ratios)) for name in self.names}
        return Choice(_with_gains(flow, gains), scale, step)

    def merit(self, point: Array) -> float:
        rate = self.decay.rate(*self.at(point))
        return min(rate, _FASTEST) * math.exp(-_PULL * (point @ point))

    def effects(self) -> Array:
        """Return how each number changes the modes' characteristic polynomials, as unit columns."""

        def traces(point: Array) -> Array:
            matrices = np.concatenate(self.decay.matrices(*self.at(point)))
            powers = (np.linalg.matrix_power(matrices, k + 1) for k in range(matrices.shape[1]))
            return np.concatenate([np.einsum("kii->k", power) for power in powers])

        nudges = _NUDGE * np.eye(self.size)
        changes = np.column_stack([traces(nudge) - traces(-nudge) for nudge in nudges])
        lengths = np.linalg.norm(changes, axis=0)
        return changes / np.where(lengths > 0, lengths, 1.0)

    def without_redundant_gains(self) -> "_Space":
        """Keep a gain only if the scale, the step and the gains before it cannot do its work."""
        space = replace(self, names=())
        for name in self.names:
            wider = replace(space, names=(*space.names, name))
            effects = wider.effects()
            others, own = effects[:, :-1], effects[:, -1]
            if np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]) > _NEW_EFFECT:
                space = wider
        return space


def _first_guess(flow: Flow, decay: Decay, step: float | None) -> Choice:
    """Balance the costs' middle curvature against the network's middle eigenvalue."""
    linear, sizes = Linearised.of(flow), np.abs(decay.eigenvalues or (1.0,))
    poles = np.linalg.eigvals(linear.free + sizes[:, None, None] * linear.coupling)
    speeds = np.abs(poles).max(axis=1)
    curvature = -linear.forcing[0] * math.sqrt(decay.curvatures.mean_least * decay.curvatures.most)
    scale = math.sqrt(speeds.min() * speeds.max()) / curvature
    return Choice(flow, scale, step or _FIRST_STEP / speeds.max())


def _stable_start(space: _Space) -> Choice | None:
    """Return the first guess if it is stable, and otherwise the best of ever wider random ones.

    No descent would find one: growth also tends to zero as the gains or the step do.
    """
    decay, start, random = space.decay, space.start, np.random.default_rng(0)

    def drawn(spread: float) -> Choice:
        ratios = np.exp(random.normal(0, spread, len(space.names))).tolist()
        gains = {
            name: getattr(start.flow, name) * r for name, r in zip(space.names, ratios, strict=True)
        }
        flow, scale, step = _first_guess(_with_gains(start.flow, gains), decay, None)
        lower, shorter = np.exp(-random.exponential(spread / 2, 2)).tolist()
        return Choice(flow, lower * scale, shorter * step if space.step_is_open else start.step)

    best = start
    for spread in _SPREADS:
        if decay.rate(*best) > 0:
            return best
        best = max((drawn(spread) for _ in range(_DRAWS)), key=lambda each: decay.rate(*each))
    return best if decay.rate(*best) > 0 else None


def fastest(flow: Flow, gains: tuple[str, ...], decay: Decay, step: float | None) -> Choice | None:
    """Choose the scale, these gains, and the step unless it is given. None if all are unstable."""
    own = type(flow) in FLOWS.values()  # a user's flow may hold what cannot be hashed
    return (_remembered if own else _searched)(flow, gains, decay, step)


def _searched(
    flow: Flow, gains: tuple[str, ...], decay: Decay, step: float | None
) -> Choice | None:
    whole = _Space(decay, _first_guess(flow, decay, step), gains, step is None)
    with np.errstate(over="ignore", invalid="ignore"):
        # A gain can seem redundant at a guess that is far from stable.
        for space in (whole.without_redundant_gains(), whole):
            if start := _stable_start(space):
                break
        else:
            return None
        space = replace(space, start=start)
        point, best = np.zeros(space.size), -math.inf
        for edge in _SIMPLEXES:
            simplex = point - edge * np.eye(space.size + 1, space.size, -1)
            options = {"initial_simplex": simplex, "xatol": _PRECISION, "fatol": math.inf}
            found = scipy.optimize.minimize(
                lambda trial: -space.merit(trial), point, method="Nelder-Mead", options=options
            )
            settled = 0 < -found.fun < _WORTH_A_RESTART * best
            point, best = found.x, -found.fun
            if settled:
                break
        # The best point lies near the edge of stability, so it matters which way each is rounded.
        corners = itertools.product((-_PRECISION, _PRECISION), repeat=space.size)
        shifts = np.array([(0.0,) * space.size, *corners])
        written = [space.at(point + shift, exact=False) for shift in shifts]
        choice = max(written, key=lambda each: decay.rate(*each))
        return choice if decay.rate(*choice) > 0 else None


_remembered = lru_cache(1024)(_searched)  # a cross-validation or a sweep asks again and again
