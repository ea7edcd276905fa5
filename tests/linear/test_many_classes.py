"""SVMs whose classes train side by side, wide multinomials, and the progress that they show."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import LogisticRegression

import rayopt
from rayopt.cli.progress import ProgressText
from rayopt.linear.svm.band import Precision
from rayopt.linear.svm.multipliers import SvmMultipliers
from rayopt.runtime.hooks import Progress, hooked
from rayopt.runtime.rounds.events import Aim, HistoryRow
from tests.support import long, svm_objective, svm_optimum

pytestmark = pytest.mark.filterwarnings("ignore:The model predicts")  # with a tiny C


def fit(X, y, sample_weight=None, **options):
    return rayopt.LinearSVC(**{"agents": 3, "cluster": "inline"} | options).fit(X, y, sample_weight)


def assert_optimal(model, X, y, C=1.0, squared=False, intercept=True, tol=1e-6):
    assert model.result_.converged, model.result_.message
    values = []
    for label, w, b in zip(
        model.classes_[-len(model.coef_) :], model.coef_, model.intercept_, strict=True
    ):
        signs = np.where(y == label, 1, -1)
        values.append(svm_objective(X, signs, np.append(w, b), C, squared))
        excess = values[-1] / svm_optimum(X, signs, C, squared, intercept) - 1
        assert excess - 1e-9 <= model.gap_ <= tol
    assert model.result_.value == pytest.approx(sum(values), rel=1e-8)


def any_price_and_scales(seed, C, noise, spread, offset, discrete, squared, intercept, is_sparse):
    random = np.random.default_rng(seed)
    X = random.normal(size=(60, 4))
    X = np.column_stack([X.round(), X[:, 0].round(), np.ones(60)]) if discrete else X
    y = np.argmax(X[:, :3] + noise * random.normal(size=(60, 3)), axis=1)
    X = (X + offset * intercept) * np.logspace(-spread, spread, X.shape[1])
    w, order = random.integers(1, 4, 60), np.argsort(y)
    rows = sparse.csr_array(X[order]) if is_sparse else X[order]
    loss = "squared_hinge" if squared else "hinge"
    model = fit(rows, y[order], w[order], C=C, loss=loss, fit_intercept=intercept)
    assert_optimal(model, X, y, C * w, squared, intercept)


HARD_CASES = {
    "seed": st.integers(0, 10**6),
    "C": st.sampled_from([1e-4, 1e-2, 1, 1e2, 1e4]),
    "noise": st.sampled_from([0, 1]),
    "spread": st.sampled_from([0, 3]),
    "offset": st.sampled_from([0, 100]),
    **dict.fromkeys(["discrete", "squared", "intercept", "is_sparse"], st.booleans()),
}


@pytest.mark.parametrize("examples", [15, long(300)])
def test_separable_or_repeated_rows_any_price_and_any_scales(examples):
    settings(max_examples=examples)(given(**HARD_CASES)(any_price_and_scales))()


@pytest.fixture
def precisions(monkeypatch):
    """The precision in which each class's directions ended."""
    seen, finish = [], SvmMultipliers.finish_all

    def watched(solver, status):
        seen.extend(solver.state.precision)
        return finish(solver, status)

    monkeypatch.setattr(SvmMultipliers, "finish_all", watched)
    return seen


def pixel_products(rows):
    """Digits with the products of neighbouring pixels: 190 columns, many constant or alike."""
    X, y = load_digits(return_X_y=True)
    X = X[:rows] / 16
    return np.hstack([X, X[:, 1:] * X[:, :-1], X[:, 1:] * X[:, :-1] ** 2]), y[:rows] % 3


@pytest.mark.parametrize("squared", [False, True])
def test_directions_in_singles_reach_a_gap_below_their_rounding(squared, precisions):
    X, y = pixel_products(150)
    model = fit(X.astype(np.float32), y, loss="squared_hinge" if squared else "hinge", tol=1e-9)
    assert_optimal(model, X, y, squared=squared, tol=1e-9)
    assert set(precisions) == {Precision.SINGLES}


def test_doubles_take_over_where_singles_fail(precisions):
    X, y = pixel_products(100)
    assert_optimal(fit(1e3 * X, y == 0), 1e3 * X, y == 0)
    assert min(precisions) > Precision.SINGLES


def test_ten_classes_take_the_rounds_of_the_slowest_and_not_their_sum():
    X, y = load_digits(n_class=10, return_X_y=True)
    X, y = X[:400] / 16, y[:400]
    alone = [fit(X, y == k).n_iter_ for k in range(10)]
    model = fit(X, y)
    assert model.n_iter_ < sum(alone) / 3
    ends = model.result_.history.groupby("model").last()
    assert list(ends.index) == list(range(10))
    assert ends.objective.sum() == pytest.approx(model.result_.value)


def test_classes_that_have_no_room_abreast_take_turns(monkeypatch):
    monkeypatch.setattr("rayopt.linear.svm.training._ABREAST_BYTES", 50_000)  # two at a time
    X, y = load_wine(return_X_y=True)
    model = fit(X, y)
    assert_optimal(model, X, y)
    assert set(model.result_.history.model) == {0, 1, 2}


