"""Constant columns, separated rows, optima at zero, and rows and classes of no weight."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from scipy.special import log_softmax

import rayopt
from rayopt import costs
from rayopt.methods.base import LocalProblem
from rayopt.methods.block import CostBlock
from rayopt.methods.prepare import prepare, search_for
from rayopt.methods.stopping.curvature import Curvature
from rayopt.methods.stopping.distance import evaluate
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds.team import run_alone
from tests.support import solve

pytestmark = pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")
FAMILIES = {"logistic": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def fit(data, formula, **options):
    return rayopt.fit(data, formula=formula, **{"cluster": "inline", "agents": 3} | options)


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    return pd.DataFrame(
        {
            "x": x,
            "g": random.choice(list("abc"), 300),
            "firm": random.integers(0, 20, 300),
            "logistic": 1 * (x + random.logistic(size=300) > 0),
            "poisson": random.poisson(np.exp(x / 2)),
            "three": np.digitize(x + 2 * random.normal(size=300), [-1, 1]),
        }
    )


def glm(formula, rows, kind, **options):
    return smf.glm(formula, rows, family=FAMILIES[kind]).fit(tol=1e-13, **options)


@pytest.mark.parametrize("constant", [np.log(7), 1 / 3, 1e6 + 0.1])
@pytest.mark.parametrize("agents", [1, 3])
def test_two_constant_columns_among_a_users_costs(constant, agents, rows):
    X, y = (
        np.column_stack([rows.x, np.full(300, constant), np.ones(300)]),
        2 * rows.logistic.to_numpy() - 1,
    )
    result = solve([costs.Logistic(X[k::agents], y[k::agents]) for k in range(agents)])
    assert result.converged
    assert result.x[0] == pytest.approx(glm("logistic ~ x", rows, "logistic").params["x"], rel=1e-8)


@pytest.mark.parametrize("drift", [0, 1e12])
def test_a_drift_along_a_flat_direction_hides_no_error(drift, rows):
    """The slope is off by a hundredth, which is nothing beside the drift."""
    X, y = np.column_stack([rows.x, np.ones(300), np.ones(300)]), 2 * rows.logistic.to_numpy() - 1
    b, w = glm("logistic ~ x", rows, "logistic").params
    z = np.array([w + 0.01, b + drift, -drift])

    def bound(team):
        block = CostBlock([costs.Logistic(X, y)], team.names)
        start = yield from prepare(team, LocalProblem(block, None, Coordinates.identity(3)), True)
        search, _, _ = yield from search_for(team, start, 1e-8)
        pending = evaluate(team, start.block, z)
        yield from team.flush()
        ball = yield from search.enclose(z, np.zeros(0), pending(), Curvature())
        return ball.bound(search.norm, z, 0.0, pending().reach(search.norm.weights))

    assert run_alone(bound)[0] > 1e-7


@pytest.mark.parametrize("exposure", [1e-12, 1.0, 1e12])
def test_no_unit_of_exposure_makes_rates_separated(exposure, rows):
    model = fit(rows.assign(e=exposure), "poisson ~ x + g + offset(log(e))", kind="poisson")
    assert model.status == "converged"
    assert model.coef["x"] == pytest.approx(
        glm("poisson ~ x + g", rows, "poisson").params["x"], 1e-8
    )


@pytest.mark.parametrize("errors", ["classical", "cluster:firm"])
@pytest.mark.parametrize("level", ["a", "b"])
@pytest.mark.parametrize(
    ("kind", "unit"), [("logistic", 1), ("poisson", 1), ("poisson", 1e12), ("poisson", 1e-12)]
)
def test_separated_rows_leave_the_other_coefficients_their_errors(kind, unit, level, errors, rows):
    rest = rows[rows.g != level]
    rows[kind] = unit * rows[kind] * (rows.g != level)
    model = fit(rows, f"{kind} ~ x + g", kind=kind, errors=errors)
    assert model.status == "diverged"
    assert f"in {300 - len(rest)} of 300 rows" in model.result.message
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rest.firm}}
    peer = glm(f"{kind} ~ x + g", rest, kind, **(clustered if errors != "classical" else {}))
    scale = np.sqrt(unit) if errors == "classical" else 1
    assert model.coef["x"] == pytest.approx(peer.params["x"], rel=1e-8)
    assert model.standard_errors["x"] == pytest.approx(peer.bse["x"] / scale, rel=1e-6)
    lost = {"g=b"} if level == "b" else {"g=b", "g=c", "(intercept)"}
    assert set(model.table.index[model.table.std_error.isna()]) == lost
    if kind == "poisson":
        assert model.predict(rows[rows.g == level]).max() < 1e-15 * unit


def test_a_class_that_one_group_lacks(rows):
    rows.loc[(rows.g == "b") & (rows.three == 2), "three"] = 1
    model = fit(rows, "three ~ x + g", kind="logistic")
    A = np.column_stack([rows.x, rows.g == "b", rows.g == "c", np.ones(300)])

    def limit(x):
        scores = np.column_stack([np.zeros(300), A @ x.reshape(4, 2)])
        scores[rows.g == "b", 2] = -np.inf
        return -log_softmax(scores, axis=1)[np.arange(300), rows.three].sum()

    slopes = minimize(limit, np.zeros(8), tol=1e-10).x[:2]
    assert model.status == "diverged"
    assert np.allclose(model.coef.loc["x", [1, 2]], slopes, atol=1e-5)
    errors = model.table.std_error.drop(0, level="class")
    assert list(errors.index[errors.isna()]) == [(2, "g=b")]


@pytest.mark.parametrize(("outlier", "tol"), [(1e4, 1e-8), (1e7, 1e-4)])
def test_an_outlier_that_fits_perfectly_is_no_separation(outlier, tol, rows):
    """The second drags the column's mean so far that the bound has only four digits left."""
    expected = glm("logistic ~ x", rows[1:], "logistic").params["x"]
    rows.loc[0, ["x", "logistic"]] = outlier, 1
    model = fit(rows, "logistic ~ x", kind="logistic", tol=tol)
    assert (model.status, model.coef["x"]) == ("converged", pytest.approx(expected, rel=tol))


