"""A flow by name on data chooses its own settings, says which, and then needs only neighbours."""

import shlex
import tomllib

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor

import rayopt
from rayopt import ConvergenceWarning, InputError, flows
from rayopt.results.summary import Summary
from tests.support import (
    arrays,
    distance,
    long,
    lstsq,
    quadratics,
    solve,
    svm_objective,
    svm_optimum,
    table,
    with_ones,
)

X, y = table("diabetes")
DIABETES = X.assign(y=y)
# Sorted, so that the agents' costs are unlike.
SMALL = DIABETES[["age", "bmi", "bp", "y"]].iloc[:120].sort_values("bmi")
A, b = SMALL.drop(columns="y").to_numpy(), SMALL.y.to_numpy()
RING = {"agents": 4, "graph": "ring", "cluster": "inline"}
WORKLOAD = {"data": {"dataset": "diabetes"}, "network": {"agents": 8, "graph": "ring"}}


def fit(data=SMALL, **options):
    return rayopt.fit(data, "y", **RING | options).result


def assert_solved(result, optimum, tol=1e-8):
    assert result.converged
    assert result.neighbour_only
    assert distance(result.states, optimum) <= tol


@pytest.mark.parametrize(
    ("name", "whiten", "rounds"),
    [
        ("proportional-integral", False, 2500),
        long("unbalanced", False, 2500),
        long("second-order", False, 2500),
        long("saddle-point", False, 8000),
        long("adaptive-primal-dual", False, 8000),
        *(long(name, True, 600) for name in ("unbalanced", "second-order", "saddle-point")),
        ("proportional-integral", True, 600),
        ("adaptive-primal-dual", True, 600),
    ],
)
def test_unscaled_diabetes_on_a_ring_of_eight(name, whiten, rounds):
    result = fit(DIABETES, agents=8, method=name, whiten=whiten, max_rounds=rounds)
    assert_solved(result, lstsq(X, y))


@pytest.mark.long
@pytest.mark.parametrize("whiten", [False, True])
def test_the_adaptive_flow_trains_the_breast_cancer_svm(whiten):
    features, target = table("cancer")
    options = {"kind": "svm", "method": "adaptive", "whiten": whiten, "max_rounds": 10_000}
    result = fit(features.assign(y=target), agents=8, **options)
    rows, labels = arrays("cancer")[0], 2.0 * target.to_numpy() - 1
    assert result.converged
    assert result.neighbour_only
    assert svm_objective(rows, labels, result.x) <= 1.001 * svm_optimum(rows, labels)


@pytest.mark.long
@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_an_svm_needs_no_sum_to_steer_it(loss):
    labels, squared = np.where(b > 140, 1.0, -1.0), loss != "hinge"
    result = fit(SMALL.assign(y=labels), kind="svm", loss=loss, method="pi", whiten=True)
    gap = svm_objective(A, labels, result.x, squared=squared) / svm_optimum(A, labels, 1.0, squared)
    assert result.converged
    assert result.neighbour_only
    assert gap - 1 <= result.accuracy <= 1e-3


def fitted(estimator, target):
    estimator.fit(A, target)
    return np.append(estimator.coef_, estimator.intercept_)


EXACT = {"solver": "newton-cholesky", "tol": 1e-10}


@pytest.mark.long
@pytest.mark.parametrize("whiten", [False, True])
def test_glms_and_a_lasso(whiten):
    options = {"method": "pi", "whiten": whiten, "tol": 1e-6}
    logistic = fit(SMALL.assign(y=b > 140), kind="logistic", ridge=1.0, **options)
    assert_solved(logistic, fitted(LogisticRegression(**EXACT), b > 140), 1e-6)
    poisson = fit(kind="poisson", **options)
    assert_solved(poisson, fitted(PoissonRegressor(alpha=0, **EXACT), b), 1e-6)
    lasso = fit(lasso=9000.0, penalty_units="data", **options)
    optimum = fitted(Lasso(9000 / len(b), tol=1e-14, max_iter=10**5), b)
    assert_solved(lasso, optimum, 1e-6)
    assert list(lasso.x == 0) == list(optimum == 0) != [False] * 4


