from dataclasses import dataclass

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates


@dataclass(frozen=True)
class Unbalanced(Flow):
    """ẋ = −γg − αΞLx − v,  v̇ = αβΞLx, with Ξ = diag(ξ), ξᵀL = 0 and Σξ = 1.

    Li and Ding, "Distributed optimization on unbalanced graphs via continuous-time methods", (3).
    """

    alpha: float = 6.0
    beta: float = 1.0
    gamma: float = 1.0

    name = "unbalanced"
    auxiliary = ("v",)
    conserved = "v"
    weighted_by_xi = True
    needs = Needs("connected", held=True)
    tunes = ("gamma", "beta")  # the third gain only rescales time, as the step does

    def __post_init__(self) -> None:
        for gain in ("alpha", "beta", "gamma"):
            require_positive(gain, getattr(self, gain))

    def field(self, now: Instant) -> Rates:
        coupling = self.alpha * now.xi * now.L["x"]
        return {"x": -self.gamma * now.gradient - coupling - now["v"], "v": self.beta * coupling}
