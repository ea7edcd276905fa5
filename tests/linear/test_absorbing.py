"""Absorbed effects, against a regression with a column for every level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import rayopt
from rayopt.linear.least_squares import groups


def fit(data, formula="y ~ x + z | worker + firm", **options):
    return rayopt.fit(data, formula=formula, **{"cluster": "inline", "agents": 3} | options)


def panel(seed=0, rows=900, workers=260, firms=25):
    """Some workers are seen once, and the rows' order spreads every level over the agents."""
    random = np.random.default_rng(seed)
    worker = random.integers(workers, size=rows)
    firm = np.where(random.random(rows) < 0.3, random.integers(firms, size=rows), worker % firms)
    table = pd.DataFrame({"worker": worker, "firm": [f"f {k}é" for k in firm]})
    table["year"] = np.sort(random.integers(2001, 2007, rows))
    table["region"] = firm % 7
    table["w"] = random.uniform(0.5, 2, rows)
    table["x"] = random.normal(size=rows) + worker / 100
    table["z"] = 1e6 + 30 * random.normal(size=rows) + firm
    noise = random.normal(size=rows) * (1 + table.region / 4)
    return table.assign(y=2 * table.x - table.z / 50 + np.sin(worker) + firm / 5 + noise)


def without_singletons(table, absorbed):
    while True:
        alone = sum(table.groupby(name)[name].transform("size") == 1 for name in absorbed) > 0
        if not alone.any():
            return table
        table = table[~alone]


def within(table, columns, absorbed, weights=None):
    """The weighted columns, less their projections on the levels."""
    root = np.sqrt(table[[weights]].to_numpy() if weights else 1.0)
    D = pd.get_dummies(table[absorbed].astype(str)).to_numpy(float) * root
    values = (table[columns] - table[columns].mean()).to_numpy(float) * root
    return values - D @ np.linalg.lstsq(D, values, rcond=1e-10)[0]


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("absorbed", [["firm"], ["worker", "firm"], ["year", "worker", "firm"]])
def test_slopes_errors_and_degrees_of_freedom(absorbed, weight, monkeypatch):
    monkeypatch.setattr(groups, "_WAITING_ENTRIES", 1)
    whole = panel()
    table = without_singletons(whole, absorbed)
    left = within(table, ["x", "z", "y"], absorbed, weight)
    peer = sm.OLS(left[:, 2], left[:, :2])
    count, levels = len(table), table[absorbed].nunique()
    parameters = 2 + 1 + (levels - 1).sum()
    formula = f"y ~ x + z | {' + '.join(absorbed)}"

    def check(errors, covariance):
        model = fit(whole, formula, weight=weight, errors=errors)
        assert np.allclose(model.coef[:2], peer.fit().params, 1e-10, 0)
        assert np.allclose(model.standard_errors[:2], np.sqrt(np.diag(covariance)), 1e-8, 0)
        return model.result.summary

    summary = check("classical", peer.fit().cov_params() * (count - 2) / (count - parameters))
    assert (summary["rows"], summary["singletons"]) == (count, len(whole) - count)
    assert (summary["df_residual"], summary["absorbed"]) == (count - parameters, levels.to_dict())
    weights = table[weight] if weight else np.ones(count)
    total = weights @ (table.y - np.average(table.y, weights=weights)) ** 2
    assert summary["r2"] == pytest.approx(1 - peer.fit().ssr / total)
    assert summary["metrics"]["within_r2"] == pytest.approx(peer.fit().rsquared)
    assert summary["metrics"]["f"] > 0
    check("robust", peer.fit(cov_type="HC0").cov_params() * count / (count - parameters))

    def clustered(*names):
        keys = table.groupby(list(names)).ngroup()
        settings = {"groups": keys, "use_correction": False}
        return peer.fit(cov_type="cluster", cov_kwds=settings).cov_params()

    # The firms lie within the regions, so they are not counted.
    factor = (count - 1) / (count - parameters + levels["firm"] - 1)
    check("cluster:region", clustered("region") * factor * 7 / 6)
    factor = (count - 1) / (count - parameters + levels["firm"] + levels.get("year", 1) - 2)
    both = clustered("region") + clustered("year") - clustered("region", "year")
    check("cluster:region,year", both * factor * 6 / 5)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(20, 60), st.integers(1, 4))
def test_singletons_go_in_turn_and_any_pattern_is_fitted(seed, levels, agents):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.integers(levels, size=(260, 3)) * [2, 1, 1], columns=list("abc"))
    table["a"] += random.integers(2, size=260)
    table = table.assign(x=random.normal(size=260), y=random.normal(size=260))
    kept = without_singletons(table, list("abc"))
    left = within(kept, ["x", "y"], list("abc"))
    model = fit(table, "y ~ x | a + b + c", agents=agents)
    assert model.result.summary["rows"] == len(kept)
    assert model.coef["x"] == pytest.approx(sm.OLS(left[:, 1], left[:, 0]).fit().params[0], 1e-9)


def test_a_long_chain_of_firms_converges():
    random = np.random.default_rng(1)
    worker = np.repeat(np.arange(600), 4)
    firm = worker + np.tile([0, 0, 1, 1], 600)
    table = pd.DataFrame({"worker": worker, "firm": firm, "x": random.normal(size=2400) + firm})
    table["y"] = 3 * table.x + (firm / 10) ** 2 + random.normal(size=2400)
    cells = table.groupby(["worker", "firm"])[["x", "y"]]  # a tree's levels span all of its pairs
    left = table[["x", "y"]] - cells.transform("mean")
    model = fit(table, "y ~ x | worker + firm")
    assert model.status == "converged"
    assert model.coef["x"] == pytest.approx(left.x @ left.y / (left.x @ left.x), 1e-10)


