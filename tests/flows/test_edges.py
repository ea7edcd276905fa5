"""A law on each edge's difference, fields that are not smooth, and a gain for each edge."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import rayopt
from rayopt import InputError, LinkFaults, RayoptWarning, costs, flows
from rayopt.methods.integrating.probing import is_linear, is_smooth
from tests.support import distance, solve

AGENTS = [costs.Quadratic(1 + k, -k) for k in range(4)]
START = np.array([1.0, -1.0, 0.5, 2.0])
GAINS = {(0, 1): 0.5, (2, 1): 0.0, (2, 3): 0.1, (0, 3): 0.02}
MATRIX = np.array([[0, 0.5, 0, 0.02], [0.5, 0, 0, 0], [0, 0, 0, 0.1], [0.02, 0, 0.1, 0]])
EULER = {"integrator": "euler", "step": 0.002, "until": 0.1, "x0": START}


@dataclass(frozen=True)
class WithALaw(flows.Flow):
    law: object

    auxiliary = ("v",)
    conserved = "v"
    needs = flows.Needs("undirected", held=True)

    def field(self, now):
        coupling = now.laplacian("x", self.law)
        return {"x": -now.gradient - coupling - now["v"], "v": coupling}


def gradient(x):
    return (1 + np.arange(4)) * x - np.arange(4)


@pytest.mark.parametrize("trigger", [None, rayopt.triggers.Periodic(0.002)])
def test_a_law_acts_on_each_edge_before_its_weight(trigger):
    A, x, v = 10 * MATRIX + nx.to_numpy_array(nx.cycle_graph(4)), START, np.zeros(4)
    for _ in range(50):
        coupling = (A * np.sign(x[:, None] - x)).sum(axis=1)
        x, v = x - 0.002 * (gradient(x) + coupling + v), v + 0.002 * coupling
    result = solve(AGENTS, A, flow=WithALaw(np.sign), trigger=trigger, **EULER)
    np.testing.assert_allclose(result.states[:, 0], x, atol=1e-13)


@pytest.mark.parametrize(
    ("law", "smooth", "linear"),
    [
        (lambda e: 3 * e, True, True),
        (lambda e: np.tanh(1e4 * e), True, False),
        (lambda e: e**3, True, False),
        (np.sign, False, False),
        (lambda e: np.sign(e) * np.abs(e) ** 0.95, False, False),
        (lambda e: e + 1e-3 * np.sign(e), False, False),
        (lambda e: e / np.linalg.norm(e, axis=1, keepdims=True), False, False),
    ],
)
def test_a_field_is_known_by_its_slopes(law, smooth, linear):
    assert (is_smooth(WithALaw(law)), is_linear(WithALaw(law))) == (smooth, linear)


def test_every_flow_of_ours_is_linear():
    assert all(is_smooth(kind()) and is_linear(kind()) for kind in flows.FLOWS.values())


@pytest.mark.parametrize("trigger", [None, "periodic"])
def test_a_step_for_a_field_that_is_not_smooth_is_usable_and_called_a_guess(trigger):
    @dataclass(frozen=True)
    class Sign(flows.Flow):
        needs = flows.Needs("undirected", held=True)

        def field(self, now):
            return {"x": -now.gradient - 5 * now.laplacian("x", np.sign)}

    with pytest.warns(RayoptWarning) as caught:
        result = solve(AGENTS, "ring", flow=Sign(), trigger=trigger, max_rounds=1000)
    assert any("not smooth, so no stable step" in str(each.message) for each in caught)
    assert not result.converged and "chattering" in result.message
    assert distance(result.states, [0.6]) < 0.1


def test_the_step_follows_a_law_that_steepens():
    result = solve(AGENTS, "ring", flow=WithALaw(lambda e: e + e**3), x0=5 * START, tol=1e-5)
    assert result.converged and distance(result.states, [0.6]) <= 1e-5


def test_running_sums_cannot_repair_a_law():
    with pytest.raises(InputError, match="running sums cannot repair v"):
        solve(AGENTS, "ring", flow=WithALaw(np.tanh), faults=LinkFaults(loss=0.1))


def test_a_state_may_not_share_a_name_with_the_optimal_values():
    class Clashing(flows.SaddlePoint):
        auxiliary = ("lambda", "z")

        def field(self, now):
            return super().field(now) | {"z": now.L["x"]}

    with pytest.raises(InputError, match='a state "z" of its own'):
        solve(AGENTS, "ring", flow=Clashing(), optimal_value=True)


def adapted():
    """Euler's steps of (14) and (15) of Bansode and others."""
    A, x, alpha = nx.to_numpy_array(nx.cycle_graph(4)), START, np.zeros(4)
    for _ in range(50):
        L = np.diag(A.sum(axis=1)) - A
        rate = -gradient(x) - L @ x - L @ alpha
        A = A + 0.002 * MATRIX * ((x[:, None] - x) ** 2 + (rate[:, None] - rate) ** 2)
        x, alpha = x + 0.002 * rate, alpha + 0.002 * L @ x
    return x, A


@pytest.mark.parametrize(
    ("gain", "where"),
    [
        (GAINS, {}),
        (MATRIX, {}),
        (sparse.csr_array(MATRIX), {}),
        (np.array([[*edge, gain] for edge, gain in GAINS.items()]), {}),
        pytest.param(GAINS, {"cluster": None, "actors": 3}, marks=pytest.mark.long),
    ],
)
def test_each_edge_adapts_by_its_own_gain(gain, where):
    x, A = adapted()
    result = solve(AGENTS, "ring", flow=flows.AdaptivePrimalDual(gain), **EULER, **where)
    np.testing.assert_allclose(result.states[:, 0], x, atol=1e-13)
    senders, receivers = result.graphs[0][:, :2].astype(int).T
    np.testing.assert_allclose(result.weights[-1], A[receivers, senders], rtol=1e-13)


def test_a_workload_gives_gains_by_the_agents_names(tmp_path):
    (tmp_path / "w.toml").write_text("""
        costs = [{ expression = "i*(x - i)^2" }]
        network = { edges = [["a", "b"], ["b", "c"], ["c", "a"]], agents = 3 }
        method = { name = "adaptive", gain = [["a", "b", 0.01], ["c", "b", 0], ["a", "c", 0.02]] }
        run = { tol = 1e-3 }
    """)
    result = rayopt.run(tmp_path / "w.toml", cluster="inline")
    assert result.converged and distance(result.states, [14 / 6]) <= 1e-3
    fixed = {tuple(edge) for edge in result.graphs[0][result.weights[-1] == 1, :2]}
    assert fixed == {(1, 2), (2, 1)}


@pytest.mark.parametrize(
    ("gain", "reason"),
    [
        (np.triu(MATRIX), "make the matrix symmetric"),
        (-MATRIX, "at least 0"),
        (np.ones((5, 5)), "5×5, but there are 4 agents"),
        (GAINS | {(0, 2): 1.0}, r"\(0, 2\), which is not an edge"),
        (GAINS | {(1, 0): 1.0}, "both 0.5 and 1.0"),
        ({(0, 1): 1.0}, "leaves out the edge"),
        ([0.1, 0.2, 0.3, 0.4], "a symmetric matrix"),
        ([[0, 1, 0.1], [1, 2]], "a symmetric matrix"),
        ({"0-1": 0.1}, "a symmetric matrix"),
    ],
)
def test_bad_gains_are_explained(gain, reason):
    with pytest.raises(InputError, match=reason):
        solve(AGENTS, "ring", flow=flows.AdaptivePrimalDual(gain))
