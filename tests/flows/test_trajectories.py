"""trajectories.json was integrated by SciPy's DOP853, from the papers' equations."""

import json
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from rayopt import ConvergenceWarning, InputError, constraints, costs, flows, networks, triggers
from tests.support import distance, quadratics, solve

REFERENCE = json.loads(Path(__file__).with_name("trajectories.json").read_text())
COSTS = [costs.Quadratic(H, c) for H, c in zip(REFERENCE["H"], REFERENCE["c"], strict=True)]
OPTIMUM = -np.linalg.solve(np.sum(REFERENCE["H"], 0), np.sum(REFERENCE["c"], 0))
cases = pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])


def run(case, **options):
    spec = case["network"]
    if "switching" in spec:
        network = networks.switching(spec["switching"], spec["period"])
    else:
        network = networks.multiplex(**spec) if "layers" in spec else spec["adjacency"]
    trigger = triggers.Periodic(case["message_period"]) if "message_period" in case else None
    flow = getattr(flows, case["flow"])(**case["gains"])
    return solve(COSTS, network, flow=flow, trigger=trigger, x0=REFERENCE["x0"], **options)


@cases
@pytest.mark.parametrize(
    "options", [{"integrator": "rk4", "step": 0.001}, {}], ids=["rk4", "chosen"]
)
def test_the_reference_trajectory(case, options):
    result = run(case, until=1, **options)
    assert result.status == "reached_time"
    np.testing.assert_allclose(result.states, case["expected"], rtol=0, atol=1e-6)


@pytest.mark.long
@cases
def test_one_actor_per_agent_follows_the_inline_run(case):
    options = {"integrator": "rk4", "step": 0.01, "until": 0.2}
    inline, spread = run(case, **options), run(case, cluster=None, **options)
    assert spread.actors == 4
    np.testing.assert_allclose(spread.states, inline.states, rtol=0, atol=1e-12)
    assert (spread.rounds, spread.messages, spread.bytes) == (
        inline.rounds,
        inline.messages,
        inline.bytes,
    )


@pytest.mark.parametrize(
    "case", [c for c in REFERENCE["cases"] if "Gradient" not in c["flow"]], ids=lambda c: c["name"]
)
@pytest.mark.parametrize("integrator", ["euler", "rk4", "implicit"])
def test_exact_flows_converge_with_a_chosen_step(case, integrator):
    result = run(case, integrator=integrator, tol=1e-6)
    assert result.converged
    assert distance(result.states, OPTIMUM) <= 1e-6


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("implicit", 1), ("rk4", 4)])
@pytest.mark.parametrize(
    "case", [REFERENCE["cases"][k] for k in (0, 2, 3, 8)], ids=lambda c: c["name"]
)
def test_each_integrator_has_its_order(case, integrator, order):
    steps = (0.05, 0.025) if order == 4 else (0.01, 0.005)
    errors = [
        np.abs(run(case, integrator=integrator, step=h, until=1).states - case["expected"]).max()
        for h in steps
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)


def test_the_implicit_step_is_the_stated_one():
    h, alpha, beta, L = 0.3, 1.2, 0.9, nx.laplacian_matrix(nx.cycle_graph(4)).toarray()
    x, v = np.array(REFERENCE["x0"]), np.zeros((4, 2))
    for _ in range(3):
        right = x - h * (beta * L @ x + v) - h * alpha * np.array(REFERENCE["c"])
        x = np.linalg.solve(np.eye(2) + h * alpha * np.array(REFERENCE["H"]), right[..., None])[
            ..., 0
        ]
        v = v + h * alpha * beta * L @ x
    flow = flows.ProportionalIntegral(alpha, beta)
    result = solve(
        COSTS, "ring", flow=flow, integrator="implicit", step=h, until=0.9, x0=REFERENCE["x0"]
    )
    np.testing.assert_allclose(result.states, x, atol=1e-14)
    np.testing.assert_allclose(result.auxiliary["v"], v, atol=1e-14)
    assert result.messages == 4 * 8  # the start, and one exchange for each step


@pytest.mark.parametrize(
    "case",
    [c for c in REFERENCE["cases"] if c["flow"] in ("ProportionalIntegral", "Unbalanced")],
    ids=lambda c: c["name"],
)
def test_v_sums_to_zero(case):
    v = run(case, until=3).auxiliary["v"]
    assert np.abs(v.sum(axis=0)).max() < 1e-14 < np.abs(v).min()


def test_weights_never_fall_and_stay_symmetric():
    result = run(REFERENCE["cases"][-1], until=2)
    assert (np.diff(result.weights, axis=0) >= 0).all()
    final = {
        (u, v): weight
        for (u, v, _), weight in zip(result.graphs[0], result.weights[-1], strict=True)
    }
    assert all(weight == final[v, u] > 1.28 for (u, v), weight in final.items())