def test_what_the_effects_explain_is_not_estimable():
    table = panel()
    table["born"] = 1950.3 + table.worker % 37
    table["rest"] = np.cos(table.worker) - table.x
    with pytest.warns(rayopt.RayoptWarning) as caught:
        model = fit(table, "y ~ x + z + born + rest | worker + firm")
    assert ['"born"' in str(w.message) for w in caught] == [True, False]
    plain = fit(table)
    assert model.coef["born"] == 0
    assert model.coef["x"] - model.coef["rest"] == pytest.approx(plain.coef["x"], 1e-9)
    assert model.standard_errors.dropna().to_dict() == {
        "z": pytest.approx(plain.standard_errors["z"])
    }


@pytest.mark.parametrize("absorbed", ["year", "worker + firm + year"])
def test_long_sums_and_a_thin_graph_hide_no_explained_column(absorbed, monkeypatch):
    monkeypatch.setattr(groups, "_WAITING_ENTRIES", 200_000)
    random, row = np.random.default_rng(0), np.arange(120_000)
    table = pd.DataFrame({"worker": row // 4, "year": row % 2, "firm": (row + 2) // 8})
    noise = random.normal(size=(2, len(row) // 4, 1)) * [1, -1, -1, 1]
    # Each worker's noise adds up to nothing in its years and its firms, so the effects leave it.
    x, rest = noise.reshape(2, -1)
    level = table.firm / 7 * ("firm" in absorbed)
    table = table.assign(x=x + level, boom=table.year / 3 + level + 0.1, y=2 * x + rest - level)
    with pytest.warns(rayopt.RayoptWarning, match='nothing of "boom"'):
        model = fit(table, f"y ~ x + boom | {absorbed}", agents=1)
    assert model.status == "converged"
    assert model.coef[:2].tolist() == pytest.approx([2 + x @ rest / (x @ x), 0], 1e-12)


def test_a_saved_model_predicts_with_its_effects(tmp_path, cli):
    table = panel()
    table[:400].to_csv(tmp_path / "a.csv", index=False)
    table[400:].to_parquet(tmp_path / "b.parquet")
    options = "--target y --features x,z --absorb worker,firm --errors cluster:firm"
    run = cli("lstsq", "a.csv", "b.parquet", *options.split(), "--actors", 2, "--out", "m")
    assert run.status == 0
    assert "within R²" in run.out
    model = rayopt.load_model(tmp_path / "m")
    fitted = (
        table.y
        - within(
            table.assign(r=table.y - table[["x", "z"]] @ model.coef[:2]), ["r"], ["worker", "firm"]
        )[:, 0]
    )
    assert np.allclose(model.predict(table), fitted, 1e-10)
    assert np.allclose(fit(table).predict(table), fitted, 1e-10)
    effects = model.effects
    by_hand = table.worker.map(effects["worker"]) + table.firm.map(effects["firm"])
    assert np.allclose(by_hand + table[["x", "z"]] @ model.coef[:2] + model.coef.iloc[2], fitted)
    assert len(pd.read_csv(tmp_path / "m" / "effects.csv")) == table.worker.nunique() + 25
    new = table[:3].assign(firm=["f 1é", "elsewhere", None], worker=table.worker[:3] * 1.0)
    with pytest.warns(rayopt.RayoptWarning) as caught:
        predicted = model.predict(new)
    assert "firm=elsewhere" in str(caught[-1].message)
    assert predicted[1] == pytest.approx(fitted[1] - effects["firm"][table.firm[1]])
    assert np.isnan(predicted[2])


def test_penalties_apply_to_the_slopes_alone():
    table = panel()
    left = within(table, ["x", "z", "y"], ["worker", "firm"])
    peer = Lasso(1500 / len(table), fit_intercept=False, tol=1e-14).fit(left[:, :2], left[:, 2])
    assert peer.coef_[0] == 0
    assert np.allclose(fit(table, lasso=1500).coef[:2], peer.coef_, 1e-8, 0)
    assert fit(table, ridge="auto").coef["x"] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": "ring"}, "tree-newton"),
        ({"kind": "poisson"}, r"C\(firm\)"),
        ({"formula": "y ~ x | z"}, "singleton"),
        ({"formula": "y ~ x | y"}, "another part"),
        ({"formula": "y ~ x | frim"}, '"firm"'),
    ],
)
def test_what_cannot_be_absorbed_is_refused(options, message):
    with pytest.raises(rayopt.InputError, match=message):
        fit(panel(), **options)


def chains(spread, firms=700):
    """Each worker links two firms of a chain that breaks at every seventh, and has one weight."""
    random = np.random.default_rng(0)
    first = np.flatnonzero(np.arange(firms) % 7)
    worker, firm = np.repeat(first, 4), (first[:, None] + [0, 0, 1, 1]).ravel()
    x, z, noise = random.normal(size=(3, len(worker)))
    weight = np.exp(spread * random.normal(size=firms))[worker]
    table = pd.DataFrame({"worker": worker, "firm": firm, "x": x + firm / 20, "z": z, "w": weight})
    return table.assign(y=2 * table.x + z + firm / 10 + noise)


@pytest.mark.filterwarnings("ignore::rayopt.ConvergenceWarning")
def test_weights_that_swamp_some_levels_are_warned_of():
    assert not fit(chains(1), weight="w").result.warnings
    with pytest.warns(rayopt.RayoptWarning, match="lightest levels' effects"):
        fit(chains(8), weight="w")


@pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")
def test_a_failed_demeaning_stalls_and_drops_no_column(monkeypatch):
    monkeypatch.setattr("rayopt.numerics.demeaning._LEFT", 0.05)
    model = fit(chains(1), weight="w")
    assert model.status == "stalled" and model.coef[["x", "z"]].all()
