from dataclasses import dataclass

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates


@dataclass(frozen=True)
class ZeroGradientSum(Flow):
    """ẋ = −gain·H⁻¹Lx, with H the local Hessian, from each agent's own minimiser.

    The gradients then always sum to zero, so agents that agree are at the optimum. Any integrator
    lets that sum drift where H varies. So the gradient is integrated too, as ġ = −gain·Lx, whose
    sum every step keeps, and x is then put back where its gradient is g. The flow is the same.

    Lu and Tang, "Zero-gradient-sum algorithms for distributed convex optimization: the
    continuous-time case".
    """

    gain: float = 1.0

    name = "zero-gradient-sum"
    auxiliary = ("g",)
    conserved = "g"
    gradient_state = "g"
    needs = Needs("balanced", switching=True, held=True)
    tunes = ()  # its gain only rescales time

    def __post_init__(self) -> None:
        require_positive("gain", self.gain)

    def field(self, now: Instant) -> Rates:
        change = -self.gain * now.L["x"]
        return {"x": now.inverse_hessian(change), "g": change}
