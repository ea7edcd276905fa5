import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris, make_circles
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

import rayopt
from rayopt.runtime import session
from tests.support import distance, lstsq, table, weights


@pytest.mark.long
@pytest.mark.filterwarnings(
    "ignore::rayopt.errors.RayoptWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("kind", ["LinearRegression", "LinearSVC"])
def test_scikit_learns_checks_on_real_actors(kind):
    results = check_estimator(getattr(rayopt, kind)(actors=2))
    assert sum(result["status"] == "passed" for result in results) > 50


def test_a_search_over_a_pipeline_reuses_its_actors():
    X, y = table("cancer")
    rayopt.LinearSVC(agents=2).fit(X, y)
    before = set(session.connect(None).idle)
    pipeline = make_pipeline(StandardScaler(), rayopt.LinearSVC(agents=2))
    search = GridSearchCV(pipeline, {"linearsvc__C": [0.01, 1]}, cv=3).fit(X, y)
    assert search.best_score_ > 0.96
    assert set(session.connect(None).idle) == before


def test_shared_data_is_fitted_many_times():
    X, y = table("diabetes")
    shared = rayopt.share(X, y, agents=3)
    for graph in (None, "ring"):
        model = rayopt.LinearRegression(graph=graph).fit(shared)
        assert distance(weights(model), lstsq(X, y)) <= 1e-8
        assert (list(model.feature_names_in_), model.result_.actors) == (list(X), 3)
    labels = np.where(y > 140, "high", "low")
    model = rayopt.LinearSVC().fit(rayopt.share(X, labels, agents=2))
    assert model.score(X, labels) > 0.74


def test_a_continuous_target_or_one_class_is_refused():
    X, y = table("diabetes")
    with pytest.raises(ValueError, match="continuous"):
        rayopt.LinearSVC(cluster="inline").fit(X, y + 0.5)
    with pytest.raises(ValueError, match="only one class"):
        rayopt.LinearSVC(cluster="inline").fit(X, 0 * y)


@pytest.mark.parametrize(
    ("kind", "penalty", "attribute"),
    [
        ("LinearRegression", "ridge", "alpha_"),
        ("LinearRegression", "lasso", "alpha_"),
        ("PoissonRegressor", "ridge", "alpha_"),
        ("LogisticRegression", "ridge", "alpha_"),
        ("LinearSVC", "C", "C_"),
    ],
)
def test_the_chosen_penalty_gives_the_same_model_on_scaled_columns(kind, penalty, attribute):
    random = np.random.default_rng(0)
    X = random.normal(size=(80, 3)) * [1, 5, 0.2]
    y = (X[:, 0] + random.normal(size=80) > 0).astype(int)
    model = getattr(rayopt, kind)(cluster="inline", agents=2, **{penalty: "auto"}).fit(X, y)
    coef = model.coef_ * X.std(axis=0)
    model.set_params(**{penalty: getattr(model, attribute)}).fit(X / X.std(axis=0), y)
    assert model.coef_ == pytest.approx(coef, rel=1e-4, abs=1e-8)
    assert not hasattr(model, attribute)


def test_one_weight_is_counted_in_the_singular():
    with pytest.raises(ValueError, match="has 1 entry for 3 rows"):
        rayopt.LinearRegression(cluster="inline").fit(np.eye(3), [1, 2, 3], sample_weight=[1])


@pytest.mark.long
def test_a_kernel_svm_passes_the_checks_that_scikit_learns_own_does():
    reason = "repeated rows give other landmarks than weighted ones"
    excused = {f"check_sample_weight_equivalence_on_{k}_data": reason for k in ("dense", "sparse")}
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(rayopt.SVC(cluster="inline"), expected_failed_checks=excused)
    assert sum(result["status"] == "passed" for result in results) > 55


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gamma": "auto", "C": 5.0, "class_weight": "balanced"},
        {"kernel": "poly"},
        {"kernel": "poly", "degree": 2, "coef0": 1.5, "gamma": 0.2},
        {"kernel": "linear", "gamma": 7.0},
    ],
    ids=str,
)
def test_with_its_rows_as_landmarks_a_kernel_svm_is_scikit_learns(options):
    X, y = load_iris(return_X_y=True)
    X, y = X[50:130] * [1, 0.5, 1, 2] - 3, y[50:130]
    ours = rayopt.SVC(landmarks=X, tol=1e-10, cluster="inline", **options).fit(X, y)
    peer = SVC(tol=1e-9, **options).fit(X, y)
    assert ours.decision_function(X + 0.1) == pytest.approx(
        peer.decision_function(X + 0.1), abs=2e-3
    )
    assert hasattr(ours, "coef_") == hasattr(peer, "coef_")


def test_a_kernel_svm_is_searched_pickled_and_read():
    X, y = make_circles(240, noise=0.1, factor=0.4, random_state=0)
    estimator = rayopt.SVC(landmarks=12, probability=True, loss="squared_hinge", cluster="inline")
    with warnings.catch_warnings(action="ignore"):  # a line cannot tell the circles apart
        search = GridSearchCV(
            estimator, {"kernel": ["linear", "rbf"]}, scoring="neg_log_loss", cv=2
        ).fit(X, y)
    best = pickle.loads(pickle.dumps(search.best_estimator_))
    assert (best.kernel, search.best_score_ > -0.15) == ("rbf", True)
    assert np.array_equal(best.predict_proba(X), search.predict_proba(X))
    values = rbf_kernel(X, best.landmarks_, gamma=1 / (2 * X.var()))
    by_hand = values @ best.dual_coef_[0] + best.intercept_
    assert best.decision_function(X) == pytest.approx(by_hand)
    other = clone(best).set_params(random_state=1).fit(X, y)
    assert not np.array_equal(other.landmarks_, best.landmarks_)


def test_a_kernel_svm_takes_a_frame_with_categories():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"x": random.normal(size=200), "side": random.choice(["l", "r"], 200)})
    y = (X.x > 0) ^ (X.side == "l")
    model = rayopt.SVC(C=10, cluster="inline").fit(X, y)
    assert (model.score(X, y) > 0.95, len(model.columns_)) == (True, model.landmarks_.shape[1])


@pytest.mark.parametrize("dtype", [np.uint8, np.float32, bool])
@pytest.mark.parametrize("kind", ["LinearRegression", "LogisticRegression"])
def test_a_narrow_type_gives_the_model_of_doubles(kind, dtype):
    random = np.random.default_rng(0)
    X, y = (random.integers(0, 2, (60, 3)) * [1, 100, 255]).astype(dtype), np.arange(60) % 2
    narrow, wide = (getattr(rayopt, kind)(cluster="inline").fit(A, y) for A in (X, X.astype(float)))
    assert weights(narrow) == pytest.approx(weights(wide), rel=1e-9)
    assert narrow.predict(X) == pytest.approx(wide.predict(X.astype(float)), rel=1e-9)
