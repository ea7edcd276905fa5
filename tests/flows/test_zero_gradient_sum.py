"""Flows that read the local Hessian, and the integrator for stiff ones."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize
from scipy.special import huber
from sklearn.linear_model import LogisticRegression

import rayopt
from rayopt import ConvergenceWarning, InputError, LinkFaults, costs, flows
from tests.resuming import resumed
from tests.support import distance, long, lstsq, quadratics, solve, table

ZGS = flows.ZeroGradientSum()
L = nx.laplacian_matrix(nx.cycle_graph(4)).toarray()
CENTRES = np.array([-3.0, 0.0, 2.0, 9.0])
CURVED = [costs.Expression("(x - c)^2/2 + exp(x)", 1, {"c": c}) for c in CENTRES]
OWN = np.array([brentq(lambda x, c=c: x - c + np.exp(x), -9, 9, xtol=1e-15) for c in CENTRES])
OPTIMUM = [brentq(lambda x: x - CENTRES.mean() + np.exp(x), -9, 9, xtol=1e-15)]
ON_A_RING = {"agents": 8, "graph": "ring", "method": "zero-gradient-sum", "cluster": "inline"}


@dataclass(frozen=True)
class Bare(flows.Flow):
    """The published equation, with nothing to hold the gradients' sum."""

    starts_at_minimum = True

    def field(self, now):
        return {"x": -np.linalg.solve(now.hessian, now.L["x"][:, :, None])[:, :, 0]}


@pytest.mark.parametrize(
    ("flow", "gain"), [(flows.ZeroGradientSum(1.5), 1.5), (Bare(), 1)], ids=str
)
def test_the_trajectory_is_the_papers_from_each_agents_own_minimiser(flow, gain):
    exact = solve_ivp(
        lambda _, x: -gain * L @ x / (1 + np.exp(x)), (0, 1), OWN, rtol=1e-11, atol=1e-13
    )
    result = solve(CURVED, "ring", flow=flow, until=1, x0=5.0)
    np.testing.assert_allclose(result.trajectory[0, :, 0], OWN, atol=1e-12)
    np.testing.assert_allclose(result.states[:, 0], exact.y[:, -1], atol=1e-5)


def test_a_sum_that_has_drifted_is_not_called_converged_and_ours_does_not_drift():
    options = {"integrator": "euler", "step": 0.2, "max_rounds": 300}
    with pytest.warns(ConvergenceWarning):
        bare = solve(CURVED, "ring", flow=Bare(), **options)
    assert np.ptp(bare.states) < 1e-9
    assert bare.accuracy >= distance(bare.states, OPTIMUM) > 1e-2
    held = solve(CURVED, "ring", flow=ZGS, **options)
    assert held.converged and distance(held.states, OPTIMUM) <= 1e-8


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        ("ring", {}),
        long("ring", {"trigger": "dynamic"}),
        ("ring", {"faults": LinkFaults(loss=0.2, delay=0.1)}),
        long("ring", {"trigger": "local", "faults": LinkFaults(sleep=0.2)}),
        long("ring", {"trigger": "centralized"}),
        long("ring", {"mask": 2.0}),
        long("ring", {"optimal_value": True}),
        long("directed-ring", {}),
        long("directed-ring", {"trigger": "periodic"}),
        long(rayopt.networks.switching([nx.path_graph(4), nx.star_graph(3)], 0.7), {}),
    ],
    ids=str,
)
def test_it_ends_on_the_optimum(graph, options):
    for agents, optimum in (quadratics(4), (CURVED, OPTIMUM)):
        result = solve(agents, graph, flow=ZGS, max_rounds=3000, **options)
        assert result.converged and distance(result.states, optimum) <= 1e-8


def test_a_cost_may_be_flat_where_the_search_for_its_minimiser_starts():
    random = np.random.default_rng(0)
    A = random.normal(size=(3, 20, 2)) + 3
    b = A @ [50, 70] + random.normal(size=(3, 20))
    best = minimize(
        lambda x: huber(2, A @ x - b).sum(),
        [50, 70],
        jac=lambda x: np.einsum("kij,ki->j", A, np.clip(A @ x - b, -2, 2)),
        tol=1e-12,
    )
    result = solve([costs.Huber(*rows, 2.0) for rows in zip(A, b, strict=True)], "ring", flow=ZGS)
    assert result.converged and distance(result.states, best.x) <= 1e-8