@pytest.mark.parametrize("whiten", [False, long(True)])
def test_bounds_that_bind(whiten):
    limits = [0, 0, 0, -np.inf], [5, 5, 5, np.inf]
    optimum = lsq_linear(with_ones(A), b, limits, method="bvls", tol=1e-14).x
    assert optimum[1] == 5
    assert_solved(fit(method="adaptive", bounds=(0, 5), whiten=whiten), optimum)


def lopsided():
    graph = nx.cycle_graph(4, nx.DiGraph)
    graph.add_edge(0, 2, weight=5.0)
    return graph


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pi", "trigger": "local"},
        {"method": "adaptive", "trigger": "periodic"},
        {"method": "unbalanced", "graph": lopsided()},
        long({"method": "second-order", "graph": "directed-ring"}),
        long({"method": "pi", "integrator": "rk4"}),
        long({"method": "saddle-point", "integrator": "euler"}),
        long({"method": "saddle-point", "graph": 1000 * nx.to_numpy_array(nx.cycle_graph(4))}),
        long({"method": "pi", "agents": 1}),
    ],
    ids=lambda options: "-".join(value for value in options.values() if isinstance(value, str)),
)
def test_under_a_trigger_and_on_any_graph(options):
    assert_solved(fit(max_rounds=2000, **options), lstsq(A, b))


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"links": {"loss": 0.3}},
        {"links": {"delay": 2.0}},
        {"links": {"loss": 0.2}, "method": "adaptive"},
        {"trigger": {"name": "periodic", "period": 3.0}},
        {"network": {"agents": 8, "switching": ["ring", "star"], "period": 1.0}},
    ],
    ids=str,
)
def test_on_faulty_and_switching_links(changes):
    workload = WORKLOAD | {"method": "pi", "run": {"whiten": True, "max_rounds": 1000}}
    assert_solved(rayopt.run(workload | changes, cluster="inline"), lstsq(X, y))


@pytest.mark.long
def test_the_local_trigger_saves_messages():
    options = {"agents": 8, "method": "pi", "whiten": True}
    local, periodic = (fit(DIABETES, trigger=name, **options) for name in ("local", "periodic"))
    assert local.messages < periodic.messages


def test_the_adaptive_gain_follows_the_targets_units():
    plain, tiny = (fit(SMALL.assign(y=b * unit), method="adaptive") for unit in (1, 1e-3))
    assert plain.rounds == tiny.rounds
    assert np.allclose(plain.weights[-1] - 1, tiny.weights[-1] - 1, rtol=0.02, atol=0)
    assert 1 < plain.weights[-1].min() <= plain.weights[-1].max() < 1.05


@pytest.mark.parametrize(
    "words",
    [
        ["--method", "pi"],
        long(["--method", "saddle-point", "--trigger", "periodic", "--whiten"]),
        long(["--method", "adaptive", "--bounds", "0,5"]),
        long(["--method", "unbalanced", "--trigger", "local"]),
        long(["--method", "zero-gradient-sum"]),
    ],
    ids=" ".join,
)
def test_typing_in_the_summarys_settings_repeats_the_run(cli, words):
    SMALL.to_csv("t.csv", index=False)
    pairs = dict(zip(words[::2], words[1::2], strict=False))
    others = {flag[2:]: value for flag, value in pairs.items() if flag != "--method"}
    first = fit("t.csv", method=pairs["--method"], whiten="--whiten" in words, **others)
    facts = dict(Summary(first).facts)

    keywords = eval(f"dict({facts['In Python']})")
    others.pop("trigger", None)  # which the summary gives
    in_python = fit("t.csv", **keywords, **others)
    assert "settings" not in in_python.details

    workload = tomllib.loads(facts["As keys"].replace(", ", "\n"))
    workload |= {
        "data": {"files": "t.csv", "target": "y"},
        "network": {"agents": 4, "graph": "ring"},
    }
    workload["data"] |= {"bounds": [0, 5]} if "bounds" in others else {}
    for again in (in_python, rayopt.run(workload, cluster="inline")):
        assert np.array_equal(again.states, first.states)
        assert again.messages == first.messages

    given = ["--bounds", others["bounds"]] if "bounds" in others else []
    where = ["--agents", 4, "--graph", "ring", "--cluster", "inline", "--json"]
    command = cli(
        "lstsq", "t.csv", "--target", "y", *shlex.split(facts["As flags"]), *given, *where
    )
    assert command.json["coef"] == first.as_dict()["coef"]


