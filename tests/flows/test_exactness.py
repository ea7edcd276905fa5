"""Whatever the docs call exact ends on the optimum, and no term of a flow is dropped."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import rayopt
from rayopt import InputError, LinkFaults, costs, flows
from tests.support import distance, solve

METHODS = {
    "consensus": "consensus",
    "pi": flows.ProportionalIntegral(),
    "unbalanced": flows.Unbalanced(),
    "saddle-point": flows.SaddlePoint(),
    "adaptive, fixed": flows.AdaptivePrimalDual(0),
}


def curved_costs(seed, count):
    random = np.random.default_rng(seed)
    shifts, slopes = random.uniform(0, 4, count), random.uniform(0.05, 1, count)
    agents = [
        costs.Expression("a*(x - s)^2 + exp((s - x)/2)", 1, {"a": a, "s": s})
        for a, s in zip(slopes, shifts, strict=True)
    ]

    def slope(x):
        return np.sum(2 * slopes * (x - shifts) - np.exp((shifts - x) / 2) / 2)

    return agents, brentq(slope, -20, 20, xtol=1e-14)


@pytest.mark.long
@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from([*METHODS, "consensus", "consensus"]),
    graph=st.sampled_from(["ring", "star", "path"]),
    loss=st.sampled_from([0, 0.1, 0.3]),
    delay=st.sampled_from([0, 0.5, 1, 2]),
    trigger=st.sampled_from([None, None, "local"]),
)
def test_under_loss_and_delay_the_limit_is_the_optimum(seed, method, graph, loss, delay, trigger):
    agents, optimum = curved_costs(seed, 4)
    faults = LinkFaults(loss, delay if method == "consensus" else delay / 20)
    options = {"faults": faults, "trigger": trigger, "seed": seed, "x0": -3.0, "tol": 1e-6}
    result = solve(agents, graph, method=METHODS[method], **options)
    assert result.converged and distance(result.states, [optimum]) <= 1e-6


@pytest.mark.long
@pytest.mark.parametrize("faults", [LinkFaults(loss=0.1), LinkFaults(delay=1)])
def test_a_dispatch_over_faulty_links_meets_its_demand(faults):
    random = np.random.default_rng(0)
    units = [
        rayopt.Unit("power", random.uniform(0.002, 0.02), random.uniform(5, 30), upper=cap)
        for cap in random.uniform(300, 900, 10)
    ]
    units.append(rayopt.Unit("gas", 0.01, 5))
    plan = rayopt.dispatch(units, 4000, 10, "ring", faults=faults, tol=1e-6, cluster="inline")
    assert plan.status == "converged"
    assert plan.outputs[:10].sum() == pytest.approx(4000, abs=0.1)


@dataclass(frozen=True)
class HeavyBall(flows.Flow):
    direct: float = 0.0
    auxiliary = ("p", "v")

    def field(self, now):
        push = -30 * now["p"] - now.gradient - 2 * now.L["x"] - now["v"]
        return {"x": now["p"] - self.direct * now.gradient, "p": push, "v": 0.5 * now.L["x"]}


@dataclass(frozen=True)
class Clipped(flows.Flow):
    def field(self, now):
        return {"x": -np.tanh(now.gradient) - now.L["x"]}


STIFF = [costs.Quadratic(100, -100 * k) for k in (1, 2, 3, 4)]
LAPLACIAN = nx.laplacian_matrix(nx.cycle_graph(4)).toarray()


@pytest.mark.parametrize("direct", [0, 0.1])
def test_the_implicit_step_keeps_a_gradient_that_drives_another_state(direct):
    def rates(t, state):
        x, p, v = state.reshape(3, 4)
        g, Lx = 100 * (x - [1, 2, 3, 4]), LAPLACIAN @ x
        return np.concatenate([p - direct * g, -30 * p - g - 2 * Lx - v, Lx / 2])

    expected = solve_ivp(rates, (0, 0.5), np.zeros(12), rtol=1e-10, atol=1e-12).y[:4, -1]
    options = {"flow": HeavyBall(direct), "integrator": "implicit"}
    errors = [
        np.abs(solve(STIFF, "ring", step=h, until=0.5, **options).states[:, 0] - expected).max()
        for h in (2e-3, 1e-3)
    ]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1) and errors[1] < 1e-2
    assert solve(STIFF, "ring", until=5, **options).x == pytest.approx([2.5], rel=1e-5)


def test_a_gradient_that_enters_nonlinearly_never_takes_the_implicit_step():
    with pytest.raises(InputError, match="implicit integrator needs"):
        solve(STIFF, "ring", flow=Clipped(), integrator="implicit")
    stiff = [costs.Quadratic(1e4, -1e4)] * 4
    with pytest.warns(rayopt.ConvergenceWarning):
        assert solve(stiff, "ring", flow=Clipped(), max_rounds=30).details["integrator"] == "rk4"
