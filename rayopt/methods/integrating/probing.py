"""What a flow's `field` shows of itself, when it is tried on one unknown and one edge."""

import numpy as np

from rayopt.flows import Flow, Instant
from rayopt.numerics.arrays import Array

_PROBE = 2.0**-20  # small, so that a nonlinear flow shows its slope
_PROBED_TIMES = (0.0, 1.0, 10.0)  # a gain may be zero at the start


def response(flow: Flow, t: float, state: str = "", gradient: bool = False, L: str = "") -> Array:
    """How the rates of x and the auxiliary states answer a unit of one input."""
    names = ("x", *flow.auxiliary)

    def rates(size: float) -> Array:
        def block(chosen: bool) -> Array:
            return np.full((1, 1), size * chosen)

        states = {name: block(name == state) for name in (*names, *flow.multipliers)}
        now = Instant(t, states, block(gradient), {name: block(name == L) for name in flow.sends})
        field = flow.field(now)
        return np.array([np.ravel(field[name])[0] for name in names])

    return (rates(_PROBE) - rates(0.0)) / _PROBE


def gradient_gain(flow: Flow, t: float) -> float:
    """The factor on −∇f in ẋ."""
    return float(-response(flow, t, gradient=True)[0])


def _gradient_effects(flow: Flow, t: float) -> tuple[Array, dict[str, Array]]:
    """Gradients of many sizes, and what they add to each rate at states that have no pattern."""
    random = np.random.default_rng(0)
    gradient = random.standard_normal((4, 1)) * np.array([[1e-3], [1.0], [1.0], [1e3]])
    names = ("x", *flow.auxiliary, *flow.multipliers)
    states = {name: random.uniform(0.5, 2, gradient.shape) for name in names}
    L = {name: random.standard_normal(gradient.shape) for name in flow.sends}
    xi = random.uniform(0.1, 1, gradient.shape)
    with_it = flow.field(Instant(t, states, gradient, L, xi))
    without = flow.field(Instant(t, states, 0 * gradient, L, xi))
    return gradient, {name: with_it[name] - without[name] for name in with_it}


def gradient_is_explicit(flow: Flow) -> bool:
    """Whether ẋ holds the gradient in any form but −gain(t)·g, so that no proximal step fits."""
    for t in _PROBED_TIMES:
        gradient, effects = _gradient_effects(flow, t)
        gain = gradient_gain(flow, t)
        if gain < 0 or not np.allclose(effects["x"], -gain * gradient, rtol=_PROBE):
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