def test_multipliers_stay_nonnegative_and_fall_back_after_an_infeasible_start():
    options = {
        "flow": flows.AdaptivePrimalDual(0.01),
        "constraints": [[constraints.Box(upper=2)]] * 4,
        "x0": 5,
    }
    peaks = [
        np.array(solve(COSTS, "ring", until=t, **options).multipliers) for t in (0.3, 1, 1.5, 2, 20)
    ]
    assert min(theta.min() for theta in peaks) >= 0
    assert peaks[0].min() > 0.1
    assert not peaks[-1].any()


def test_the_step_follows_a_curvature_that_changes_by_orders():
    steep = [
        costs.Expression("x^4 + exp(x)"),
        costs.Expression("(x - 1)^2"),
        costs.Expression("x^2"),
    ]
    result = solve(steep, "ring", flow=flows.ProportionalIntegral(), integrator="rk4", x0=15)
    x = result.x[0]
    assert result.converged
    assert abs(4 * x**3 + np.exp(x) + 4 * x - 2) < 1e-7
    assert result.rounds < 3000


def test_second_order_keeps_its_precision_in_a_long_run():
    far = [costs.Quadratic(1, -1e6 - k) for k in range(3)]
    result = solve(
        far, "ring", flow=flows.SecondOrder(1, 1), integrator="euler", step=0.2, until=4000, x0=1e6
    )
    assert distance(result.states, [1e6 + 1]) < 1e-14


def test_a_step_that_is_too_long_is_caught_early_and_explained():
    with pytest.warns(ConvergenceWarning, match=r"step 1 is too long.*Try step=") as caught:
        result = solve(COSTS, "ring", flow=flows.ProportionalIntegral(), integrator="euler", step=1)
    assert (result.status, result.rounds < 50) == ("diverged", True)
    advised = float(str(caught[0].message).split("step=")[1].split(",")[0])
    assert solve(
        COSTS, "ring", flow=flows.ProportionalIntegral(), integrator="euler", step=advised
    ).converged


@pytest.mark.parametrize("size", [5, 10, 30])
def test_second_order_is_unstable_on_directed_rings_with_the_papers_gains(size):
    unit = [costs.Quadratic(1, k) for k in range(size)]
    with pytest.warns(ConvergenceWarning, match="unstable on this directed graph"):
        assert solve(unit, "directed-ring", flow=flows.SecondOrder(3, 2)).status == "diverged"


def test_the_penalized_flow_says_that_it_ends_near_the_optimum():
    with pytest.warns(ConvergenceWarning, match="near the optimum, not on it"):
        result = solve(COSTS, "ring", flow=flows.PenalizedGradient(5))
    H, L = np.array(REFERENCE["H"]), nx.laplacian_matrix(nx.cycle_graph(4)).toarray()
    system = np.einsum("ij,iab->iajb", np.eye(4), H).reshape(8, 8) + 5 * np.kron(L, np.eye(2))
    assert result.status == "stalled"
    np.testing.assert_allclose(
        result.states.ravel(), -np.linalg.solve(system, np.ravel(REFERENCE["c"])), atol=1e-7
    )


def test_a_users_own_gain():
    result = solve(
        [costs.Quadratic(1, -1)] * 2,
        "path",
        flow=flows.DiminishingGradient(gain=lambda t: 1 / np.sqrt(1 + t)),
        until=3,
    )
    assert result.x[0] == pytest.approx(1 - np.exp(-2), abs=1e-6)


UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])


@pytest.mark.parametrize(
    ("flow", "network", "reason"),
    [
        (flows.SaddlePoint(), "directed-ring", "undirected.*Use ProportionalIntegral"),
        (flows.AdaptivePrimalDual(), "directed-ring", "undirected.*Use ProportionalIntegral"),
        (
            flows.ProportionalIntegral(proportional=False),
            "directed-ring",
            "needs an undirected graph",
        ),
        (flows.ProportionalIntegral(), UNBALANCED, "balanced.*Use Unbalanced"),
        (flows.SecondOrder(), UNBALANCED, "balanced.*Use Unbalanced"),
        (
            flows.SaddlePoint(),
            networks.switching([nx.path_graph(4), nx.star_graph(3)], 1),
            "fixed.*ProportionalIntegral",
        ),
    ],
)
def test_a_misfit_is_refused_with_a_flow_that_fits(flow, network, reason):
    with pytest.raises(InputError, match=reason):
        solve(COSTS, network, flow=flow, cluster="127.0.0.1:1")  # which is never tried


def test_a_new_flow_gets_its_step_and_its_trigger_from_its_field_alone():
    @dataclass(frozen=True)
    class Damped(flows.Flow):
        auxiliary = ("v",)
        needs = flows.Needs("undirected", held=True)

        def field(self, now):
            return {"x": -3 * now.gradient - 20 * now.L["x"] - now["v"], "v": 7 * now.L["x"]}

    agents, optimum = quadratics(5)
    for options in ({}, {"integrator": "implicit"}, {"trigger": "periodic"}):
        assert distance(solve(agents, "ring", flow=Damped(), **options).states, optimum) <= 1e-8
