"""Own algorithms in workloads and sweeps; tuning; and trials that have gone stale."""

import os
import re
import sys

import numpy as np
import pandas as pd
import pytest

import rayopt
from rayopt import InputError, baselines
from rayopt.report.sweep_curves import curve_panels
from tests.support import ROOT, distance, quadratics, solve

EXAMPLES = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.S)[
    :4
]
SWEEP = """
accuracy = 1e-3
[workload]
costs = [{ name = "log-cosh", spacing = 0.25, repeat = 3 }]
network = "ring"
[[cases]]
method = { name = "heavy-tracking", momentum = 0.5 }
[[cases]]
method = "slow-integral"
trigger = "fading"
"""
TOY = {"costs": [{"expression": "i*(x - i)^2"}], "network": {"graph": "ring", "agents": 4}}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr("rayopt.experiments.sweep.write_sweep_report", lambda *_: None)
    (tmp_path / "mine.py").write_text("\n".join(EXAMPLES))
    (tmp_path / "sweep.toml").write_text(SWEEP)
    return tmp_path


def test_each_example_is_short():
    assert max(len(code.splitlines()) for code in EXAMPLES) <= 30


def test_plugins_run_on_actors_that_cannot_import_them(files, cli):
    (files / "sweep.toml").write_text('run_on = "actors"' + SWEEP)
    trials = cli("bench", "sweep.toml", "--plugin", "mine.py", "--json").json["trials"]
    assert [(row["reached"], row["actors"]) for row in trials] == [(True, 3)] * 2
    (files / "sweep.toml").write_text(SWEEP)
    spread = rayopt.bench("sweep.toml", plugins="mine.py", actors=1).table
    assert spread.rounds.tolist() == [row["rounds"] for row in trials]


def test_a_class_from_a_module_of_ones_own_reaches_the_actors(files, monkeypatch):
    monkeypatch.syspath_prepend(files)
    import mine

    (files / "mine.py").unlink()
    result = rayopt.solve([mine.LogCosh(1), mine.LogCosh(3)], "ring", method=mine.HeavyTracking())
    del sys.modules["mine"]
    assert distance(result.x, np.ones(2)) <= 1e-8


def test_a_file_alone_runs_no_code_and_a_resume_asks_again(files, cli, monkeypatch):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    (files / "w.toml").write_text(
        'costs = [{ name = "log-cosh", repeat = 3 }]\nnetwork = "ring"\nmethod = "heavy-tracking"'
    )
    inline = ["--cluster", "inline", "--json"]
    refused = cli("run", "w.toml", *inline)
    assert refused.status == 2 and "--plugin" in refused.err
    plugin = ["--plugin", "mine.py"]
    assert cli("run", "w.toml", *plugin, "--max-rounds", 60, "--out", "r", *inline).status == 3
    assert "--plugin" in cli("resume", "r", *inline).err
    resumed = cli("resume", "r", *plugin, "--max-rounds", 9000, *inline).json
    assert resumed["x"] == pytest.approx([1, 1]) and resumed["all_reduces"] == 0
    (files / "w.toml").write_text('costs = [{ name = "x", "(own)" = "os.system" }]')
    assert cli("run", "w.toml", *inline).status == 2


@pytest.mark.parametrize(
    "code, reason",
    [
        ("x = 1", "defines no flow"),
        ("\n1 / 0", "line 2, raised ZeroDivisionError"),
        (EXAMPLES[1].replace("heavy-tracking", "nids"), "is taken"),
    ],
    ids=["empty", "raising", "taken"],
)
def test_a_bad_plugin_is_explained(files, code, reason):
    (files / "mine.py").write_text(code)
    with pytest.raises(InputError, match=reason):
        rayopt.bench(files / "sweep.toml", plugins=[files / "mine.py"])


def rerun(sweep, folder, **options):
    ran = []
    rayopt.bench(sweep, out=folder, cluster="inline", progress=lambda *_: ran.append(1), **options)
    return len(ran)


