"""What a flow's `field` shows of itself, when it is tried on one unknown and one edge."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

from rayopt.flows import Flow, Instant, Rates
from rayopt.flows.base import EdgeLaw
from rayopt.numerics.arrays import EPS, Array

Input: TypeAlias = Literal["hessian", "inverse", "edges"]

PROBE = 2.0**-20  # small, so that a nonlinear flow shows its slope
_PROBED_TIMES = (0.0, 1.0, 10.0)  # a gain may be zero at the start
_TINY_PROBES = (2.0**-30, 2.0**-40)  # between which the slope of a smooth field no longer changes
_LARGE_PROBES = (-1.0, 1.0, 2.0**10)  # at which a field that is not linear shows it
_SAME_SLOPE = 0.01  # the share by which two slopes may differ; sig(e)^0.99 differs by 0.07


@dataclass
class _Probe:
    """Stands in for agents that each have one edge of unit weight, and notes what is asked."""

    L: Mapping[str, Array]
    curvature: Array  # a column
    read: set[Input] = field(default_factory=set)

    def hessian(self) -> Array:
        self.read.add("hessian")
        return self.curvature[:, :, None]

    def inverse_hessian(self, v: Array) -> Array:
        self.read.add("inverse")
        return v / self.curvature

    def laplacian(self, name: str, law: EdgeLaw) -> Array:
        self.read.add("edges")
        return law(self.L[name])


def response(
    flow: Flow,
    t: float,
    state: str = "",
    gradient: bool = False,
    L: str = "",
    *,
    curvature: float = 1.0,
    size: float = PROBE,
) -> Array:
    """How the rates of x and the auxiliary states answer one input, for each unit of it."""
    with np.errstate(all="ignore"):
        probed = _rates(flow, t, curvature, size, state, gradient, L)
        return (probed - _rates(flow, t, curvature)) / size


def _rates(
    flow: Flow,
    t: float,
    curvature: float,
    size: float = 0.0,
    state: str = "",
    gradient: bool = False,
    L: str = "",
) -> Array:
    """The rates with one input at `size`, and the others at zero."""

    def block(chosen: bool) -> Array:
        return np.full((1, 1), size * chosen)

    names = ("x", *flow.auxiliary)
    states = {name: block(name == state) for name in (*names, *flow.multipliers)}
    heard = {name: block(name == L) for name in flow.sends}
    probe = _Probe(heard, np.full((1, 1), curvature))
    rates = flow.field(Instant(t, states, block(gradient), heard, surroundings=probe))
    found = np.array([np.ravel(rates[name])[0] for name in names])
    return np.where(np.isnan(found), 0.0, found)  # e/‖e‖ has no value at zero


def _slopes(flow: Flow, size: float) -> Array:
    """The response to each input in turn, at each probed time."""
    found = []
    with np.errstate(all="ignore"):
        for t in _PROBED_TIMES:
            inputs = [(name, False, "") for name in ("x", *flow.auxiliary)]
            inputs += [("", True, ""), *(("", False, name) for name in flow.sends)]
            rest = _rates(flow, t, 1.0)
            found += [(_rates(flow, t, 1.0, size, *each) - rest) / size for each in inputs]
    return np.array(found)


def _rounding(flow: Flow, size: float) -> float:
    """The error of a slope that is found with a probe of this size, beside the rates at rest."""
    with np.errstate(all="ignore"):
        rest = max(np.abs(_rates(flow, t, 1.0)).max() for t in _PROBED_TIMES)
    return float(4 * EPS * rest / size)


def is_smooth(flow: Flow) -> bool:
    """Whether the field has a finite slope at rest, which sign(e) and sig(e)^½ do not."""
    small, smaller = (np.abs(_slopes(flow, size)) for size in _TINY_PROBES)
    return bool((smaller <= (1 + _SAME_SLOPE) * small + _rounding(flow, _TINY_PROBES[1])).all())


def is_linear(flow: Flow) -> bool:
    """Whether the field answers inputs of every size alike."""
    slopes, rounding = _slopes(flow, PROBE), _rounding(flow, PROBE)
    return all(
        np.allclose(_slopes(flow, size), slopes, _SAME_SLOPE, rounding) for size in _LARGE_PROBES
    )


def steepens(flow: Flow) -> bool:
    """Whether the field is steeper far from rest, so that a step found there may be too long."""
    bound = (1 + _SAME_SLOPE) * np.abs(_slopes(flow, PROBE)) + _rounding(flow, PROBE)
    return any((np.abs(_slopes(flow, size)) > bound).any() for size in _LARGE_PROBES)


def gradient_gain(flow: Flow, t: float) -> float:
    """The factor on −∇f in ẋ."""
    return float(-response(flow, t, gradient=True)[0])


def _at_random(flow: Flow, t: float, share: float = 1.0) -> tuple[Array, Rates, set[Input]]:
    """Gradients of many sizes, the rates with a share of them, and what the field asked for.

    The states have no pattern, and are the same in every call.
    """
    random = np.random.default_rng(0)
    gradient = random.standard_normal((4, 1)) * np.array([[1e-3], [1.0], [1.0], [1e3]])
    names = ("x", *flow.auxiliary, *flow.multipliers)
    states = {name: random.uniform(0.5, 2, gradient.shape) for name in names}
    L = {name: random.standard_normal(gradient.shape) for name in flow.sends}
    xi = random.uniform(0.1, 1, gradient.shape)
    probe = _Probe(L, random.uniform(0.5, 2, gradient.shape))
    rates = flow.field(Instant(t, states, share * gradient, L, xi, surroundings=probe))
    return gradient, rates, probe.read


def inputs_read(flow: Flow) -> set[Input]:
    """What the field asks for beside its states, its gradient and `L`."""
    return {name for t in _PROBED_TIMES for name in _at_random(flow, t)[2]}


def reads_hessian(flow: Flow) -> bool:
    return flow.gradient_state is not None or bool(inputs_read(flow) & {"hessian", "inverse"})


def _gradient_effects(flow: Flow, t: float) -> tuple[Array, Rates]:
    """Gradients of many sizes, and what they add to each rate."""
    gradient, with_it, _ = _at_random(flow, t)
    _, without, _ = _at_random(flow, t, share=0.0)
    return gradient, {name: with_it[name] - without[name] for name in with_it}


def gradient_is_explicit(flow: Flow) -> bool:
    """Whether ẋ holds the gradient in any form but −gain(t)·g, so that no proximal step fits."""
    if flow.gradient_state is not None:
        return True
    for t in _PROBED_TIMES:
        gradient, effects = _gradient_effects(flow, t)
        gain = gradient_gain(flow, t)
        if gain < 0 or not np.allclose(effects["x"], -gain * gradient, rtol=PROBE):
            return True
    return False


def gradient_drives_others(flow: Flow) -> bool:
    """Whether the gradient enters the rate of any state but x."""
    return any(
        np.any(effect)
        for t in _PROBED_TIMES
        for name, effect in _gradient_effects(flow, t)[1].items()
        if name != "x"
    )
