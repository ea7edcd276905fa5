"""Clustered errors with any room for the clusters' sums, against sandwiches in plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from surveys.references import without_negative_eigenvalues

import rayopt
from rayopt.data.formats import columnar
from rayopt.linear import clusters, inference
from rayopt.numerics import design
from tests.support import long

pytestmark = pytest.mark.filterwarnings("ignore:The two-way clustered covariance")


@pytest.fixture(scope="module")
def table():
    """Pairs of clusters have one row, a run of rows, or rows among all the agents."""
    random, count = np.random.default_rng(0), 1500
    a, b = random.integers(40, size=(2, count))
    a[:300], b[:300] = 40 + np.arange(300) // 30, np.arange(300) // 3 % 10
    x, z = random.normal(size=count) + a / 20, 50 + random.normal(size=count)
    score = x - 1 + np.sin(b) + random.logistic(size=count)
    rows = {"x": x, "z": z, "a": a, "b": [f"b{k}" for k in b], "y": score, "yes": 1 * (score > 0)}
    return pd.DataFrame(rows).assign(
        g=random.permutation(count) % 60,
        unit=np.arange(count) % 25,
        three=np.digitize(score, [-1, 1]),
        w=random.uniform(0.5, 2, count),
    )


def sandwich(table, scores, hessian, ways, alike=False):
    groupings = [[ways[0]]] if len(ways) == 1 else [[ways[0]], [ways[1]], ways]
    sums = [pd.DataFrame(scores).groupby([table[k] for k in by]).sum() for by in groupings]
    middle = 0
    for sign, each in zip((1, 1, -1), sums, strict=False):
        count = min(map(len, sums)) if alike else len(each)
        middle += sign * count / (count - 1) * (each.T @ each).to_numpy()
    return np.linalg.solve(hessian, np.linalg.solve(hessian, middle).T)


def expected(table, name, model, ways):
    dummies = pd.get_dummies(table.g, drop_first=True).iloc[:, : 59 * ("dummies" in name)]
    X, w = np.column_stack([table.x, table.z, dummies]).astype(float), table.w.to_numpy()
    count, residual = len(table), table.y - model.predict(table)
    if name.startswith("absorbed"):
        D = pd.get_dummies(table.unit).to_numpy(float)
        X -= D @ (D.T * w @ X / (w @ D)[:, None])
        found = sandwich(table, X * (w * residual).to_numpy()[:, None], X.T * w @ X, ways, True)
        return found * (count - 1) / (count - X.shape[1] - 25)
    X = np.column_stack([X, np.ones(count)])
    slopes, curvature = residual.to_numpy()[:, None], np.ones((count, 1, 1))
    if "logistic" in name:
        p = np.asarray(model.predict_proba(table))[:, 1:]
        slopes = pd.get_dummies(table["three" if p.shape[1] > 1 else "yes"]).to_numpy()[:, 1:] - p
        curvature = p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])
    scores = np.hstack([X * (w * slope)[:, None] for slope in slopes.T])
    hessian = np.block([[X.T * (w * c) @ X for c in row] for row in curvature.transpose(1, 2, 0)])
    return sandwich(table, scores, hessian, ways) * (count - 1) / (count - len(hessian))


MODELS = {
    "numbers": {"formula": "y ~ x + z"},
    "dummies": {"formula": "y ~ x + z + C(g)"},
    "absorbed dummies": {"formula": "y ~ x + z + C(g) | unit"},
    "logistic dummies": {"formula": "yes ~ x + z + C(g)", "kind": "logistic"},
    "three logistic dummies": {"formula": "three ~ x + z + C(g)", "kind": "logistic"},
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("ways", "room"), [(["a", "b"], 1 << 27), (["a", "b"], 40_000), long(["b"], 100)]
)
def test_the_covariance_is_the_same_in_any_room(table, name, ways, room, monkeypatch):
    monkeypatch.setattr(clusters, "_ROOM", room)
    monkeypatch.setattr(clusters, "_ROOM_FOR_PAIRS", room // 8)
    monkeypatch.setattr(clusters, "_MOST_PASSES", 2)
    monkeypatch.setattr(clusters, "_WORTH_SPARSE", 0.2)
    monkeypatch.setattr(columnar, "_MOST_ROWS", 400)
    monkeypatch.setattr(design, "_PIECE_ENTRIES", 1000 if "logistic" in name else 1 << 21)
    options = {"errors": f"cluster:{','.join(ways)}", "weight": "w", "cluster": "inline"}
    model = rayopt.fit(table, **MODELS[name], **options, agents=2)
    truth = without_negative_eigenvalues(expected(table, name, model, ways))
    errors = np.asarray(model.standard_errors).T.ravel()
    assert np.allclose(errors[~np.isnan(errors)], np.sqrt(truth.diagonal()), 1e-7, 0)
    assert model.result.summary["metrics"]["clusters"] == table[ways].nunique().tolist()


@pytest.mark.long
def test_many_pairs_on_real_actors():
    random, count = np.random.default_rng(0), 200_000
    x, noise = random.normal(size=(2, count))
    a, b = random.integers(600, size=(2, count))
    table = pd.DataFrame({"x": x, "a": a, "b": b, "y": x + noise})
    model = rayopt.fit(table, formula="y ~ x", errors="cluster:a,b", agents=3, actors=2)
    X = np.column_stack([x, np.ones(count)])
    truth = sandwich(table, X * (table.y - X @ model.coef).to_numpy()[:, None], X.T @ X, ["a", "b"])
    assert np.allclose(model.covariance, truth * (count - 1) / (count - 2), 1e-9, 0)


def test_a_repair_is_announced_and_tested_by(table):
    options = {"errors": "cluster:a,b", "cluster": "inline"}
    with pytest.warns(rayopt.RayoptWarning, match="not positive semi-definite"):
        model = rayopt.fit(table, formula="y ~ x + z + C(g)", **options)
    assert model.result.summary["covariance_repaired"]
    values = np.linalg.eigvalsh(model.covariance)
    assert values[0] > -1e-13 * values[-1]
    assert "f" not in model.result.summary["metrics"]  # the covariance is singular
    sound = rayopt.fit(table, formula="y ~ x + z", **options)
    assert "covariance_repaired" not in sound.result.summary


def test_a_repair_keeps_the_digits_of_small_variances():
    """Where the units lie far apart, the eigenvalues are the pivots of an elimination."""
    random = np.random.default_rng(0)
    L = np.tril(random.normal(size=(6, 6)), -1) + np.eye(6)
    L *= 1e-4 ** np.arange(6)[:, None]
    L, pivots = L[random.permutation(6)], np.array([1, 2, -1, 3, -2, 1.0])
    lacking = inference._negative_part(L * pivots @ L.T, np.ones(6, bool))
    added = np.square(lacking).sum(axis=0) - L**2 @ (-pivots).clip(min=0)
    assert (np.abs(added) < 1e-6 * (L**2 @ np.abs(pivots))).all()