@pytest.mark.filterwarnings("ignore::rayopt.ConvergenceWarning")
@pytest.mark.parametrize(
    "words", [["--whiten"], ["--trigger", "dynamic"], long(["--gains", "alpha=2", "--step", "0.1"])]
)
def test_a_command_resumes_with_the_same_settings(cli, monkeypatch, words):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    SMALL.to_csv("t.csv", index=False)
    command = ["lstsq", "t.csv", "--target", "y", "--agents", 4, "--graph", "ring", "--json"]
    command += ["--method", "pi", "--cluster", "inline", *words]
    assert cli(*command, "--max-rounds", 40, "--out", "run").status == 3
    resumed = cli("resume", "run", "--max-rounds", 10_000, "--json")
    assert resumed.json["coef"] == cli(*command).json["coef"]


@pytest.mark.long
def test_placement_does_not_change_what_is_chosen():
    options = {"method": "adaptive", "whiten": True}
    inline, spread = fit(**options), fit(**options, cluster=None, actors=2)
    assert spread.actors == 2
    assert inline.details["settings"] == spread.details["settings"]
    assert np.array_equal(inline.states, spread.states)


def test_given_gains_and_a_scale_run_exactly_the_equations():
    agents, (alpha, beta, step, scale) = quadratics(4)[0], (2.0, 0.5, 0.05, 3.0)
    given = {"gains": {"alpha": alpha, "beta": beta}, "step": step, "cost_scale": scale}
    result = solve(agents, "ring", method="pi", integrator="euler", until=1, **given)
    L = nx.laplacian_matrix(nx.cycle_graph(4)).toarray()
    x = v = np.zeros((4, 2))
    for _ in range(20):
        g = scale * np.array([cost.H @ row + cost.c for cost, row in zip(agents, x, strict=True)])
        x, v = x - step * (alpha * g + beta * L @ x + v), v + step * alpha * beta * L @ x
    assert np.allclose(result.states, x, rtol=1e-12, atol=0)
    assert result.value == pytest.approx(sum(cost.value(x.mean(axis=0)) for cost in agents))


def test_on_given_costs_a_name_means_the_default_gains_unless_asked():
    agents, optimum = quadratics(4)
    options = {"standardize": True, "tol": 1e-4}
    named = solve(agents, "ring", method="pi", **options)
    written = solve(agents, "ring", flow=flows.ProportionalIntegral(), **options)
    assert np.array_equal(named.states, written.states)
    asked = solve(agents, "ring", method="pi", gains={"beta": 3.0}, cost_scale="auto", tol=1e-4)
    assert_solved(asked, optimum, 1e-4)
    assert asked.details["settings"]["method.beta"] == 3.0
    assert asked.rounds < named.rounds / 2


def test_the_optimal_value_is_that_of_the_unscaled_costs():
    agents, optimum = quadratics(4)
    result = solve(agents, "ring", method="pi", cost_scale="auto", optimal_value=True)
    assert np.allclose(result.agent_values, sum(cost.value(optimum) for cost in agents), rtol=1e-7)


def test_a_flow_that_no_settings_steady_runs_as_it_stands():
    changes = {"method": "saddle-point", "links": {"delay": 5.0}, "run": {"max_rounds": 30}}
    with pytest.warns(ConvergenceWarning):
        result = rayopt.run(WORKLOAD | changes, cluster="inline")
    assert "settings" not in result.details
    assert any("none were chosen" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pi", "gains": "alfa=2"}, 'no gain "alfa".*alpha'),
        ({"method": "pi", "gains": "2"}, "written as alpha=2"),
        ({"method": "pi", "gains": "alpha=-1"}, "alpha must be"),
        ({"method": "pi", "cost_scale": 0}, "cost_scale must be"),
        ({"method": "pi", "cost_scale": "big"}, 'a number, or for a flow "auto"'),
        ({"method": "nids", "cost_scale": "auto"}, 'a number, or for a flow "auto"'),
        ({"method": "zero-gradient-sum", "cost_scale": "auto"}, "Give a number"),
        ({"gains": "alpha=2"}, "consensus tunes itself"),
        ({"cost_scale": 2}, "consensus does not take cost_scale"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)
