from dataclasses import dataclass

from rayopt.baselines.base import MARGIN, Baseline
from rayopt.baselines.neighbours import Neighbours
from rayopt.flows import Needs, Rates
from rayopt.networks.spectrum import Spectrum, laplacian_of
from rayopt.numerics.arrays import Csr
from rayopt.runtime.rounds import Rounds

_STEP = 0.1  # far under the limit of stability, since the final error grows with the step


@dataclass(frozen=True)
class GradientDescent(Baseline):
    """x⁺ = Wx − step·g. It ends on the minimiser of Σf_i(x_i) + xᵀ(I − W)x/(2·step).

    Nedić and Ozdaglar, "Distributed subgradient methods for multi-agent optimization".
    """

    name = "dgd"
    needs = Needs("undirected", switching=True)
    inexact = (
        "With a fixed step, distributed gradient descent ends near the optimum, not on it: its "
        "error falls with the step. Shorten the step, or use gradient-tracking."
    )

    def default_step(self, most: float, gap: float) -> float:
        return _STEP / most

    def stable_step(self, weights: Csr) -> float:
        """The limit is 1 + λ_min(W)."""
        return MARGIN * (2 - Spectrum.of(laplacian_of(weights)).largest)

    def iterate(self, s: Rates, step: float, agents: Neighbours) -> Rounds[Rates]:
        x = s["x"]
        (Lx,) = yield from agents.laplacian(x)
        return {"x": x - Lx - step * agents.gradient(x)}
