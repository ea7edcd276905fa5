"""Pu and Nedić, "Distributed stochastic gradient tracking methods"."""

from dataclasses import dataclass

from rayopt import baselines


@dataclass(frozen=True)
class StochasticTracking(baselines.Baseline):
    """x⁺ = W(x − step·y),  y⁺ = Wy + g⁺ − g, with each g from a fresh minibatch."""

    rows: int = 16

    name = "stochastic-tracking"
    minibatches = True
    inexact = "The minibatches' noise leaves an error. Lower the step, or raise rows."

    def start(self, x, agents):
        g = agents.gradient(x, agents.batch(self.rows))
        return {"x": x, "y": g, "g": g}

    def iterate(self, s, step, agents):
        u = s["x"] - step * s["y"]
        Lu, Ly = yield from agents.laplacian(u, s["y"])
        g = agents.gradient(u - Lu, agents.batch(self.rows))
        return {"x": u - Lu, "y": s["y"] - Ly + g - s["g"], "g": g}
