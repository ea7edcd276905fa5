from dataclasses import dataclass

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Rates


@dataclass(frozen=True)
class PenalizedGradient(Flow):
    """ẋ = −g − ρLx. It ends O(1/ρ) from the optimum, not on it.

    Rodríguez-Camargo, Urquijo-Rodríguez and Mojica-Nava, "Consensus-based Distributed
    Optimization for Multi-agent Systems over Multiplex Networks", (27).
    """

    rho: float = 1.0

    name = "penalized-gradient"
    inexact = (
        "The penalized gradient flow ends near the optimum, not on it: its error falls as 1/rho. "
        "Raise rho, or use saddle-point, which is exact."
    )

    def __post_init__(self) -> None:
        require_positive("rho", self.rho)

    def field(self, now: Instant) -> Rates:
        return {"x": -now.gradient - self.rho * now.L["x"]}
