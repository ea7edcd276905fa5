from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rayopt.errors import require_positive
from rayopt.flows.base import Flow, Instant, Needs, Rates
from rayopt.flows.edge_gains import as_table, gains_on_edges, has_a_gain
from rayopt.networks import Network
from rayopt.numerics.arrays import Array


def projected(rate: Array | float, state: Array) -> Array:
    """[rate]⁺: zero where the state is at zero and would fall."""
    return np.where((state > 0) | (rate > 0), rate, 0.0)


@dataclass(frozen=True)
class AdaptivePrimalDual(Flow):
    """ẋ = −g − Lx − Lα − Σθ∇h,  α̇ = Lx,  θ̇ = [h(x)]⁺,  ȧ_iq = gain·(‖x_i−x_q‖² + ‖ẋ_i−ẋ_q‖²).

    h ≤ 0 are the local constraints, and L has the current weights a. With gain 0 they stay fixed.
    `gain` is one number, or d_iq for each edge: a symmetric matrix, {(i, q): d} or [[i, q, d], …].

    Bansode, Kosaraju, Wagh, Pasumarthy and Singh, "Accelerated distributed primal-dual dynamics
    using adaptive synchronization", (14)-(17).
    """

    gain: Any = 0.1  # a number, or once it is made, a `GainTable`

    name = "adaptive-primal-dual"
    auxiliary = ("alpha",)
    multipliers: ClassVar[tuple[str, ...]] = ("theta",)
    sends = ("x", "alpha")
    needs = Needs("undirected", constraints=True, held=True)

    def __post_init__(self) -> None:
        if isinstance(self.gain, Mapping | list | tuple) or np.ndim(self.gain):
            object.__setattr__(self, "gain", as_table(self.gain))
        else:
            require_positive("gain", self.gain, zero=True)

    def field(self, now: Instant) -> Rates:
        return {
            "x": -now.gradient - now.L["x"] - now.L["alpha"] - now.force,
            "alpha": now.L["x"],
            "theta": projected(now.h, now["theta"]),
        }

    @property
    def adapts(self) -> bool:
        return has_a_gain(self.gain) if isinstance(self.gain, tuple) else self.gain > 0

    def weight_rate(self, gap: Array, closing: Array) -> Array:
        return (1.0 if isinstance(self.gain, tuple) else self.gain) * (gap + closing)

    def edge_gains(self, network: Network) -> Array | None:
        return gains_on_edges(self.gain, network) if isinstance(self.gain, tuple) else None