def test_changed_code_or_data_is_noticed(files):
    plugin = {"plugins": [files / "mine.py"]}
    assert [rerun(files / "sweep.toml", files / "a", **plugin) for _ in range(2)] == [2, 0]
    (files / "mine.py").write_text("\n".join(EXAMPLES).replace("0.3", "0.2"))
    assert rerun(files / "sweep.toml", files / "a", **plugin) == 2
    (data := files / "t.csv").write_text("x,y\n1,3\n2,5\n4,8\n")
    sweep = {"workload": {"data": {"files": str(data), "target": "y"}}}
    assert rerun(sweep, files / "b") == 1
    os.utime(data)
    assert rerun(sweep, files / "b") == 0
    data.write_text("x,y\n1,3\n2,5\n4,9\n")
    assert rerun(sweep, files / "b") == 1


def test_objects_are_known_again_by_their_content(files):
    def sweep(step):
        workload = {"costs": quadratics(3)[0], "network": "ring"}
        return {"workload": workload, "grid": {"method": [baselines.NIDS(step), "admm"]}}

    assert [rerun(sweep(0.1), files / "a") for _ in range(2)] == [2, 0]
    with pytest.raises(InputError, match="1 trials of a different sweep"):
        rerun(sweep(0.05), files / "a")


@pytest.mark.long
def test_tuning_gives_one_row_with_the_best_value(tmp_path):
    sweep = {"workload": TOY, "grid": {"method": ["extra", "consensus"]}, "seeds": 2}
    steps = np.geomspace(0.02, 0.2, 12).tolist()
    grid = {"method": ["extra"], "method.step": steps}
    plain = rayopt.bench(sweep | {"grid": grid, "seeds": 1}, cluster="inline").summary
    listed = rayopt.bench(sweep | {"tune": {"extra": {"step": steps}}}, cluster="inline").summary
    assert listed.rounds[0] == plain.rounds.min()
    assert listed.tuned_value[0] == plain["method.step"][plain.rounds.idxmin()]
    searched = rayopt.bench(sweep | {"tune": True}, cluster="inline", out=tmp_path)
    assert searched.summary.rounds[0] <= 1.15 * plain.rounds.min()
    results = pd.read_csv(tmp_path / "results.csv")
    assert results.tuned_value.nunique() == 1
    assert results.neighbour_only.tolist() == (results.all_reduces == 0).tolist() == [1, 1, 0, 0]
    assert f"step {results.tuned_value[0]:.3g}" in (tmp_path / "summary.tex").read_text()
    with pytest.raises(InputError, match="no such method"):
        rayopt.bench(sweep | {"tune": {"nids": {"step": "auto"}}})


@pytest.mark.long
def test_a_tuned_step_works_on_every_seed(tmp_path):
    workload = {"costs": [{"expression": "a * (x - a)^2", "uniform": {"a": [1, 9]}}]}
    workload |= {"network": {"graph": "ring", "agents": 4}, "method": "extra"}
    sweep = {"workload": workload, "tune": {"extra": {"step": [0.005, 0.01, 0.09]}}}

    def tuned_on(seeds):
        summary = rayopt.bench(sweep | {"seeds": seeds}, cluster="inline", out=tmp_path).summary
        return summary.tuned_value[0], summary.reached[0]

    assert tuned_on([1]) == (0.09, 1)
    assert tuned_on([1, 3]) == (0.01, 2)  # 0.09 diverges on the steeper costs of seed 3


def test_every_curve_is_drawn():
    from matplotlib.figure import Figure

    grid = {"method.step": np.linspace(0.05, 0.1, 35).tolist()}
    workload = TOY | {"method": "nids"}
    sweep = rayopt.bench({"workload": workload, "grid": grid, "accuracy": 0.5}, cluster="inline")
    drawn = 0
    for panel in curve_panels(sweep)[:2]:
        panel.draw((figure := Figure()).subplots())
        drawn += len(figure.legends[0].texts)
    assert drawn == 35


def test_a_workload_has_huber_and_l1_costs():
    A, b = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]], [3.0, 0.1, 9.0]
    content = {"costs": [{"A": A, "b": b, "delta": 0.5, "l1": 0.7}]}
    direct = solve([rayopt.costs.Huber(A, b, 0.5) + rayopt.costs.L1(0.7, 2)])
    assert (rayopt.run(content, cluster="inline").x == direct.x).all()
    assert direct.x == pytest.approx([2.8, 0.0])  # (x − 3) − 0.5 + 0.7 = 0
