"""A kernel model has no coefficient for a column, so its summary and its page tell of landmarks."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics.pairwise import rbf_kernel

import rayopt
from rayopt.report import page
from rayopt.report.model_figures import model_panels


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 200))
    return pd.DataFrame({"a": 10 * a + 50, "b": b, "y": (a * b > 0).astype(int)})


@pytest.mark.parametrize("kind", ["svm", "logistic", "lstsq"])
def test_the_summary_and_the_page_say_what_was_certified(table, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "save_panels", lambda panels, _: [b""] * len(panels))
    model = rayopt.fit(
        table, "y", kind=kind, kernel="rbf", landmarks=9, cluster="inline", out=tmp_path
    )
    summary = rayopt.load_model(tmp_path).summary()
    assert dict(summary.problem)["Columns"] == "2"
    assert dict(summary.problem)["Kernel"] == "rbf, gamma 0.5, on standardised columns"
    for text in (repr(summary), summary._repr_html_(), (tmp_path / "report.html").read_text()):
        assert "a sum over 9 landmarks" in text and "landmark 1" not in text
        assert "certifies the problem on those landmarks" in " ".join(text.split())
    assert "coefficients" not in [panel.name for panel in model_panels(model.result)]
    assert repr(model) == f"<Model: rbf {kind} on 2 columns, converged>"


def test_the_landmarks_and_their_coefficients_give_the_scores(table):
    model = rayopt.fit(table, "y", kind="svm", kernel="rbf", landmarks=9, cluster="inline")
    X = table[["a", "b"]]
    values = rbf_kernel(X / X.std(ddof=0), model.landmarks / X.std(ddof=0), gamma=0.5)
    scores = values @ model.coef[model.landmarks.index] + model.coef["(intercept)"]
    assert model.decision_function(table) == pytest.approx(scores, abs=1e-5)
