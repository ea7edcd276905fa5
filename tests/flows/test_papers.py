"""The papers' examples, from their workload files, against the right values, not the printed."""

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq

import rayopt
from rayopt import InputError, costs, flows, networks, theory
from rayopt.experiments.build import build_costs
from rayopt.experiments.run import run_file
from rayopt.experiments.schema import Workload, read_toml
from rayopt.methods.integrating.stability import Modes
from tests.support import WORKLOADS, distance, quadratics, solve, svm_objective, svm_optimum


def run(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return run_file(WORKLOADS / "papers" / f"{name}.toml", {"cluster.address": "inline"} | changes)


def costs_of(name):
    return build_costs(Workload(**read_toml(WORKLOADS / "papers" / f"{name}.toml")))[0]


@pytest.mark.parametrize(
    ("name", "x", "value"),
    [
        ("multiplex-6.1-saddle-point", -3.5, -36.75),
        ("multiplex-6.2-strong", 0, 0),
        ("multiplex-6.2-weak", 0, 0),
        ("multiplex-6.3-consensus-time", -5.5, -151.25),
        ("optimal-value-1", 0.55, 0.0825),
        ("optimal-value-2", -0.448317, 0.453576),
        ("unbalanced", -0.418780, 4.249495),
        ("adaptive-3.5-random-graph", 0, 0),
    ],
)
def test_optimum(name, x, value):
    result = run(name)
    assert result.converged
    assert (result.x[0], result.value) == pytest.approx((x, value), abs=6e-6 if x == 0 else 1e-6)
    if name.startswith("optimal-value"):
        np.testing.assert_allclose(result.agent_values, value, atol=1e-6)


@pytest.mark.parametrize("theta", [0.1, 1, 100])
def test_a_larger_theta_is_slower(theta):
    result = run("multiplex-6.1-diminishing", method__theta=theta, run__until=20, run__x0=1)
    assert (result.x[0] + 3.5) / 4.5 == pytest.approx(theta / (theta + 20), rel=1e-5)


def test_the_penalized_workload_ends_near_the_optimum():
    result = run("multiplex-6.1-penalized")
    assert 1e-3 < distance(result.states, [-3.5]) < 0.05
    assert "not on it" in result.message


@pytest.mark.parametrize(
    ("name", "outputs", "cost"),
    [
        ("multiplex-6.4-dispatch", [12.564544, 1.721170, 15.490534], 1402.753873),
        ("multiplex-6.4-dispatch-limits", [10, 4.285714, 17.285714], 1460.071429),
    ],
)
def test_dispatch(name, outputs, cost):
    summary = run(name).summary
    np.testing.assert_allclose(
        [unit["output"] for unit in summary["units"]], np.repeat(outputs, 7), atol=1e-6
    )
    assert summary["cost"] == pytest.approx(cost, abs=5e-5)


def test_the_sensors_error_at_ten_seconds():
    states = run("optimal-value-1", run__until=10).states
    assert np.abs(states - 0.55).max() == pytest.approx(2e-4, abs=5e-5)


@pytest.mark.parametrize("method", ["consensus", "saddle-point", "pi", "adaptive"])
def test_the_optimal_value_follows_any_exact_flow_even_if_agents_settle_early(method):
    agents, optimum = quadratics(5)
    result = solve(
        agents, "path", method=method, optimal_value=0.3, x0=np.arange(10).reshape(5, 2) / 10
    )
    np.testing.assert_allclose(
        result.agent_values, sum(cost.value(optimum) for cost in agents), rtol=1e-6
    )


def test_the_optimal_value_is_refused_where_it_would_be_wrong():
    agents, unbalanced = quadratics(3)[0], nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])
    with pytest.raises(InputError, match="balanced"):
        solve(agents, unbalanced, flow=flows.Unbalanced(), optimal_value=True)
    with pytest.raises(InputError, match="exact flow"):
        solve(agents, "ring", flow=flows.PenalizedGradient(), optimal_value=True)


def test_the_pi_flows_eigenvalues_are_minus_alpha_and_minus_beta_lambda():
    lambdas = networks.named("ring", 30).spectrum.eigenvalues[1:]
    modes = Modes(flows.ProportionalIntegral(1.5, 2), lambdas, np.ones(1))
    assert (modes.slowest, modes.fastest) == pytest.approx((2 * lambdas[0], 8))
    assert Modes(flows.ProportionalIntegral(0.01, 2), lambdas, np.ones(1)).slowest == pytest.approx(
        0.01
    )


def test_the_saddle_point_flow_would_be_unstable_on_a_directed_ring():
    modes = networks.named("directed-ring", 30).spectrum.modes
    assert Modes(flows.SaddlePoint(1), modes, np.ones(1)).growth > 0


@pytest.mark.long
@pytest.mark.parametrize("name", ["reversing-ring", "continuous", "periodic"])
def test_the_ring_of_30(name):
    agents = costs_of(f"event-triggered-{name}")
    optimum = brentq(lambda x: sum(cost.gradient([x])[0] for cost in agents), -5, 5, xtol=1e-15)
    result = run(f"event-triggered-{name}")
    assert result.converged
    assert distance(result.states, [optimum]) <= 1e-6


