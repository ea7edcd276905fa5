"""What users wrote against a release, and what they stored with it, keeps working."""

import json
import pickle
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import rayopt
from tests.released import cases, models
from tests.support import distance

RELEASES = ("0.1.0", "0.2.0")
pytestmark = pytest.mark.filterwarnings("ignore::rayopt.RayoptWarning")
since_0_2 = pytest.mark.parametrize("release", RELEASES[1:], indirect=True)


@pytest.fixture(params=RELEASES)
def release(request, tmp_path, monkeypatch):
    """Work in a copy of what the release wrote."""
    shutil.copytree(Path(__file__).parent / request.param, tmp_path, dirs_exist_ok=True)
    for job in tmp_path.rglob("job.json"):
        job.write_text(job.read_text().replace(cases.HERE, tmp_path.as_posix()))
    monkeypatch.chdir(tmp_path)
    return request.param


@pytest.fixture
def expected(release):
    return json.loads(Path("expected.json").read_text())


@pytest.fixture
def interface(release):
    return json.loads(Path("interface.json").read_text())


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)


def keys(content, prefix=""):
    if not isinstance(content, dict):
        return set()
    return {
        path
        for key, value in content.items()
        for path in (prefix + key, *keys(value, f"{prefix}{key}."))
    }


def same_predictions(now, before, tol):
    if any(isinstance(value, str) for value in before):
        return now == before
    as_floats = np.array([now, before], dtype=float)
    return np.allclose(*as_floats, rtol=0, atol=tol, equal_nan=True)


def coefficients(fit):
    return pd.json_normalize({key: fit[key] for key in ("coef", "intercept")}).to_numpy()[0]


def test_every_name_takes_the_arguments_that_it_took(interface):
    now = cases.public_names()
    for name, before in interface["names"].items():
        assert name in now
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in before), name
    assert [f.name for f in fields(rayopt.Result)][: len(interface["result"])] == interface[
        "result"
    ]


def test_every_command_takes_the_flags_that_it_took(interface):
    now = cases.flags()
    for command, flags in interface["flags"].items():
        assert set(flags) <= set(now[command])


@pytest.mark.parametrize("name", cases.FITS)
def test_a_fit_has_the_same_keys_and_the_same_answer(name, cli, release, expected, no_figures):
    # A level spelt "none" was a gap to 0.1.0, which is a wrong result and no promise.
    same_gaps = ["--missing-value", "none"] if (release == "0.1.0" and name != "libsvm") else []
    words = [*cases.FITS[name].split(), *same_gaps, "--agents", 2, "--cluster", "inline", "--json"]
    now, before = cli(*words, "--out", "again").json, expected[name]
    assert keys(before) <= keys(now)
    assert now["objective"] == pytest.approx(before["objective"], rel=before["tol"])


def test_a_flow_and_a_network_have_the_same_keys_and_the_same_answer(cli, expected):
    flow = {"method": "adaptive", "trigger": "local", "until": 1}
    result = rayopt.solve(cases.agents(), "ring", **flow, cluster="inline")
    assert keys(expected["flow"]) <= keys(result.as_dict())
    assert distance(result.x, expected["flow"]["x"]) <= 1e-9
    assert keys(expected["network"]) <= keys(cli("network", "ring", "--json").json)


@pytest.mark.parametrize("name", [*cases.FITS, "flow"])
def test_a_run_folder_loads_whole(name, expected):
    loaded = json.loads(json.dumps(rayopt.load(name).as_dict(), default=np.ndarray.tolist))
    before = expected[name]
    before["seconds"].pop("finish", None)  # the time that saving took is never in the folder
    assert {key: loaded[key] for key in before} == before


@pytest.mark.long
@pytest.mark.parametrize("name", ["lstsq", "flow"])
def test_a_run_folder_gets_its_report(name, cli, release):
    assert cli("report", name).status == 0
    assert "Objective" in Path(name, "report.html").read_text()


@pytest.mark.parametrize("name", cases.FITS)
def test_a_model_predicts_as_it_did(name, cli, expected):
    now = cli("predict", name, cases.FITS[name].split()[1], "--json").json
    before = expected[f"{name} predictions"]
    assert keys(before) <= keys(now)
    assert same_predictions(now["predictions"], before["predictions"], 1e-11)


@pytest.mark.parametrize("name", cases.UNFINISHED_SOLVES)
def test_a_checkpoint_of_solve_goes_on_to_the_right_answer(name, no_figures, expected):
    options = cases.UNFINISHED_SOLVES[name] | {"max_rounds": 20_000, "cluster": "inline"}
    result = rayopt.solve(cases.agents(), **options, out=f"unfinished/{name}", resume=True)
    assert result.status in ("converged", "reached_time")
    assert any("Resumed from the checkpoint" in note for note in result.notes)
    # 0.1.0's own lossy run ends on a wrong point.
    right = expected[f"unfinished/{'consensus' if name == 'lossy' else name}"]
    assert distance(result.x, right) <= 2e-8


