"""Decentralized Scaffnew, from Mishchenko, Malinovsky, Stich and Richtárik, "ProxSkip"."""

from dataclasses import dataclass

from rayopt import baselines


@dataclass(frozen=True)
class Scaffnew(baselines.Baseline):
    """x⁺ = u = x − step·(g − h), but with chance p: x⁺ = ½(I + W)u, h⁺ = h + p(x⁺ − u)/step."""

    p: float = 0.3

    name = "scaffnew"
    tunes = ("step", "p")

    def default_step(self, most, gap):
        return 1 / most

    def start(self, x, agents):
        return {"x": x, "h": 0 * x}

    def iterate(self, s, step, agents):
        u = s["x"] - step * (agents.gradient(s["x"]) - s["h"])
        if not agents.coin(self.p):
            return {"x": u, "h": s["h"]}
        (Lu,) = yield from agents.laplacian(u)
        return {"x": u - Lu / 2, "h": s["h"] - self.p / step * Lu / 2}
