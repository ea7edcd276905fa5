"""Tuning finds good settings with a stated effort, and what it prints repeats the row."""

import hashlib
import json
import math
import tomllib

import pytest

import rayopt
from rayopt import InputError
from rayopt.experiments.search import MOST_RUNS, Search
from rayopt.experiments.sweep import plan_sweep
from rayopt.report.tables import tuned_settings
from tests.support import long

TOY = {"costs": [{"H": k, "c": -k * k} for k in range(1, 5)], "network": "ring"}
DIABETES = {"dataset": "diabetes", "split": "shuffled", "ridge": 20, "penalty_units": "standard"}
ON_DATA = {"data": DIABETES, "network": {"agents": 8, "graph": "ring"}, "run": {"max_rounds": 2500}}
QUICK = ON_DATA | {"data": DIABETES | {"ridge": 1000}, "network": {"agents": 3, "graph": "ring"}}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("rayopt.experiments.sweep.write_sweep_report", lambda *_: None)


def bench(workload, out=None, **more):
    return rayopt.bench({"workload": workload, "accuracy": 1e-4} | more, cluster="inline", out=out)


def valley(best):
    """A made-up method, whose rounds grow with the logarithmic distance from the `best`."""

    def run(settings, limit):
        distance = sum(abs(math.log(settings[key] / best[key])) for key in best)
        rounds = 100 * (1 + distance)
        row = {"reached": True, "status": "converged", "rounds": rounds, "total_rounds": rounds}
        return {"row": row}

    return run


def test_the_search_finds_the_floor_of_a_valley():
    best = {"a": 37.0, "b": 0.02, "count": 6}
    search = Search(valley(best), {"a": 1.0, "b": 1.0, "count": 1})
    search.refine(list(best))
    assert search.settings == pytest.approx(best, rel=0.1) and search.settings["count"] == 6


def test_many_numbers_get_no_more_runs():
    best = {f"gain{k}": 50.0 for k in range(12)}
    search = Search(valley(best), dict.fromkeys(best, 1.0))
    search.refine(list(best))
    assert search.runs == MOST_RUNS


@pytest.mark.parametrize(
    ("workload", "method"),
    [(QUICK, "nids"), (TOY, "pi"), long(ON_DATA, "nids"), long(QUICK, "second-order")],
)
def test_the_printed_settings_repeat_the_row(workload, method):
    tuned = bench(workload | {"method": method}, tune=True)
    ((_, printed),) = tuned_settings(tuned)
    typed = bench(workload | {"method": method}, **tomllib.loads(f"cases = [{{ {printed} }}]"))
    same = ["rounds", "messages", "error", "total_rounds"]
    assert tuned.table.reached[0] and tuned.table[same].equals(typed.table[same])
    assert tuned.table.rounds[0] <= bench(workload | {"method": method}).table.rounds[0]
    if method == "nids":
        grid = {"method": [{"name": "nids", "step": tuned.table.tuned_value[0].item()}]}
        assert bench(workload, grid=grid).table[same].equals(tuned.table[same])


@pytest.mark.long
def test_a_flow_gets_its_best_integrator_and_the_gains_that_matter():
    table = bench(ON_DATA, grid={"method": ["pi", "second-order"]}, tune=True).table
    assert (table.rounds < 300).all() and table.neighbour_only.all()
    for integrator in ("euler", "rk4"):
        fixed = bench(ON_DATA | {"method": "pi", "integrator": integrator}, tune=True).table
        assert "integrator.name" not in fixed.tuned_settings[0]
        assert table.rounds[0] < fixed.rounds[0]


@pytest.mark.long
def test_a_flow_that_takes_no_scale_is_still_tuned():
    data = {"problem": "svm", "gaussian": {"rows": 12, "columns": 2}}
    workload = {"data": data, "network": {"graph": "ring", "agents": 2}, "method": "adaptive-svm"}
    row = bench(workload | {"run": {"max_rounds": 300}}, tune=True).table.iloc[0]
    assert (row.status, row.tuned) == ("max_rounds", "gain")


@pytest.mark.parametrize(
    "tune",
    [
        {"nids.step": [0.1, 0.3]},
        {"nids": {"step": [0.1, 0.3]}},
        {"method.step": [0.1, 0.3]},
        {"nids.method.step": [0.1, 0.3], "method.step": [9]},
    ],
)
def test_tune_takes_the_keys_that_a_grid_takes(tune):
    sweep = {"workload": TOY, "grid": {"method": ["nids", "newton"]}, "tune": tune}
    nids, newton = plan_sweep(sweep)[1]
    assert nids.tuned.listed == {"method.step": [0.1, 0.3]} and newton.tuned is None


def test_several_listed_keys_give_the_best_of_their_grid():
    keys = {"integrator": ["euler", "implicit"], "integrator.step": [0.1, 0.2]}
    workload = TOY | {"method": "pi"}
    every, tuned = bench(workload, grid=keys).table, bench(workload, tune=keys).table
    best = every.loc[every.rounds.idxmin()]
    assert (tuned.rounds[0], tuned.tuning_runs[0]) == (best.rounds, 4)
    assert list(tuned.tuned_settings[0].values()) == list(best[list(keys)])


@pytest.mark.parametrize(
    ("tune", "reason"),
    [
        ({"nids.stepp": "auto"}, 'Did you mean "step"'),
        ({"nidz.step": "auto"}, 'Did you mean "nids"'),
        ({"nids.step": []}, "give a key and its values"),
        ({"nids": [1.0]}, "give a key and its values"),
        ({"nids.integrator": ["euler"]}, "nids does not take integrator.name"),
        ({"trigger.period": "auto"}, "no trigger"),
        ({"network.agents": [4, 8]}, "in the grid"),
    ],
)
def test_a_key_that_cannot_be_tuned_is_refused(tune, reason):
    with pytest.raises(InputError, match=reason):
        plan_sweep({"workload": TOY | {"method": "nids"}, "tune": tune})


@pytest.mark.parametrize(("tune", "values"), [(True, None), ({"nids.step": [1, 0.3]}, [1.0, 0.3])])
def test_a_trial_that_was_tuned_on_one_key_is_tuned_again(tmp_path, tune, values):
    workload = TOY | {"method": {"name": "nids"}, "network": {"graph": "ring"}}
    bench(workload, tmp_path, tune=tune)
    # How 0.2.0 named a tuned trial's file.
    definition = [workload | {"seed": 0}, 1e-4, [], {"key": "step", "values": values}, 0]
    name = hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:20]
    (path,) = tmp_path.glob("trials/*.json")
    path.rename(path.with_stem(name))
    assert "run again (1)" in bench(workload, tmp_path, tune=tune).notes[0]
    assert list(tmp_path.glob("trials/*.json")) == [path]