def test_the_constrained_example_has_only_its_second_constraint_active():
    def point(theta):
        return np.linalg.solve(
            np.array([[28 / 3, -10 / 3], [-10 / 3, 10 / 3]]) + theta * np.diag([14, 22]), [20, 0]
        )

    theta = brentq(lambda theta: point(theta) ** 2 @ [7, 11] - 7, 0, 10, xtol=1e-15)
    result = run("adaptive-3.4-constrained")
    assert distance(result.states, point(theta)) <= 1e-8
    np.testing.assert_allclose(result.x, [0.981620, 0.152241], atol=3e-5)
    np.testing.assert_allclose(np.ravel(result.multipliers), [0, theta, 0], atol=1e-6)
    assert result.value == pytest.approx(30.404779, abs=1e-6)


@pytest.mark.long
def test_the_box_example():
    from scipy.optimize import lsq_linear

    agents = costs_of("adaptive-3.2-box")
    A, b = np.vstack([cost.A for cost in agents]), np.concatenate([cost.b for cost in agents])
    expected = lsq_linear(A, b, (-0.2, 0.2), "bvls")
    assert expected.active_mask.any()
    assert distance(run("adaptive-3.2-box").states, expected.x) <= 1e-6


@pytest.mark.long
def test_adaptive_weights_leave_a_hundredth_of_the_error():
    agents = costs_of("adaptive-3.1-least-squares")
    optimum = np.linalg.lstsq(
        np.vstack([c.A for c in agents]), np.concatenate([c.b for c in agents])
    )[0]
    fixed, adaptive = (run("adaptive-3.1-least-squares", method__gain=gain) for gain in (0, 0.1))
    assert distance(adaptive.states, optimum) < distance(fixed.states, optimum) / 100
    connectivity = theory.adapted_connectivity(adaptive).lambda2
    assert connectivity.iloc[0] == pytest.approx(2)
    assert connectivity.is_monotonic_increasing or connectivity.diff().min() > -1e-12
    assert connectivity.iloc[-1] > 3


def test_the_papers_svm_dynamics_reach_the_usual_svm():
    random = np.random.default_rng(1)
    X = random.normal(size=(24, 2))
    y = np.sign(X @ [1, -1] + random.normal(size=24) + 0.5)
    model = rayopt.LinearSVC(
        agents=3, graph="ring", method="adaptive-svm", cluster="inline", tol=1e-3
    ).fit(X, y)
    excess = svm_objective(X, y, np.append(model.coef_, model.intercept_)) / svm_optimum(X, y) - 1
    assert -1e-9 < excess <= model.gap_ <= 1e-3
    assert np.concatenate(model.result_.multipliers).min() >= 0
    assert run("adaptive-3.3-svm").converged


@pytest.mark.long
@pytest.mark.parametrize("gain", [0, 0.5])
def test_the_l2_gain_is_one_for_unit_curvature_whatever_the_weights(gain):
    unit = [costs.Quadratic(1, -k) for k in range(4)]
    measured = theory.l2_gain(unit, "path", flows.AdaptivePrimalDual(gain))
    assert (measured.measured, measured.bound) == pytest.approx((1, 1), abs=1e-3)
    common = measured.trials[measured.trials.pattern == "common"]
    np.testing.assert_allclose(common.gain, 1 / np.hypot(1, common.frequency), rtol=1e-2)


def test_proposition_2_10_fails_on_a_barbell_with_its_bridge_doubled():
    before, after = nx.barbell_graph(5, 0), nx.barbell_graph(5, 0)
    after[4][5]["weight"] = 2
    old, new = (networks.as_network(graph).spectrum for graph in (before, after))
    assert new.second > new.largest / old.largest * old.second


def test_gains_that_satisfy_the_conditions():
    ring, unbalanced = (
        networks.named("directed-ring", 5),
        nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)]),
    )
    flow = theory.pi_gains(ring, m=1, M=2)
    phi, second = np.linspace(15.001, 1000, 10**5), 1 - np.cos(2 * np.pi / 5)
    for beta in (flow.beta, 0.9 * flow.beta, 0.5 * flow.beta, 1):
        by_search = ((phi + 1) + 9 * beta * second * phi - 16 - 4 * (phi + 1) ** 2 > 0).any()
        assert theory.pi_condition(ring, 1, beta, m=1, M=2) == by_search
    assert theory.pi_condition(ring, flow.alpha, flow.beta, 1, 2)
    flow, network = theory.unbalanced_gains(unbalanced, M=2), networks.as_network(unbalanced)
    XL = np.diag(network.xi) @ network.laplacian.toarray()
    delta = 3.001
    assert (2 * delta + 1) * np.linalg.eigvalsh(XL + XL.T)[1] * flow.alpha > 8.5 * (delta + 1) ** 2
    assert theory.unbalanced_condition(unbalanced, flow.alpha, flow.beta, flow.gamma, M=2)
    assert not theory.unbalanced_condition(unbalanced, 0.9 * flow.alpha, flow.beta, flow.gamma, M=2)


def test_consensus_time_falls_as_the_layers_are_coupled():
    agents, layers = (
        [costs.Quadratic(1, k) for k in range(1, 11)],
        [nx.cycle_graph(5), nx.complete_graph(5)],
    )
    table = theory.consensus_times(agents, layers, [0.1, 0.2, 1])
    np.testing.assert_allclose(table.lambda2[:2], [0.2, 0.4])
    assert table.time.is_monotonic_decreasing
    alone = solve([costs.Quadratic(1, -1)], "ring", flow=flows.SaddlePoint(), until=10)
    assert theory.consensus_time(alone, [1], 1e-3) == pytest.approx(np.log(1e3), rel=1e-4)
