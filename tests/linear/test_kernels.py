"""Kernel models, against scikit-learn's exact ones and against features made without rayopt."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import rayopt
from rayopt.errors import InputError
from rayopt.numerics import blas
from rayopt.numerics.design import DenseDesign, SparseDesign
from rayopt.numerics.kernel import Frame, Kernel


def frame_of(X, y):
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def fit(X, y, kind="svm", **options):
    return rayopt.fit(frame_of(X, y), "y", kind=kind, cluster="inline", **options)


def landmarks_of(model):
    kernel = model.stored.kernel
    return kernel.landmarks * kernel.frame.scale + kernel.frame.centre


def nystroem(kernel, X, landmarks):
    return kernel(X, landmarks) @ linalg.fractional_matrix_power(kernel(landmarks, landmarks), -0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_triangular_routines_agree_with_numpy(dtype):
    rows = np.random.default_rng(0).normal(size=(9, 5)).astype(dtype)
    close = {"rtol": 0, "atol": 200 * np.finfo(dtype).eps}
    matrix, gram = np.eye(5, dtype=dtype), np.eye(5) + 0.5 * rows.T.astype(float) @ rows
    blas.add_gram(matrix, rows, 0.5)
    np.testing.assert_allclose(matrix, np.tril(gram), **close)
    assert blas.cholesky(matrix)
    solution = blas.cholesky_solve(matrix, np.arange(5.0))
    np.testing.assert_allclose(solution, np.linalg.solve(gram, np.arange(5.0)), **close)
    blas.invert_triangle(matrix)
    expected = np.linalg.solve(np.linalg.cholesky(gram), rows.T).T
    blas.times_triangle(rows, matrix)
    np.testing.assert_allclose(rows, expected, **close)
    assert not blas.cholesky(-np.eye(3, dtype=dtype))


@pytest.mark.parametrize("name", ["rbf", "poly"])
@pytest.mark.parametrize("design", [DenseDesign, lambda X: SparseDesign(sparse.csr_array(X))])
def test_a_kernels_values_are_scikit_learns_on_dense_and_wide_sparse_rows(name, design):
    random = np.random.default_rng(1)
    X = random.normal(size=(30, 1100)) * (random.random((30, 1100)) < 0.05)
    frame = Frame(random.normal(size=1100), random.uniform(1, 2, 1100))
    landmarks, Z = random.normal(size=(4, 1100)), (X - frame.centre) / frame.scale
    expected = polynomial_kernel(Z, landmarks, 3, 1e-3, 0.5)
    expected = rbf_kernel(Z, landmarks, 1e-3) if name == "rbf" else expected
    kernel = Kernel(name, 1e-3, 3, 0.5, frame, landmarks)
    np.testing.assert_allclose(kernel.scores(design(X), np.eye(4)), expected, rtol=1e-11)


@pytest.mark.parametrize("loss", ["hinge", "squared-hinge"])
def test_the_gap_certifies_the_svm_on_the_landmarks(loss):
    X, y = datasets.make_moons(200, noise=0.25, random_state=0)
    options = {
        "kernel": "rbf",
        "gamma": 2.0,
        "landmarks": 15,
        "scale": False,
        "C": 3,
        "loss": loss,
        "agents": 3,
    }
    model = fit(X, y, **options, tol=1e-6)
    features = nystroem(lambda A, B: rbf_kernel(A, B, 2.0), X, landmarks_of(model))
    w, b = cp.Variable(15), cp.Variable()
    slacks = cp.pos(1 - cp.multiply(2 * y - 1, features @ w + b))
    losses = cp.sum(slacks) if loss == "hinge" else cp.sum_squares(slacks)
    optimum = cp.Problem(cp.Minimize(cp.sum_squares(w) / 2 + 3 * losses)).solve("CLARABEL")
    assert model.status == "converged"
    assert -1e-7 <= model.result.value / optimum - 1 <= 1e-6


def test_with_every_row_for_a_landmark_the_svm_is_the_exact_one():
    X, y = datasets.make_circles(80, noise=0.2, factor=0.4, random_state=0)
    model = fit(X, y, kernel="rbf", landmarks=X, scale=False, C=5, tol=1e-9)
    exact = SVC(C=5, tol=1e-9).fit(X, y)
    assert model.stored.kernel.gamma == pytest.approx(exact._gamma)
    scores = model.stored.scores(DenseDesign(X))[:, 0]
    np.testing.assert_allclose(scores, exact.decision_function(X), atol=1e-3)


def graded(count=90):
    """Four classes on a scale, in order, so that each of three agents lacks some."""
    random = np.random.default_rng(0)
    X = random.normal(size=(count, 2)).round(1)
    y = np.digitize(X[:, 0] + X[:, 1] ** 2 + random.normal(0, 0.4, count), [0, 1, 2])
    return X[np.argsort(y, kind="stable")], np.sort(y)


@pytest.mark.parametrize("agents", [1, 3])
def test_many_classes_vote_in_pairs_as_the_exact_svms_do(agents):
    (X, y), weights = graded(), {0: 1, 1: 2, 2: 3, 3: 0.5}
    options = {"C": 5, "gamma": 2.0, "tol": 1e-10, "class_weight": weights}
    ours = rayopt.SVC(landmarks=X, agents=agents, cluster="inline", **options).fit(X, y)
    exact = SVC(break_ties=True, **options).fit(X, y)
    np.testing.assert_allclose(ours.decision_function(X), exact.decision_function(X), atol=1e-3)
    np.testing.assert_allclose(ours.intercept_, -exact.intercept_, atol=1e-3)
    assert np.array_equal(ours.predict(X), exact.predict(X))


def test_pairs_over_a_graph_reach_the_same_objective():
    options = {"kernel": "rbf", "landmarks": 6, "agents": 3, "tol": 1e-3}
    central, ring = fit(*graded(), **options), fit(*graded(), **options, graph="ring")
    assert ring.status == "converged"
    assert ring.result.value == pytest.approx(central.result.value, rel=1e-3)


def test_a_saved_model_of_pairs_names_them_and_gives_each_classs_probability(cli, tmp_path):
    X, y = graded(150)
    frame_of(X, np.array(list("abcd"))[y]).to_csv("t.csv", index=False)
    words = "svm t.csv --target y --kernel rbf -C auto --folds 2 --probability --cluster inline"
    fitted = cli(*words.split(), "--json", "--out", "m").json
    model = rayopt.load_model("m")
    assert list(model.coef) == ["b vs a", "c vs a", "d vs a", "c vs b", "d vs b", "d vs c"]
    assert list(fitted["intercept"]) == list(model.coef)
    assert np.mean(model.predict("t.csv") == pd.read_csv("t.csv").y) == fitted["accuracy"] > 0.7
    probabilities = model.predict_proba("t.csv")
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert np.mean(probabilities.argmax(axis=1) == y) > 0.7


def test_a_small_table_gets_nearly_a_landmark_for_every_three_rows_and_a_note():
    X, y = datasets.load_digits(return_X_y=True)
    model = fit(X[:150], y[:150] % 2, kernel="rbf", agents=1)
    assert 45 <= len(model.landmarks) <= 50
    assert any("The rows allow only" in note for note in model.result.notes)


def test_the_default_landmarks_serve_a_weak_penalty_too():
    random = np.random.default_rng(0)
    X = random.uniform(-5, 5, (900, 1))
    y = np.sin(3 * X[:, 0]) + random.normal(0, 0.1, 900)
    model = fit(X, y, "lstsq", kernel="rbf", ridge=1e-5, intercept=False)
    Z = StandardScaler().fit_transform(X)
    exact = KernelRidge(alpha=1e-5, kernel="rbf", gamma=1).fit(Z, y)
    assert model.result.summary["r2"] == pytest.approx(exact.score(Z, y), abs=0.01)


def test_a_polynomial_of_few_columns_is_spanned_whole_and_is_kernel_ridge():
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X = X[:, [0, 2, 3]]
    model = fit(X, y, "lstsq", kernel="poly", degree=2, ridge=2.0, intercept=False)
    Z = StandardScaler().fit_transform(X)
    exact = KernelRidge(alpha=2.0, kernel="poly", degree=2, gamma=1 / 3, coef0=1).fit(Z, y)
    assert model.result.summary["kernel"]["landmarks"] == 10
    np.testing.assert_allclose(model.predict(frame_of(X, y)), exact.predict(Z), rtol=1e-7)


@pytest.mark.parametrize("kind", ["lstsq", "logistic", "poisson"])
def test_least_squares_and_glms_take_a_kernel_and_a_ridge_of_one(kind):
    X, y = datasets.load_diabetes(return_X_y=True)
    y = {"lstsq": y, "logistic": np.digitize(y, [100, 200]), "poisson": y // 50}[kind]
    model = fit(X, y, kind, kernel="rbf", landmarks=20, agents=2)
    scaler = StandardScaler().fit(X)
    points = scaler.transform(X), scaler.transform(landmarks_of(model))
    features = nystroem(lambda A, B: rbf_kernel(A, B, 0.1), *points)
    reference = {
        "lstsq": Ridge(1.0),
        "logistic": LogisticRegression(solver="newton-cholesky", tol=1e-12),
        "poisson": PoissonRegressor(alpha=1 / len(y), solver="newton-cholesky", tol=1e-12),
    }[kind].fit(features, y)
    predict = "predict_proba" if kind == "logistic" else "predict"
    found = getattr(model, predict)(frame_of(X, y))
    np.testing.assert_allclose(found, getattr(reference, predict)(features), rtol=1e-6)


def test_with_no_option_it_is_within_a_point_of_the_exact_svm_on_digits():
    X, y = datasets.load_digits(return_X_y=True)
    model = fit(X[::2], y[::2], kernel="rbf", C=10)
    Z = StandardScaler().fit(X[::2]).transform(X)
    exact = SVC(C=10).fit(Z[::2], y[::2]).score(Z[1::2], y[1::2])
    assert np.mean(np.asarray(model.predict(frame_of(X, y)[1::2])) == y[1::2]) > exact - 0.01


@pytest.mark.parametrize("agents", [1, 7])
def test_no_landmark_is_a_row_even_where_rows_repeat_or_lie_alone(agents):
    random = np.random.default_rng(0)
    X = np.vstack([random.integers(0, 3, (300, 2)), [[40, 40], [-30, 9]]]).astype(float)
    y = np.append(X[:300].sum(axis=1) == 2, [True, False])
    model = fit(X, y, kernel="rbf", gamma=30.0, C=100, agents=agents)
    assert cdist(landmarks_of(model), X).min() > 1e-3
    assert model.result.summary["accuracy"] > 0.99


def test_auto_chooses_c_and_the_saved_model_predicts_alike(tmp_path):
    X, y = datasets.make_circles(200, noise=0.1, factor=0.5, random_state=0)
    model = fit(X, y, kernel="rbf", landmarks=12, C="auto", folds=3, out=tmp_path)
    assert model.result.summary["accuracy"] > 0.97
    assert model.result.summary["cv"]["penalty"] == "C"
    saved = rayopt.load_model(tmp_path)
    scores = [each.stored.scores(DenseDesign(X)) for each in (model, saved)]
    np.testing.assert_array_equal(*scores)
    assert json.loads((tmp_path / "model.json").read_text())["kernel"]["columns"] == ["x0", "x1"]


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("svm", {"kernel": "sigmoid"}, "rbf, poly or linear"),
        ("svm", {"gamma": 1.0}, "--gamma needs --kernel"),
        ("svm", {"kernel": "rbf", "degree": 2}, "--degree needs --kernel poly"),
        ("svm", {"kernel": "rbf", "gamma": -1.0}, "gamma"),
        ("svm", {"kernel": "rbf", "landmarks": 0}, "landmarks"),
        ("svm", {"kernel": "rbf", "landmarks": np.ones((3, 5))}, "a row of 2 numbers"),
        ("svm", {"kernel": "poly", "degree": 400, "gamma": 50.0}, "overflow"),
        ("lstsq", {"kernel": "rbf", "lasso": 1.0}, "cannot have a lasso"),
        ("logistic", {"kernel": "rbf", "errors": "robust"}, "cannot have standard errors"),
    ],
)
def test_what_a_kernel_cannot_take_is_refused(kind, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(*datasets.make_moons(40, random_state=0), kind, **options)
