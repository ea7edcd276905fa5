import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag

from rayopt import ConvergenceWarning, InputError, baselines, costs
from tests.support import distance, quadratics, solve

AGENTS, OPTIMUM = quadratics(5)
STAR = nx.star_graph(4)
W = np.eye(5) - nx.laplacian_matrix(STAR).toarray() / 5  # Metropolis weights
START = np.linspace(-1, 1, 10).reshape(5, 2)


def gradient(x):
    return np.array([cost.gradient(row) for cost, row in zip(AGENTS, x, strict=True)])


@pytest.mark.parametrize("name", ["gradient-tracking", "extra", "nids", "admm", "push-pull"])
def test_exact_baselines_reach_the_optimum(name):
    result = solve(AGENTS, STAR, method=name)
    assert result.converged
    assert distance(result.states, OPTIMUM) <= 1e-8


def test_push_pull_on_an_unbalanced_graph():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3)])
    assert distance(solve(AGENTS, graph, method="push-pull").states, OPTIMUM) <= 1e-8
    with pytest.raises(InputError, match="undirected"):
        solve(AGENTS, graph, method="extra")


def test_gradient_descent_ends_on_the_penalised_optimum():
    with pytest.warns(ConvergenceWarning, match="near the optimum, not on it"):
        result = solve(AGENTS, STAR, method=baselines.GradientDescent(0.05))
    system = block_diag(*(cost.H for cost in AGENTS)) + np.kron(np.eye(5) - W, np.eye(2)) / 0.05
    expected = -np.linalg.solve(system, np.concatenate([cost.c for cost in AGENTS]))
    np.testing.assert_allclose(result.states.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["extra", "nids"])
def test_the_summed_forms_give_the_published_iterates(name):
    half, h, x = (np.eye(5) + W) / 2, 0.1, START
    new = (W @ x if name == "extra" else x) - h * gradient(x)
    for _ in range(9):
        change = h * (gradient(new) - gradient(x))
        x, new = (
            new,
            half @ (2 * new - x) - change if name == "extra" else half @ (2 * new - x - change),
        )
    np.testing.assert_allclose(
        solve(AGENTS, STAR, method=name, step=h, x0=START, until=10).states, new, atol=1e-13
    )


def lopsided(size):
    graph = nx.cycle_graph(size, nx.DiGraph)
    graph.add_edges_from((k, 0) for k in range(2, size, 3))
    return graph


@pytest.mark.parametrize(
    ("name", "graph"),
    [
        ("push-pull", nx.cycle_graph(50, nx.DiGraph)),
        ("push-pull", nx.cycle_graph(12, nx.DiGraph)),
        ("push-pull", lopsided(20)),
        ("push-pull", nx.complete_bipartite_graph(10, 10)),
        ("gradient-tracking", nx.complete_bipartite_graph(10, 10)),
        ("gradient-tracking", nx.hypercube_graph(5)),
        ("dgd", nx.complete_bipartite_graph(25, 25)),
    ],
)
@pytest.mark.parametrize("least", [1, 0.05])
def test_a_default_step_is_stable(name, graph, least):
    """By the spectral radius of the published iteration, written out as a matrix."""
    size = len(graph)
    H = np.diag(np.linspace(least, 1, size))
    agents = [costs.Quadratic(h, 1) for h in H.diagonal()]
    step = solve(agents, graph, method=name, until=1).details["step"]
    hears, identity = nx.to_numpy_array(graph).T + np.eye(size), np.eye(size)
    if name == "push-pull":
        R, C = hears / hears.sum(axis=1, keepdims=True), hears / hears.sum(axis=0)
        x = np.hstack([R, -step * R])
    else:
        R = C = hears / hears.sum(axis=1).max()  # Metropolis weights, on a regular graph
        x = np.hstack([R, -step * identity])
    y = np.hstack([0 * C, C]) + H @ (x - np.hstack([identity, 0 * C]))
    iteration = R - step * H if name == "dgd" else np.vstack([x, y])
    assert np.abs(np.linalg.eigvals(iteration)).max() <= 1 + 1e-9
