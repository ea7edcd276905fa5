from collections.abc import Callable
from dataclasses import dataclass

from rayopt.errors import InputError, require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates


@dataclass(frozen=True)
class DiminishingGradient(Flow):
    """ẋ = −ς(t)·g − Lx, with ς(t) = 1/(θ + t) or the user's `gain`.

    A gain must fall to zero and have an infinite integral.

    Rodríguez-Camargo, Urquijo-Rodríguez and Mojica-Nava, "Consensus-based Distributed
    Optimization for Multi-agent Systems over Multiplex Networks", (29).
    """

    theta: float = 1.0
    gain: Callable[[float], float] | None = None

    name = "diminishing-gradient"
    needs = Needs("undirected", switching=True)
    inexact = (
        "Under a diminishing gain the error falls only about as fast as the gain. Use "
        "proportional-integral, which converges exponentially."
    )

    def __post_init__(self) -> None:
        require_positive("theta", self.theta)
        if self.gain is not None and not callable(self.gain):
            raise InputError(f"gain must be a function of time, not {self.gain!r}.")

    def field(self, now: Instant) -> Rates:
        gain = self.gain(now.t) if self.gain else 1 / (self.theta + now.t)
        return {"x": -gain * now.gradient - now.L["x"]}