@pytest.mark.parametrize(("whiten", "rounds"), [long(False, 2000), (True, 300)])
def test_by_name_on_diabetes_with_neighbours_alone(whiten, rounds):
    X, y = table("diabetes")
    model = rayopt.fit(X.assign(y=y), "y", whiten=whiten, max_rounds=rounds, **ON_A_RING)
    assert model.result.converged and model.result.all_reduces == 0
    assert distance(model.result.states, lstsq(X, y)) <= 1e-8


@pytest.mark.long
def test_by_name_on_a_logistic_regression():
    X, y = table("cancer")
    X = X.iloc[:, :6]
    peer = LogisticRegression(C=1.0, solver="newton-cholesky", tol=1e-13).fit(X, y)
    model = rayopt.fit(X.assign(y=y), "y", kind="logistic", ridge=1.0, whiten=True, **ON_A_RING)
    assert model.result.converged
    assert distance(model.coef.to_numpy()[:6], peer.coef_[0]) <= 1e-7


@pytest.mark.parametrize(
    ("cost", "options", "reason"),
    [
        (costs.LeastSquares([[0.1, 0.3]], [1.0]), {}, "Hessian of agent 3 is singular"),
        (costs.LeastSquares([[1e6, 0.3], [2e6, 0.6]], [1, 3]), {}, "agent 3 is singular"),
        (costs.Logistic([[1, 1], [-1, 1], [2, 1]], [1, -1, 1]), {}, "agent 3 has no minimiser"),
        (costs.Hinge([[1, 1]], [1]), {}, "needs each agent's Hessian"),
        (None, {"integrator": "implicit"}, "implicit integrator needs"),
        (None, {"integrator": "chebyshev", "until": 1}, "too long to follow"),
        (None, {"integrator": "chebyshev", "trigger": "local"}, "modes only decay"),
        (None, {"integrator": "chebyshev", "flow": flows.SaddlePoint()}, "modes only decay"),
    ],
)
def test_what_it_cannot_do_is_refused(cost, options, reason):
    agents = quadratics(4)[0]
    with pytest.raises(InputError, match=reason):
        solve([*agents[:3], cost or agents[3]], "ring", **{"flow": ZGS} | options)


def test_units_alone_do_not_make_a_hessian_singular():
    agents, optimum = quadratics(4)
    units = np.array([1e-9, 1e9])
    agents = [costs.Quadratic(cost.H * np.outer(units, units), cost.c * units) for cost in agents]
    result = solve(agents, "ring", flow=ZGS, standardize=True)
    assert result.converged and distance(result.states * units, optimum) <= 1e-7


def test_a_chebyshev_step_is_its_polynomial():
    curvatures, h = np.array([1.0, 2.0, 3.0, 0.5]), 3.0
    agents = [costs.Quadratic(a, -a * c) for a, c in zip(curvatures, CENTRES, strict=True)]
    result = solve(agents, "ring", flow=ZGS, integrator="chebyshev", step=h, until=h)
    stages = result.messages // 8
    T, start = Chebyshev.basis(stages), np.cosh(2 / stages)
    rates, modes = np.linalg.eig(L / curvatures[:, None])
    factors = T(start - h * rates * T(start) / T.deriv()(start)) / T(start)
    assert 3 < stages < h * rates.max() / 2  # which is how many steps Euler would need
    np.testing.assert_allclose(
        result.states[:, 0], modes @ (factors * np.linalg.solve(modes, CENTRES))
    )


@pytest.mark.long
def test_neither_the_placement_nor_a_resume_changes_it(tmp_path):
    agents = [costs.Quadratic(2, 1), *CURVED]
    inline = solve(agents, "ring", flow=ZGS)
    assert (
        resumed(agents, "ring", flow=ZGS, after=40, folder=tmp_path).states == inline.states
    ).all()
    assert (rayopt.solve(agents, "ring", flow=ZGS, actors=3).states == inline.states).all()
