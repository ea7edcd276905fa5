from dataclasses import dataclass

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates


@dataclass(frozen=True)
class SecondOrder(Flow):
    """ẋ = −Lx − ωLy − ρg,  ẏ = ωx. On a directed graph it is stable only for small ω.

    y grows without bound, but only Ly matters, so its common part is taken out now and then.

    Nazemorroaya, Shafieirad, Majidi and Adeli, "Consensus-Based Algorithm for Distributed
    Continuous-Time Convex Optimization Over Undirected and Directed Networks", (5)-(6).
    """

    omega: float = 1.0
    rho: float = 1.0

    name = "second-order"
    auxiliary = ("y",)
    sends = ("x", "y")
    floating = ("y",)
    needs = Needs("balanced")
    tunes = ("rho", "omega")

    def __post_init__(self) -> None:
        require_positive("omega", self.omega)
        require_positive("rho", self.rho)

    def field(self, now: Instant) -> Rates:
        x = -now.L["x"] - self.omega * now.L["y"] - self.rho * now.gradient
        return {"x": x, "y": self.omega * now["x"]}
