from dataclasses import dataclass

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates


@dataclass(frozen=True)
class ProportionalIntegral(Flow):
    """ẋ = −αg − βLx − v,  v̇ = αβLx, from Σv = 0. Only x is sent.

    Without `proportional`, ẋ has no −βLx; that needs an undirected graph and strictly convex
    local costs.

    Kia, Cortés and Martínez, "Periodic and event-triggered communication for distributed
    continuous-time convex optimization", (1) and Remark 4.2.
    """

    alpha: float = 1.0
    beta: float = 1.0
    proportional: bool = True

    name = "proportional-integral"
    auxiliary = ("v",)
    conserved = "v"
    tunes = ("alpha",)  # the other gain only rescales time, as the step does

    def __post_init__(self) -> None:
        require_positive("alpha", self.alpha)
        require_positive("beta", self.beta)

    @property
    def needs(self) -> Needs:
        if self.proportional:
            return Needs("balanced", switching=True, held=True)
        return Needs("undirected", held=True)

    def field(self, now: Instant) -> Rates:
        coupling = self.beta * now.L["x"]
        x = -self.alpha * now.gradient - now["v"]
        return {"x": x - coupling if self.proportional else x, "v": self.alpha * coupling}