@pytest.mark.parametrize("kind", ["dense", "sparse", "kernel"])
def test_conjugate_gradients_serve_several_classes(kind, monkeypatch):
    monkeypatch.setattr("rayopt.linear.svm.band.DENSE_LIMIT", 20)
    monkeypatch.setattr("rayopt.linear.svm.band.LEADING", 10)
    X, y = pixel_products(120)
    if kind != "kernel":
        model = fit(sparse.csr_array(X) if kind == "sparse" else X, y, tol=1e-5)
        return assert_optimal(model, X, y, tol=1e-5)
    model = rayopt.SVC(landmarks=X, gamma=0.1, tol=1e-5, cluster="inline").fit(X, y)
    distances = np.square(X[:, None] - X).sum(axis=2)
    features = np.linalg.cholesky(np.exp(-0.1 * distances))
    optimum = sum(
        svm_optimum(features[y != k], np.where(y[y != k] == (k + 1) % 3, 1, -1)) for k in range(3)
    )
    assert -1e-9 <= model.result_.value / optimum - 1 <= 1e-5


def test_a_run_out_of_rounds_has_a_true_gap_and_resumes_to_the_same_bits(tmp_path):
    X, y = load_wine(return_X_y=True)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)
    options = {"kind": "svm", "agents": 2, "cluster": "inline"}
    whole = rayopt.fit(table, "y", **options)
    with hooked(snapshot_every=1), pytest.warns(rayopt.ConvergenceWarning):
        cut = rayopt.fit(table, "y", max_rounds=40, out=tmp_path, **options)
    assert cut.result.rounds <= 40
    assert cut.result.accuracy >= cut.result.value / whole.result.value - 1 > 1e-6
    resumed = rayopt.fit(table, "y", out=tmp_path, resume=True, **options)
    pd.testing.assert_frame_equal(resumed.coef, whole.coef, check_exact=True)


@pytest.mark.filterwarnings("ignore:A constant column")
@pytest.mark.parametrize(
    "where", [{"graph": "path", "method": "tree-newton"}, long({"cluster": None, "actors": 2})]
)
@pytest.mark.parametrize(
    "model",
    [rayopt.LinearSVC(), rayopt.SVC(landmarks=20), rayopt.LogisticRegression(1.0)],
    ids=["linear", "kernel", "multinomial"],
)
def test_trees_and_actors_give_the_same_model(model, where):
    X, y = pixel_products(100)
    X = np.hstack([X, X[:, :20] ** 3])
    first = model.set_params(
        agents=3, cluster="inline", graph=None, method="auto", actors=None
    ).fit(X, y)
    scores = first.decision_function(X)
    np.testing.assert_allclose(
        model.set_params(**where).fit(X, y).decision_function(X), scores, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:A constant column")
@pytest.mark.parametrize(
    ("ridge", "intercept", "offset"), [(1.0, True, 0), (1.0, False, 0), (1e-2, True, 1e3)]
)
def test_a_wide_multinomial_is_within_its_bound_of_scikit_learns(ridge, intercept, offset):
    X, y = load_digits(return_X_y=True)
    X, y = X[:300] / 16, y[:300]
    exact = LogisticRegression(
        C=1 / ridge, fit_intercept=intercept, solver="newton-cholesky", tol=1e-14
    )
    exact.fit(X, y)
    model = rayopt.LogisticRegression(ridge, intercept, agents=2, cluster="inline").fit(
        X + offset, y
    )
    assert "block of the Hessian for each class" in model.result_.shared
    error = np.linalg.norm(model.coef_ - exact.coef_) / np.linalg.norm(exact.coef_)
    assert error <= 1e-8
    assert model.result_.converged
    assert model.n_iter_ < 400


def test_progress_names_the_classes_done_the_gap_and_the_time_left():
    def row(model, gap):
        return HistoryRow(0, 0, 0, 1.0, 0.0, gap, None, 0, 0, None, model)

    words, aim = ProgressText(), Aim(2, 1e-6, error="gap", plural="classes")
    history = [row(0, 1.0), row(1, 1.0)]
    assert words.of(Progress("solving", 3, history[-1], None, history, aim), 0.0).endswith(
        "1.0e+00"
    )
    history += [row(0, 1e-7), row(1, 1e-3)]
    text = words.of(Progress("solving", 9, history[-1], None, history, aim), 30.0)
    assert text == "Round 9   1 of 2 classes done   gap 1.0e-03   about 10 s left"


def test_a_fit_tells_its_display_what_it_does(monkeypatch):
    from dataclasses import replace

    from rayopt.linear.fit import describe, run_fit

    monkeypatch.setattr("rayopt.runtime.driver._DISPLAY_INTERVAL", 0.0)
    monkeypatch.setattr("rayopt.runtime.worker._LONE_INTERVAL", 0.0)
    table = load_wine(as_frame=True).frame
    job = describe(table, "svm", {"target": "target", "kernel": "rbf", "cluster": "inline"})
    words, clock, lines = ProgressText(), count(), []
    cluster = replace(job.cluster, progress=lambda now: lines.append(words.of(now, next(clock))))
    run_fit(replace(job, cluster=cluster))
    for expected in ("kernel's features", "0 of 3 pairs of classes done   gap", " left", "3 of 3"):
        assert any(expected in line for line in lines), expected
