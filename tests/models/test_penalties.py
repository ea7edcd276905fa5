"""The lasso, the elastic net and cross-validation, against scikit-learn and closed forms."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict

import rayopt
from rayopt.linalg.folds import folds_of
from tests.support import arrays, distance, table, weights

X, Y = arrays("diabetes")
FRAME = table("diabetes")[0].assign(y=Y)
TIGHT = {"tol": 1e-15, "max_iter": 200_000}


def fit(**options):
    return rayopt.fit(FRAME, "y", **{"cluster": "inline", "agents": 3} | options)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("lasso", [10, 3e3, 1e5, 1e8])
@pytest.mark.parametrize(("ridge", "intercept"), [(0, True), (500, True), (0, False)])
def test_the_elastic_net_has_exact_zeros(lasso, ridge, intercept):
    share = lasso / (lasso + ridge)
    peer = ElasticNet((lasso + ridge) / len(Y), l1_ratio=share, fit_intercept=intercept, **TIGHT)
    peer.set_params(precompute=True).fit(X, Y)
    model = rayopt.LinearRegression(ridge, intercept, 3, cluster="inline", lasso=lasso).fit(X, Y)
    assert model.result_.converged
    assert np.allclose(weights(model), weights(peer), 1e-7, 0)
    assert ((model.coef_ == 0) == (peer.coef_ == 0)).all()
    assert model.result_.summary["rmse"] == pytest.approx(
        np.sqrt(np.mean((peer.predict(X) - Y) ** 2))
    )


@given(st.integers(0, 10**6), st.sampled_from([8, 40]), st.sampled_from([1e-3, 0.1, 0.9]))
def test_optimality_holds_with_dependent_columns_or_few_rows(seed, rows, share):
    random = np.random.default_rng(seed)
    A = random.normal(size=(rows, 12)) * 10.0 ** random.integers(-1, 2, 12)
    A[:, 0] = A[:, 1] + A[:, 2]
    y = random.normal(size=rows)
    lasso = share * np.abs((y - y.mean()) @ A).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rayopt.RayoptWarning)
        model = rayopt.LinearRegression(lasso=lasso, cluster="inline").fit(A, y)
    pull, w = (y - model.predict(A)) @ A / lasso, model.coef_
    assert np.abs(pull).max() <= 1 + 1e-8
    assert np.allclose(pull[w != 0], np.sign(w[w != 0]), 1e-8)


def test_a_penalty_in_standardised_units():
    scaled = X / X.std(axis=0)
    found = fit(ridge=90, penalty_units="standard").coef[:-1]
    assert distance(found, Ridge(90).fit(scaled, Y).coef_ / X.std(axis=0)) <= 1e-10
    found = fit(lasso=900, penalty_units="standard").coef[:-1]
    assert (
        distance(found, Lasso(900 / len(Y), **TIGHT).fit(scaled, Y).coef_ / X.std(axis=0)) <= 1e-8
    )


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_auto_takes_the_least_cross_validated_error(penalty, tmp_path):
    model = fit(**{penalty: "auto"}, folds=4, out=tmp_path / "m")
    cv = model.result.summary["cv"]
    assert cv["chosen"] == cv["values"][np.argmin(cv["mse"])]
    folds = folds_of(X, Y, 4)
    assert np.bincount(folds.astype(int)).min() > 85

    class Scaled(Ridge):
        def fit(self, A, y):
            self.alpha *= len(y) / len(Y)
            return super().fit(A, y)

    for k in (20, 45):
        value = cv["values"][k]
        peer = Lasso(value / len(Y), **TIGHT) if penalty == "lasso" else Scaled(value)
        predicted = cross_val_predict(peer, X / X.std(axis=0), Y, cv=PredefinedSplit(folds))
        assert cv["mse"][k] == pytest.approx(np.mean((predicted - Y) ** 2), rel=1e-8)
    same = fit(**{penalty: cv["chosen"]}, penalty_units="standard", agents=1)
    assert np.allclose(model.coef, same.coef, 1e-9, 0)
    shuffled = rayopt.fit(FRAME[::-1], "y", **{penalty: "auto"}, folds=4, cluster="inline")
    assert np.allclose(shuffled.result.summary["cv"]["mse"], cv["mse"], 1e-9, 0)
    assert (tmp_path / "m" / "figures" / "cv.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lasso": 1, "graph": "ring"}, "newton"),
        ({"lasso": 1, "bounds": (0, 1)}, "bounds"),
        ({"lasso": "auto", "ridge": "auto"}, "one of"),
        ({"lasso": "much"}, "number"),
        ({"ridge": "auto", "kind": "poisson"}, "least squares"),
        ({"lasso": "auto", "folds": 1}, "folds"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(rayopt.InputError, match=message):
        fit(**options)
