import json

import numpy as np
import pandas as pd
import pytest

import rayopt
from rayopt.experiments import sweep as sweeps
from rayopt.experiments.run import prepare
from rayopt.experiments.schema import Workload, in_full, read_toml, validated
from tests.support import WORKLOADS

SMALL = """
costs = [{ expression = "(x - i)^2", repeat = 3 }]
network = "ring"

[flow]
name = "proportional-integral"
beta = 2
"""


@pytest.mark.parametrize("path", sorted(WORKLOADS.glob("*/*.toml")), ids=lambda path: path.stem)
def test_every_shipped_file_is_valid(path):
    if path.parent.name == "sweeps":
        assert len(sweeps.plan_sweep(path)[1]) > 1
    elif path.parent.name == "papers":
        workload = validated(Workload, in_full(read_toml(path)), path.name)
        assert prepare(workload, path.parent).network.connected
    else:
        workload = read_toml(path)
        if workload.get("run", {}).pop("live", False):  # tests/live runs it on actors
            assert rayopt.run(workload, cluster="inline").converged
        else:
            assert rayopt.run(path, cluster="inline").converged


@pytest.mark.parametrize(
    "saved",
    [
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.replace("\n", "\r\n").encode("utf-16"),
        lambda t: ("# é\r" + t.replace("\n", "\r")).encode("cp1252"),
        lambda t: t.replace('"ring"', "“ring”").encode(),
    ],
)
def test_a_workload_as_people_save_it(cli, tmp_path, saved):
    (tmp_path / "w.toml").write_bytes(saved(SMALL))
    assert cli("run", "w.toml", "--cluster", "inline", "--json").json["x"] == pytest.approx([2])


def test_a_guessed_code_page_is_announced(tmp_path):
    (tmp_path / "w.toml").write_bytes(('title = "Кольцо агентов"\n' + SMALL).encode("cp1251"))
    with pytest.warns(rayopt.RayoptWarning, match="not UTF-8"):
        assert rayopt.run(tmp_path / "w.toml", cluster="inline").converged


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SMALL.replace("network", "netwrok"), 'no key "netwrok". Did you mean "network"?'),
        (
            SMALL.replace("repeat", "repet"),
            'costs[1]: there is no key "repet". Did you mean "repeat"?',
        ),
        (SMALL.replace("beta", "betta"), 'Did you mean "beta"?'),
        (SMALL.replace("beta = 2", 'beta = "2"'), "beta must be a finite number"),
        (SMALL + "[run]\nuntill = 3", 'run: there is no key "untill". Did you mean "until"?'),
        (SMALL + '[run]\ntol = "small"', "run.tol: it should be a valid number"),
        (SMALL + '[integrator]\nname = "rk5"', 'Did you mean "rk4"?'),
        (SMALL + '[trigger]\nname = "periodic"\nperoid = 1', 'Did you mean "period"?'),
        (SMALL.replace('"ring"', '{ layers = [{ grph = "ring" }] }'), 'Did you mean "graph"?'),
        (SMALL.replace("(x - i)^2", "open(x)"), "costs[1]: The expression"),
        (SMALL + '[data]\ndataset = "iris"', "give one of costs, data, dispatch"),
        ("format = 2\n" + SMALL, "Upgrade"),
        (SMALL + "[run", "not valid TOML"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_fault_is_reported_by_its_key(cli, tmp_path, text, reason):
    (tmp_path / "w.toml").write_text(text)
    outcome = cli("run", "w.toml", "--cluster", "inline")
    assert (outcome.status, reason in outcome.err) == (2, True), outcome.err


def test_paths_are_relative_to_the_workload(cli, tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "a.csv").write_text("x,y\n1,3\n2,5\n4,9\n3,7\n")
    (tmp_path / "study" / "edges").write_text("0 1\n")
    (tmp_path / "study" / "w.toml").write_text(
        'network = "edges"\n[data]\nfiles = "a.csv"\ntarget = "y"\nsplit = "shuffled"'
    )
    assert cli("run", "study/w.toml", "--cluster", "inline", "--json").json[
        "coef"
    ] == pytest.approx({"x": 2})


SWEEP = {
    "workload": {
        "costs": [{"expression": "(x - a)^2", "uniform": {"a": [1, 2]}, "repeat": 4}],
        "method": "pi",
        "integrator": "euler",
    },
    "grid": {"network": ["ring", "directed-ring"], "integrator": {"step": [0.1, 5.0]}},
    "cases": [{"label": "=1+1 <b>_$"}, {"method": "saddle-point"}],
    "seeds": 2,
}
TIMES = ["seconds", "wall_seconds"]


@pytest.mark.long
def test_a_sweep_has_a_row_for_every_trial_and_the_same_numbers_anywhere(tmp_path):
    sweep = rayopt.bench(SWEEP, out=tmp_path / "sweep")
    assert sweep.table.drop(columns=TIMES).equals(
        rayopt.bench(SWEEP, cluster="inline").table.drop(columns=TIMES)
    )
    assert sweep.table.status.value_counts().to_dict() == {
        "converged": 6,
        "diverged": 6,
        "failed": 4,
    }
    first = sweep.table.iloc[0]
    assert first.messages == 8 * first.gradient_calls == pytest.approx(80 * first.time)
    assert sweep.summary.rounds[0] == sweep.table.rounds[:2].median()
    files = {
        name: (tmp_path / "sweep" / name).read_text()
        for name in ("results.csv", "summary.csv", "summary.md", "summary.tex", "report.html")
    }
    assert "'=1+1" in files["results.csv"] and "'=1+1" in files["summary.csv"]
    assert r"\<b\>\_\$" in files["summary.md"]
    assert r"\textless{}b\textgreater{}\_\$" in files["summary.tex"]
    assert "<b>" not in files["report.html"]
    assert (
        json.loads((tmp_path / "sweep" / "sweep.json").read_text())["environment"]["numpy"]
        == np.__version__
    )


@pytest.mark.long
def test_an_interrupted_sweep_continues_where_it_stopped(tmp_path, cli):
    def stop_at_five(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rayopt.bench(SWEEP, out="sweep", cluster="inline", progress=stop_at_five)
    assert cli("report", "sweep").status == 0
    before, seen = pd.read_csv("sweep/results.csv"), []
    sweep = rayopt.bench(
        SWEEP, out="sweep", cluster="inline", progress=lambda done, total: seen.append(done)
    )
    assert seen == list(range(6, 17))
    np.testing.assert_allclose(sweep.table.wall_seconds[:5], before.wall_seconds)
    with pytest.raises(rayopt.InputError, match="different sweep"):
        rayopt.bench(SWEEP | {"accuracy": 1e-3}, out="sweep")


def test_a_sweep_over_data_measures_against_the_central_optimum(cli, tmp_path):
    (tmp_path / "s.toml").write_text(
        'accuracy = 1e-3\n[workload]\ndata = { problem = "svm", gaussian = { rows = 60, '
        'columns = 3 }, loss = "squared-hinge" }\n'
        'network = { graph = "ring", agents = 3 }\n[grid]\nmethod = ["newton", '
        '"consensus", "nids"]\ndata.split = ["skewed"]'
    )
    trials = cli("bench", "s.toml", "--cluster", "inline", "--json").json["trials"]
    assert all(trial["reached"] and trial["error"] <= 1e-3 for trial in trials)
    (tmp_path / "s.toml").write_text('workload = "s2.toml"\ngrid.method.betta = [1, 2]')
    (tmp_path / "s2.toml").write_text(SMALL)
    assert 'Did you mean "beta"' in cli("bench", "s.toml").err
