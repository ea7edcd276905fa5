"""A zero-gradient-sum flow that ends on the optimum by a time that no start can exceed."""

from dataclasses import dataclass

import numpy as np

from rayopt import flows


@dataclass(frozen=True)
class FixedTime(flows.Flow):
    """ẋ_i = −H_i⁻¹ Σ_j a_ij (sig(x_i − x_j)^p + sig(x_i − x_j)^q), with 0 < p < 1 < q."""

    p: float = 0.8
    q: float = 1.2

    name = "fixed-time"
    auxiliary = ("g",)
    gradient_state = "g"  # g is the gradient, so each agent starts at its own minimiser

    def law(self, e):
        return np.sign(e) * (np.abs(e) ** self.p + np.abs(e) ** self.q)

    def field(self, now):
        change = -now.laplacian("x", self.law)
        return {"x": now.inverse_hessian(change), "g": change}