@pytest.mark.parametrize("name", cases.UNFINISHED_FITS)
def test_a_checkpoint_of_a_fit_goes_on_to_the_right_answer(name, cli, no_figures, expected):
    now = cli("resume", f"unfinished/{name}", "--max-rounds", 5000, "--json").json
    before = expected[f"unfinished/{name}"]
    assert now["status"] == "converged"
    assert any("Resumed from the checkpoint" in note for note in now["notes"])
    assert now["objective"] == pytest.approx(before["objective"], rel=before["tol"])
    if name == "lstsq-ring":
        assert distance(coefficients(now), coefficients(before)) <= 2e-8


def test_a_named_flow_goes_on_from_its_estimates_with_chosen_gains(cli, no_figures, release):
    before = rayopt.load("unfinished/named")
    assert cli("resume", "unfinished/named", "--max-rounds", 5000).status == 0
    now = rayopt.load("unfinished/named")
    assert any("Resumed from the checkpoint" in note for note in now.notes)
    rows = pd.read_csv("table.csv")
    assert distance(now.states, np.linalg.lstsq(rows[["a", "b"]].assign(c=1), rows.y)[0]) <= 1e-8
    first = now.history[now.history["round"] > before.rounds].iloc[0]
    assert first.objective == pytest.approx(before.value, rel=1e-3)


def test_a_half_done_sweep_runs_only_the_other_half(expected):
    kept = {path: path.read_bytes() for path in Path("sweep/trials").iterdir()}
    sweep = rayopt.bench(cases.SWEEP, out="sweep", cluster="inline")
    assert (len(kept), len(sweep.table), sweep.table.reached.all()) == (2, 4, True)
    assert all(path.read_bytes() == content for path, content in kept.items())
    for before, now in zip(expected["sweep"], (sweep.table, sweep.summary), strict=True):
        assert set(before) <= set(now)


def test_pickled_estimators_predict_and_fit_again(expected):
    rows = pd.read_csv("table.csv")
    X, targets = rows[["a", "b"]], (rows.y, rows.y, rows.label, rows.grade)
    estimators = pickle.loads(Path("estimators.pickle").read_bytes())
    for model, y, before in zip(estimators, targets, expected["estimators"], strict=True):
        assert same_predictions(model.predict(X).tolist(), before, 1e-12)
        assert model.result_.converged and len(model.result_.history)
        assert same_predictions(clone(model).fit(X, y).predict(X).tolist(), before, 1e-6)


def assert_predicts_as_it_did(model, before):
    now = models.predictions(model)
    assert now.keys() == before.keys()
    for key, values in before.items():
        if key.endswith("classes"):
            assert now[key] == values
        else:
            assert same_predictions(now[key], values, 2e-10)
    assert model.status in repr(model) and repr(model.summary())


@since_0_2
@pytest.mark.parametrize("name", models.MODELS)
def test_each_kind_of_model_predicts_as_it_did(name, expected, no_figures):
    before = expected["models"][name]
    assert_predicts_as_it_did(rayopt.load_model(f"models/{name}"), before)
    pickled = pickle.loads(Path("models.pickle").read_bytes())[name]
    assert_predicts_as_it_did(pickled, before)
    pickled.save("again")
    assert_predicts_as_it_did(rayopt.load_model("again"), before)


@since_0_2
def test_estimators_of_frames_predict_as_they_did(expected):
    rows = models.table()
    fitted = pickle.loads(Path("frame-estimators.pickle").read_bytes())
    for (model, names, y), before in zip(fitted, expected["models"]["estimators"], strict=True):
        assert same_predictions(model.predict(rows[names]).tolist(), before, 1e-10)
        assert clone(model).fit(rows[names], rows[y]).result_.converged


@since_0_2
@pytest.mark.parametrize("name", cases.UNFINISHED_MODELS)
def test_a_checkpoint_of_each_kind_of_model_goes_on_to_the_right_answer(
    name, cli, no_figures, release
):
    assert Path("unfinished", name, "checkpoint.npz").exists()
    now = cli("resume", f"unfinished/{name}", "--max-rounds", 5000, "--json").json
    words = [*cases.UNFINISHED_MODELS[name].split(), "--max-rounds", 5000, "--agents", 3]
    afresh = cli(*words, "--cluster", "inline", "--json").json
    assert now["status"] == afresh["status"] == "converged"
    assert now["objective"] == pytest.approx(afresh["objective"], rel=now["tol"])
