"""A sweep is fair: one problem for all its rows, no bill for watching, and a clean stop."""

import signal
from dataclasses import dataclass
from pathlib import Path

import pytest

import rayopt
from rayopt import baselines
from rayopt.experiments.sweep import plan_sweep
from tests.support import quadratics

DIABETES = {"dataset": "diabetes", "split": "shuffled", "ridge": 400, "penalty_units": "standard"}
ON_DATA = {"data": DIABETES, "network": {"agents": 4, "graph": "ring"}, "run": {"max_rounds": 400}}
ON_COSTS = {"costs": quadratics(4)[0], "network": "ring"}
STEPPED = {"name": "nids", "step": 1.0}


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("rayopt.experiments.sweep.write_sweep_report", lambda *_: None)


def bench(workload, methods, out=None, **more):
    sweep = {"workload": workload, "grid": {"method": methods}, "accuracy": 1e-3} | more
    return rayopt.bench(sweep, cluster="inline", out=out)


@dataclass(frozen=True)
class WithASpare(baselines.NIDS):
    spare: float = 1.0
    name = "with-a-spare"


def test_a_parameter_that_is_never_read_changes_nothing():
    sweep = bench(ON_DATA, [WithASpare(), WithASpare(spare=2.0)])
    assert sweep.table.reached.all() and sweep.table.rounds.nunique() == 1
    assert "run.standardize = false" in sweep.notes[0]


@pytest.mark.parametrize(
    ("workload", "methods", "tune", "standardised"),
    [
        ({}, ["nids", STEPPED], False, True),
        ({}, [STEPPED], False, True),
        ({"method": STEPPED}, [STEPPED, "extra"], False, True),
        ({"method": STEPPED}, [STEPPED], True, True),
        ({"method": STEPPED}, [STEPPED, STEPPED | {"step": 2.0}], False, False),
        ({"run": {"until": 5}}, ["nids", "pi"], False, False),
        ({"run": {"standardize": False}}, ["nids", STEPPED], True, False),
    ],
)
def test_all_rows_are_standardised_or_none(workload, methods, tune, standardised):
    sweep = {"workload": ON_DATA | workload, "grid": {"method": methods}, "tune": tune}
    assert {trial.workload().run.standardize for trial in plan_sweep(sweep)[1]} == {standardised}


def test_a_grid_may_compare_the_two():
    sweep = {"workload": ON_DATA, "grid": {"run.standardize": [True, False]}}
    assert [trial.workload().run.standardize for trial in plan_sweep(sweep)[1]] == [True, False]


def test_a_method_that_skips_exchanges_is_not_billed_for_watching():
    @dataclass(frozen=True)
    class EveryThird(baselines.NIDS):
        def iterate(self, s, step, agents):
            count = s.get("count", 0 * s["x"]) + 1
            if count[0, 0] % 3:
                return s | {"count": count}
            return (yield from super().iterate(s, step, agents)) | {"count": count}

    table = bench(ON_COSTS, [EveryThird(), "nids"]).table
    skipping, plain = table.rounds - table.messages / 8
    assert table.reached.all() and skipping <= plain + 2


PRESSING = """
import os, signal, time
from dataclasses import dataclass
from rayopt import baselines

@dataclass(frozen=True)
class Pressing(baselines.NIDS):
    name = "pressing"

    def iterate(self, s, step, agents):
        if "v" in s and (number := os.environ.pop("PRESS", None)):
            signal.raise_signal(int(number))
            time.sleep(0.15)  # after which the run looks up
        return (yield from super().iterate(s, step, agents))
"""


@pytest.mark.parametrize(
    ("number", "tune", "status"),
    [(signal.SIGINT, "false", 1), (signal.SIGINT, "true", 1), (signal.SIGTERM, "false", 143)],
)
def test_a_signal_stops_an_inline_sweep_which_then_continues(
    cli, monkeypatch, number, tune, status
):
    Path("mine.py").write_text(PRESSING)
    Path("s.toml").write_text(
        f'tune = {tune}\naccuracy = 0.01\ngrid.method = ["newton", "pressing", "consensus"]\n'
        '[workload]\nnetwork = "ring"\ncosts = [{ expression = "(x - i)^2", repeat = 3 }]'
    )
    command = "bench", "s.toml", "--cluster", "inline", "--plugin", "mine.py", "--out", "s"
    monkeypatch.setenv("PRESS", str(int(number)))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        assert cli(*command).status == status
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(list(Path("s/trials").iterdir())) == 1
    again = cli(*command)
    assert again.status == 0 and "3 of 3 trials" in again.out
    assert max(map(len, again.out.splitlines())) <= 80 and "flow time" not in again.out


def test_an_interrupted_trial_that_was_saved_is_run_again(tmp_path):
    bench(ON_COSTS, ["nids"], tmp_path)
    (path,) = tmp_path.glob("trials/*.json")
    path.write_text(path.read_text().replace('"converged"', '"interrupted"'))
    assert bench(ON_COSTS, ["nids"], tmp_path).table.status.tolist() == ["converged"]


def test_a_live_row_fails_alone_without_actors():
    workload = ON_COSTS | {"method": "pi", "trigger": "local"}
    sweep = {"workload": workload, "grid": {"run.live": [False, True]}, "accuracy": 0.1}
    table = rayopt.bench(sweep, cluster="inline").table
    assert table.status.tolist() == ["converged", "failed"] and "live" in table.message[1]


@pytest.mark.long
def test_a_sweep_mixes_live_and_simulated_rows():
    workload = {"costs": quadratics(2)[0], "network": "ring", "method": "pi", "trigger": "local"}
    sweep = {"workload": workload, "grid": {"run.live": [False, True]}, "accuracy": 1e-3}
    table = rayopt.bench(sweep | {"tune": {"pi.beta": [1, 2]}}, actors=1).table
    assert table.reached.all() and table.actors.tolist() == [0, 2]
