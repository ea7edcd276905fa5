"""The model of a flow's modes, and the search over it, against the iterations written out."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

from rayopt import costs, flows, networks, triggers
from rayopt.methods.tuning.decay import (
    Curvatures,
    Decay,
    Linearised,
    numerical_range,
    representative,
)
from rayopt.methods.tuning.search import fastest
from tests.support import long, solve


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("integrator", ["implicit", "euler", "rk4"])
@pytest.mark.parametrize("flow", [flows.ProportionalIntegral(2, 0.5), flows.SaddlePoint(0.7)])
def test_a_modes_matrix_is_a_step_of_the_integrator(flow, integrator, held):
    """Two agents that start opposite each other are the mode λ = 2."""
    step, curvature = 0.25, 1.5
    options = {"integrator": integrator, "step": step, "until": 4 * step, "x0": [1.0, -1.0]}
    trigger = triggers.Periodic(step) if held else None
    agents = [costs.Quadratic(curvature, 0)] * 2
    result = solve(agents, "path", flow=flow, trigger=trigger, **options)
    (matrix,) = Linearised.of(flow).steps(np.array([[2.0, curvature]]), integrator, step, held)
    assert result.states[0, 0] == pytest.approx(np.linalg.matrix_power(matrix, 4)[0, 0], rel=1e-8)


def true_rate(L, curvatures, flow, scale, step):
    """Of x⁺ = prox(x − h(αLx + v)), v⁺ = v + hαβLx⁺, with a curvature for each agent."""
    identity = np.eye(len(L))
    x = np.hstack([identity - step * flow.alpha * L, -step * identity])
    x /= 1 + step * flow.gamma * scale * curvatures[:, None]
    v = np.hstack([0 * identity, identity]) + step * flow.alpha * flow.beta * L @ x
    multipliers = np.linalg.eigvals(np.vstack([x, v]))
    return -np.log(np.abs(multipliers[np.abs(multipliers - 1) > 1e-10]).max())


@pytest.mark.parametrize("seed", [6, *map(long, range(18, 40))])
def test_unlike_agents_on_a_random_digraph_decay_about_as_predicted(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(3, 14))
    graph = nx.gnp_random_graph(count, random.choice([0, 0.1, 0.3]), seed=seed, directed=True)
    nx.add_cycle(graph, range(count))
    for edge in graph.edges if seed % 2 else ():
        graph.edges[edge]["weight"] = 10 ** random.uniform(-1, 1)
    network = networks.as_network(graph)
    L = sparse.csr_array(network.laplacian * network.xi[:, None])
    condition = 10 ** random.uniform(0, 3)
    modes = representative(networks.Spectrum.of(L).modes)
    decay = Decay(modes, Curvatures(1, 0, condition * count, True), outline=numerical_range(L))
    choice = fastest(flows.Unbalanced(), ("alpha", "beta", "gamma"), decay, None)
    for _ in range(30):
        curvatures = random.random(count) ** 8 * (random.random(count) < random.random())
        curvatures[random.integers(count)] += 1e-3
        curvatures *= random.choice([1, condition]) / curvatures.mean()
        assert true_rate(L.toarray(), curvatures, *choice) > decay.rate(*choice) / 4 > 0


def test_the_search_does_as_well_as_a_fine_grid():
    decay = Decay((0.5, 4.0), Curvatures(1, 0, 50, True))
    flow = flows.AdaptivePrimalDual(0)
    grid = [
        (scale, step) for scale in np.geomspace(0.01, 1, 20) for step in np.arange(0.2, 0.4, 0.02)
    ]
    best = max(decay.rate(flow, *point) for point in grid)
    assert decay.rate(*fastest(flow, (), decay, None)) >= 0.99 * best > 0