@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("kind", ["lstsq", "logistic", "poisson"])
@pytest.mark.parametrize("penalty", [{}, {"ridge": 1.0}, {"lasso": 1.0}, {"graph": "ring"}])
def test_a_balanced_table_has_its_optimum_at_zero(kind, penalty, agents):
    balanced = pd.DataFrame({"x": [0.1, 0.1, 0.7, 0.7] * 9, "y": [0, 1, 0, 1] * 9})
    model = fit(balanced, "y ~ x", kind=kind, agents=agents + ("graph" in penalty), **penalty)
    assert model.status == "converged"
    assert abs(model.coef["x"]) < 1e-10


def test_the_least_lasso_that_keeps_nothing_converges(rows):
    least = abs((rows.x - rows.x.mean()) @ rows.poisson)
    for kind in ("lstsq", "poisson"):
        for share in (1 - 1e-12, 1, 1 + 1e-12):
            model = fit(rows, "poisson ~ x", kind=kind, lasso=share * least)
            assert (model.status, abs(model.coef["x"]) < 1e-10) == ("converged", True)


def test_effects_that_explain_all_leave_a_slope_of_zero(rows):
    model = fit(rows.assign(y=0.1 * rows.firm + 0.3 * (rows.g == "a")), "y ~ x | firm + g")
    assert (model.status, abs(model.coef["x"]) < 1e-12) == ("converged", True)


@pytest.mark.parametrize("kind", ["svm", "logistic"])
def test_a_class_of_no_weight_is_absent(kind, rows):
    expected = fit(rows[rows.three != 0], "three ~ x", kind=kind)
    by_rows = fit(rows.assign(w=1 * (rows.three != 0)), "three ~ x", kind=kind, weight="w")
    by_class = fit(rows, "three ~ x", kind=kind, class_weight={0: 0})
    counts = by_class.result.summary["rows"], by_class.result.summary["rows_of_no_weight"]
    assert counts == ((rows.three != 0).sum(), (rows.three == 0).sum())
    for model in (by_rows, by_class):
        assert model.classes == [1, 2]
        assert model.result.value == pytest.approx(expected.result.value, rel=2e-6)
        assert model.result.summary["accuracy"] == expected.result.summary["accuracy"]
    kind_of_estimator = rayopt.LinearSVC if kind == "svm" else rayopt.LogisticRegression
    estimator = kind_of_estimator(cluster="inline").fit(rows[["x"]], rows.three, rows.three != 0)
    assert estimator.classes_.tolist() == [1, 2]
    assert np.array_equal(estimator.predict(rows[["x"]]), expected.predict(rows))


def test_a_gap_in_a_row_of_no_weight_is_none(rows):
    rows = rows.assign(w=1 * (rows.x > 0), z=rows.x.where(rows.x > -1))
    model = fit(rows, "poisson ~ log(z)", weight="w", missing="error")
    assert (model.result.summary["rows"], model.result.summary["rows_of_no_weight"]) == (
        rows.w.sum(),
        300 - rows.w.sum(),
    )
