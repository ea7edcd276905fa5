"""The lasso, the elastic net and cross-validation, against scikit-learn and closed forms."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.svm import SVC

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
    assert cv["chosen"] == cv["values"][np.argmin(cv["scores"])]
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
        assert cv["scores"][k] == pytest.approx(np.mean((predicted - Y) ** 2), rel=1e-8)
    same = fit(**{penalty: cv["chosen"]}, penalty_units="standard", agents=1)
    assert np.allclose(model.coef, same.coef, 1e-9, 0)
    shuffled = rayopt.fit(FRAME[::-1], "y", **{penalty: "auto"}, folds=4, cluster="inline")
    assert np.allclose(shuffled.result.summary["cv"]["scores"], cv["scores"], 1e-9, 0)
    assert (tmp_path / "m" / "figures" / "cv.png").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lasso": 1, "bounds": (0, 1)}, "bounds"),
        ({"lasso": "auto", "ridge": "auto"}, "one of"),
        ({"lasso": "much"}, "number"),
        ({"lasso": "auto", "folds": 1}, "folds"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(rayopt.InputError, match=message):
        fit(**options)


@pytest.mark.parametrize(("lasso", "ridge"), [(3e3, 0), (3e4, 500), (1e8, 0)])
def test_over_a_graph_the_zeros_are_exact_too(lasso, ridge):
    central = fit(lasso=lasso, ridge=ridge).coef
    model = fit(lasso=lasso, ridge=ridge, graph="ring", agents=6)
    assert (model.status, model.result.method) == ("converged", "consensus")
    assert (central == 0).any()
    assert ((model.coef == 0) == (central == 0)).all()
    assert distance(model.coef, central.to_numpy()) <= model.result.accuracy + 1e-12 <= 1.1e-8


def counts():
    return FRAME.assign(y=np.round(Y / 40))


def classes(count):
    return FRAME.assign(y=np.searchsorted(np.quantile(Y, np.arange(1, count) / count), Y))


def pulls(kind, frame, model):
    """Minus the gradient of the summed loss, by each class and column."""
    if kind == "poisson":
        return ((frame.y - model.predict(frame)).to_numpy() @ X)[None]
    errors = np.eye(len(model.classes))[frame.y] - model.predict_proba(frame)
    return (errors.T @ X)[len(model.classes) == 2 :]


@pytest.mark.parametrize("graph", [None, "ring"])
@pytest.mark.parametrize(
    ("kind", "frame"), [("poisson", counts()), ("logistic", classes(2)), ("logistic", classes(3))]
)
def test_a_glm_with_an_elastic_net_is_optimal(kind, frame, graph):
    options = {"lasso": 12, "ridge": 2, "penalty_units": "standard", "graph": graph}
    model = rayopt.fit(frame, "y", kind=kind, cluster="inline", agents=3, **options)
    assert model.status == "converged"
    u = model.stored.weights * X.std(axis=0)
    pull = (pulls(kind, frame, model) / X.std(axis=0) - 2 * u) / 12
    assert 0 < np.count_nonzero(u) < u.size
    assert np.abs(pull[u == 0]).max() < 1
    assert np.allclose(pull[u != 0], np.sign(u[u != 0]), 1e-6)


@pytest.mark.filterwarnings("ignore:A constant column")
def test_a_lasso_on_more_sparse_columns_than_rows():
    random = np.random.default_rng(0)
    A = sparse.random_array((600, 5000), density=0.01, rng=random, format="csr")
    y = A[:, :40] @ random.normal(size=40) + 0.05 * random.normal(size=600)
    model = rayopt.LinearRegression(lasso=0.15, agents=2, cluster="inline").fit(A, y)
    peer = Lasso(0.15 / 600, **TIGHT).fit(A.toarray(), y)
    assert model.result_.converged
    assert distance(weights(model), weights(peer)) <= 1e-8
    assert ((model.coef_ == 0) == (peer.coef_ == 0)).all()


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_auto_for_a_glm_scores_held_out_rows(penalty):
    frame = classes(2)
    model = rayopt.fit(frame, "y", kind="logistic", cluster="inline", folds=3, **{penalty: "auto"})
    cv = model.result.summary["cv"]
    folds = folds_of(X, frame.y.to_numpy(), 3)
    losses = 0.0
    for k in range(3):
        rest, held = frame[folds != k], frame[folds == k]
        scaled = rest.assign(**dict(zip(frame, (X / X.std(axis=0))[folds != k].T, strict=False)))
        given = {penalty: cv["chosen"] * len(rest) / len(frame)}
        coef = rayopt.fit(scaled, "y", kind="logistic", cluster="inline", **given).coef.to_numpy()
        scores = (X / X.std(axis=0))[folds == k] @ coef[:-1] + coef[-1]
        losses += np.logaddexp(0, np.where(held.y, -scores, scores)).sum()
    assert min(cv["scores"]) == pytest.approx(losses / len(frame), rel=1e-5)
    assert cv["values"][0] > cv["chosen"] > cv["values"][-1]


def test_auto_over_a_graph_draws_newtons_curve():
    central, ring = (fit(ridge="auto", folds=2, **own) for own in ({}, {"graph": "ring"}))
    fine, coarse = (model.result.summary["cv"] for model in (central, ring))
    expected = np.interp(
        np.log(coarse["values"]), np.log(fine["values"][::-1]), fine["scores"][::-1]
    )
    assert (ring.status, coarse["scores"]) == ("converged", pytest.approx(expected, rel=1e-3))


def test_auto_chooses_an_svms_price_in_standardised_units():
    A, y = arrays("cancer")
    model = rayopt.LinearSVC("auto", agents=2, cluster="inline").fit(A, y)
    cv = model.result_.summary["cv"]
    assert (cv["penalty"], cv["measure"]) == ("C", "error rate")
    assert min(cv["scores"]) < 0.03
    peer = SVC(C=cv["chosen"], kernel="linear", tol=1e-9).fit(A / A.std(axis=0), y)
    assert distance(model.coef_[0] * A.std(axis=0), peer.coef_[0]) <= 2e-3
    assert model.result_.x == pytest.approx(weights(model))
    assert model.result_.summary["accuracy"] == model.score(A, y)
