"""Whitening changes a run's pace, and neither its answer nor what `converged` means."""

import numpy as np
import pytest
from scipy import sparse

import rayopt
from rayopt import InputError, constraints, costs
from rayopt.baselines import BASELINES
from tests.support import arrays, blocks, distance, long, lstsq, quadratics, solve, table

X, y = table("diabetes")
DIABETES = X.assign(y=y)
RING = {"agents": 4, "graph": "ring", "cluster": "inline", "whiten": True}
SLOW = sorted(set(BASELINES) - {"dgd", "nids"})


def fit(data=DIABETES, **options):
    return rayopt.fit(data, "y", **RING | options).result


@pytest.mark.parametrize("method", ["nids", "consensus", *map(long, SLOW)])
def test_every_method_is_quick_and_says_what_it_shared(method):
    result = fit(method=method, max_rounds=2000)
    assert result.converged
    assert distance(result.states, lstsq(X, y)) <= result.accuracy <= 1e-8
    assert "to whiten, a d×d matrix" in result.shared


@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_the_accuracy_of_given_costs_is_in_the_users_units(tol):
    rows, target = arrays("diabetes")
    rows = rows * 10.0 ** np.arange(-4, 6)
    result = solve(blocks(rows, target, 4), "ring", method="pi", whiten=True, tol=tol)
    optimum = lstsq(X, y) / np.append(10.0 ** np.arange(-4, 6), 1)
    assert result.converged
    assert result.rounds < 200
    assert distance(result.states, optimum) <= result.accuracy <= tol


@pytest.mark.filterwarnings("ignore:.*(constant column|duplicate or combine)")
def test_constant_and_dependent_columns_get_the_same_weights_as_without():
    data = DIABETES[["age", "bmi", "y"]].assign(one=7.0, copy=X.bmi, both=X.age + 2 * X.bmi)
    whitened, plain = fit(data, method="pi"), fit(data, method="pi", whiten=False)
    assert whitened.converged
    assert whitened.as_dict()["coef"]["one"] == 0
    assert distance(whitened.states, plain.x) < 1e-7
    rows = data.drop(columns="y").to_numpy()
    predicted = X[["age", "bmi"]].assign(one=1) @ lstsq(X[["age", "bmi"]], y)
    assert np.allclose(rows @ whitened.x[:-1] + whitened.x[-1], predicted, rtol=1e-7)


def test_nearly_dependent_columns_cost_no_more_rounds():
    wobble = 1e-3 * np.random.default_rng(0).normal(size=len(y))
    data = DIABETES[["bmi", "y"]].assign(near=X.bmi + wobble)
    result = fit(data, method="pi", tol=1e-6, max_rounds=150)
    assert result.converged
    assert distance(result.states, lstsq(data[["bmi", "near"]], y)) <= 1e-6


@pytest.mark.parametrize("method", ["adaptive", long("consensus")])
def test_constraints_and_their_multipliers(method):
    """min ½(x − 2)² + 50(y − 3)² over x + y ≤ 1, split between two agents."""
    agents = [costs.Quadratic(np.diag([0.5, 50]), [-1, -150])] * 2
    region = [[constraints.Linear([1000.0, 1000.0], [1000.0])], []]
    result = solve(agents, "path", method=method, constraints=region, whiten=True)
    price = 4 / 1.01
    assert result.converged
    assert distance(result.states, np.array([2 - price, 3 - price / 100])) <= 1e-8
    assert result.multipliers[0] == pytest.approx([price / 1000], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", ["adaptive", "consensus"])
def test_a_curved_constraint(method):
    agents = [costs.Quadratic(np.eye(2), [-3, -4])] * 2
    disc = [[constraints.Expression("x1**2 + x2**2 - 1")], []]
    result = solve(agents, "path", method=method, constraints=disc, whiten=True, tol=1e-6)
    assert result.converged
    assert distance(result.states, np.array([0.6, 0.8])) <= 1e-6


def test_costs_with_no_curvature_at_the_start():
    agents = [costs.Huber(np.ones((1, 1)), [centre], 0.5) for centre in (3.0, 4.0, 9.0)]
    result = solve(agents, "ring", method="pi", whiten=True, tol=1e-4)
    assert result.converged
    assert distance(result.states, np.array([4.0])) <= 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": None}, "newton does not take whiten.*any coordinates"),
        ({"method": "tree-newton"}, "tree-newton does not take whiten"),
        ({"method": "pg-extra", "lasso": 1.0}, "would mix them.*admm"),
        ({"method": "adaptive-svm", "kind": "svm"}, "Use adaptive-primal-dual"),
    ],
)
def test_where_it_cannot_apply(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_too_many_unknowns_are_refused():
    wide = [costs.LeastSquares(sparse.eye_array(3, 1501, format="csr"), np.ones(3))] * 2
    with pytest.raises(InputError, match="at most 1,500 unknowns"):
        solve(wide, "path", method="pi", whiten=True)


def test_nothing_is_said_to_be_shared_without_it():
    assert "d×d" not in solve(quadratics()[0], "ring", method="nids", until=1).shared
