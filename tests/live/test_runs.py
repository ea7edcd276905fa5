"""Live runs on real actors. They assert outcomes, and never how long something took."""

import json
import signal
import threading
import time
import warnings
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import rayopt
from rayopt import constraints, costs, flows, triggers
from rayopt.results.files import read_tree
from rayopt.runtime.hooks import hooked
from rayopt.runtime.rounds.events import Stepped
from rayopt.runtime.wire import decode_report
from tests.live.support import freeze, process_of, watched
from tests.runtime.processes import Cluster
from tests.support import distance, long, quadratics, table, weights

COSTS, OPTIMUM = quadratics(4, 3)
PI = flows.ProportionalIntegral()
EULER = {"flow": PI, "integrator": "euler", "step": 0.1}
TOL = 1e-6


def live(agents=COSTS, graph="ring", **options):
    return rayopt.solve(agents, graph, live=True, **{"actors": 2, "tol": TOL} | options)


def assert_exact(result, optimum=OPTIMUM):
    assert result.converged
    assert distance(result.states, optimum) <= result.accuracy <= result.tol


def strike(action, folder, agent, after=40):
    """Hooks that do `action` once to the process of a `watched` agent, some rounds into a run."""
    done = []

    def each_round(progress):
        if not done and progress.rounds > after and (process := process_of(folder, agent)):
            done.append(action(process))

    return hooked(each_round=each_round, snapshot_every=10)


def one_watched(folder, slow=lambda calls: 0.003):
    """The costs, of which the first is watched. It is slow enough for the driver to look often."""
    return [watched(COSTS[0], folder, 0, slow), *COSTS[1:]]


@pytest.fixture(scope="module")
def plain():
    return live(tol=1e-12)


def test_live_alone_chooses_a_flow_and_a_trigger_and_reaches_the_last_digits(plain):
    assert_exact(plain)
    assert (plain.method, plain.details["trigger"]["name"]) == ("proportional-integral", "local")
    notes = " ".join(plain.notes)
    assert "chose the proportional-integral flow and the local trigger" in notes
    assert "does not repeat exactly" in notes
    assert plain.neighbour_only
    assert np.abs(plain.auxiliary["v"].sum(axis=0)).max() < 1e-10


def test_the_result_has_real_times_delays_and_bytes(plain, tmp_path):
    events, facts = plain.events, plain.details["live"]
    assert plain.messages == 2 * len(events) and len(events) == plain.intervals.events.sum()
    assert events.groupby("sender").seconds.is_monotonic_increasing.all()
    assert len(events) < 0.6 * 4 * min(facts["steps"])
    assert 0 <= plain.delays.delay.min() <= plain.delays.delay.max() <= facts["longest_delay"]
    # Every agent has a neighbour on the other actor, and a change takes 4 bytes for each number.
    assert facts["bytes_sent"] == plain.clock.bytes_sent.iloc[-1] > 12 * len(events)
    assert facts["speed"] > 0 and facts["lines"] == 1
    assert np.isfinite(plain.trajectory).all() and (np.diff(plain.history["round"]) > 0).all()
    json.dumps(facts)


@pytest.mark.long
def test_a_live_fit_of_a_table_is_saved_and_drawn(cli, tmp_path):
    X, y = table("diabetes")
    X.assign(y=y).to_csv("a.csv", index=False)
    words = ["--graph", "ring", "--agents", 4, "--actors", 2, "--whiten", "--out", "run", "--json"]
    fitted = cli("lstsq", "a.csv", "--target", "y", "--live", *words).json
    assert fitted["status"] == "converged"
    assert distance(weights(fitted), weights(LinearRegression().fit(X, y))) < 1e-8
    stored = rayopt.load("run")
    assert len(stored.delays) and len(stored.clock) and "seconds" in stored.events
    drawn = {path.stem for path in (tmp_path / "run" / "figures").glob("live_*.svg")}
    assert drawn == {"live_events", "live_delays", "live_speed", "live_bytes"}


@dataclass(frozen=True)
class Damped(flows.Flow):
    name = "damped"
    auxiliary = ("w",)
    conserved = "w"
    needs = flows.Needs("undirected", held=True)

    def field(self, now):
        return {"x": -now.gradient - 1.5 * now.L["x"] - 2 * now["w"], "w": now.L["x"] / 2}


@dataclass(frozen=True)
class Fading(triggers.Trigger):
    def fires(self, now):
        return now.drift > 1e-2 * np.exp(-now.t)


UNBALANCED = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])


@pytest.mark.parametrize(
    "options",
    [
        {"flow": Damped(), "trigger": Fading()},
        {"flow": flows.SaddlePoint(), "trigger": "periodic"},
        {"trigger": "dynamic", "direct_lines": False},
        {"flow": flows.ZeroGradientSum(), "trigger": "local"},
        {"graph": UNBALANCED},
        {"actors": 1, "mask": 3.0},
        long({"graph": "directed-ring", "actors": 4, "direct_lines": False}),
        long({"graph": "star", "actors": 4, "whiten": True}),
    ],
    ids=lambda options: "-".join(options),
)
def test_flows_triggers_graphs_and_routes(options):
    result = live(**options)
    assert_exact(result)
    assert bool(result.details["live"]["lines"]) == (
        options.get("direct_lines", True) and result.actors > 1
    )


@pytest.mark.long
def test_constraints_and_kinks():
    pulled = [costs.Quadratic(1, -k) for k in (1, 2, 3, 6)]
    bounded = live(pulled, constraints=[[constraints.Box(upper=2.0)], None, None, None])
    assert bounded.method == "adaptive-primal-dual"
    assert_exact(bounded, [2.0])
    assert_exact(live([pulled[0] + costs.L1(2.0, 1), *pulled[1:]]), [2.5])


def test_a_run_ends_at_until_or_within_max_rounds():
    timed = live(until=3.05, **EULER)
    assert timed.status == "reached_time" and timed.details["time"] == timed.times[-1] == 3.05
    with pytest.warns(rayopt.ConvergenceWarning, match="max_rounds"):
        short = live(max_rounds=50, tol=1e-12)
    assert short.rounds <= 50 and short.messages == 2 * len(short.events)


def test_a_period_that_is_too_long_is_reported_as_such():
    with pytest.warns(rayopt.ConvergenceWarning, match="too long for these gains"):
        assert live(flow=PI, trigger=triggers.Periodic(3.0)).status == "diverged"


def test_the_driver_is_sent_no_message_and_no_more_for_more_events():
    sizes = []
    wide, _ = quadratics(4, 40)
    for trigger in (triggers.Periodic(0.02), triggers.Local(gap=0.4)):
        with hooked(on_report=(reports := []).append):
            result = live(wide, flow=PI, trigger=trigger, step=0.02, until=8.0)
        requests = [decode_report(report).need for report in reports]
        assert not any(getattr(request, "mail", None) for request in requests)
        events = [e for report in reports for e in decode_report(report).events]
        logs = [event for event in events if isinstance(event, Stepped)]
        steps = sum(len(log.ticks) for log in logs)
        size = sum(log.ticks.nbytes + log.seconds.nbytes + log.sent.nbytes for log in logs)
        sizes.append((len(result.events) / steps, size / steps))
    (many, size_of_many), (few, size_of_few) = sizes
    assert many > 5 * few and size_of_many == pytest.approx(size_of_few, abs=1)


def test_the_others_step_more_often_than_a_slow_agent(tmp_path):
    result = live(one_watched(tmp_path, slow=lambda _: 0.03), **EULER)
    assert_exact(result)
    slow, other = result.details["live"]["steps"]
    assert other > slow


def test_the_others_keep_stepping_while_an_agent_is_frozen(tmp_path):
    with strike(lambda process: freeze(process, 2.0), tmp_path, 0):
        result = live(one_watched(tmp_path), trigger=triggers.Periodic(0.1), tol=1e-10, **EULER)
    assert_exact(result)
    assert not result.recoveries
    sent = result.events.groupby("sender").seconds
    frozen, other = (sent.get_group(k).to_numpy() for k in (0, 3))
    silence = np.diff(frozen).argmax()
    assert ((frozen[silence] < other) & (other < frozen[silence + 1])).sum() > 10


@pytest.mark.long
def test_an_agent_that_suddenly_slows_a_hundredfold_slows_the_clock(tmp_path):
    def slow(calls):
        return 0.1 * (40 < calls < 100)

    result = live(one_watched(tmp_path, slow=slow), actors=4, **EULER)
    assert_exact(result)


def test_agents_that_run_away_after_a_stall_go_back_to_their_last_sound_states():
    first, calls = COSTS[0], []

    def gradient(x):
        calls.extend([None] * (threading.current_thread().name == "rayopt clock"))
        if len(calls) in (60, 61):
            time.sleep(0.2)
        if len(calls) == 62:  # in the place of an instability, which no test could time
            calls.append(None)
            return np.full(3, np.nan)
        return first.gradient(x)

    agents = [costs.Function(first.value, gradient, 3, first.hessian), *COSTS[1:]]
    result = live(agents, tol=1e-10, **EULER)
    assert_exact(result)
    assert result.details["live"]["setbacks"] >= 1 and "went back" in " ".join(result.notes)


def test_a_killed_actor_is_replaced(tmp_path):
    with strike(lambda process: process.kill(), tmp_path, 0):
        result = live(one_watched(tmp_path), tol=1e-10, **EULER)
    assert_exact(result)
    assert len(result.recoveries) == 1 and result.recoveries[0]["resumed_from"] > 0
    assert result.intervals.shortest.min() > 0 and np.isfinite(result.trajectory).all()


def test_ctrl_c_keeps_a_checkpoint_without_messages_from_which_the_run_goes_on(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    options = {"tol": 1e-10, "out": tmp_path / "run"} | EULER
    interrupt = strike(lambda _: signal.raise_signal(signal.SIGINT), tmp_path, 0)
    with interrupt, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stopped = live(one_watched(tmp_path), **options)
    assert stopped.status == "interrupted"
    saved = read_tree(tmp_path / "run" / "checkpoint.npz")["workers"][0]["state"]["scheme"]
    assert set(saved["agents"]["y"]) == {"x", "v"} and "channel" not in saved
    resumed = live(one_watched(tmp_path), resume=True, **options)
    assert_exact(resumed)
    assert resumed.events[:10].equals(stopped.events[:10])


@pytest.mark.long
def test_a_live_cross_validation_and_a_model_for_each_class():
    X, y = table("diabetes")
    frame = X[["bmi", "s5"]].assign(y=np.digitize(y, [100, 200]))
    common = {"graph": "ring", "agents": 2, "actors": 2, "live": True, "whiten": True}
    for options in ({"ridge": "auto", "folds": 2}, {"kind": "svm", "loss": "squared-hinge"}):
        fitted = rayopt.fit(frame, "y", **common, **options).result
        central = rayopt.fit(frame, "y", cluster="inline", **options).result
        assert fitted.converged and fitted.value == pytest.approx(central.value, rel=0.01)
        assert fitted.details["live"]["bytes_sent"] == fitted.clock.bytes_sent.max()


@pytest.mark.long
def test_an_error_in_a_step_names_its_agent(tmp_path):
    with pytest.raises(rayopt.AgentError, match="agent 0 raised ZeroDivisionError"):
        live(one_watched(tmp_path, slow=lambda calls: 0 / (calls < 30)), **EULER)


@pytest.mark.long
def test_agents_on_two_nodes_move_when_one_is_drained(tmp_path):
    rayopt.shutdown()
    cluster = Cluster(3, "--head-cpus", 0)

    def drain(process):
        cluster.drain(next(node for node in (1, 2) if process in cluster.actors(node)))

    try:
        with strike(drain, tmp_path, 0):
            slowed = one_watched(tmp_path, slow=lambda _: 0.02)
            result = live(slowed, cluster=cluster.address, tol=1e-10, **EULER)
    finally:
        rayopt.shutdown()
        cluster.stop()
    assert_exact(result)
    assert "draining" in result.recoveries[0]["cause"]


class Leaky(Damped):
    def field(self, now):
        return super().field(now) | {"w": now.L["x"] * (1 + now.t)}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"cluster": "inline"}, "needs actors"),
        ({"graph": None}, "needs a graph"),
        ({"graph": rayopt.networks.switching([nx.cycle_graph(4)] * 2, 1.0)}, "fixed graph"),
        ({"method": "consensus"}, "goes in rounds"),
        ({"method": "nids"}, "goes in rounds"),
        ({"method": "newton"}, "goes in rounds"),
        ({"method": "second-order"}, "never stops growing"),
        ({"method": "penalized-gradient"}, "does not come to rest"),
        ({"flow": flows.AdaptivePrimalDual()}, "adapt its weight differently"),
        ({"flow": Leaky()}, "constant times Lx"),
        ({"trigger": "centralized"}, "decide alone"),
        ({"faults": rayopt.LinkFaults(loss=0.1)}, "real links"),
        ({"record_messages": True}, "never sees a message"),
        ({"optimal_value": True}, "neighbours' current state"),
    ],
)
def test_what_cannot_run_live_is_refused_with_the_reason(options, reason):
    with pytest.raises(rayopt.InputError, match=reason):
        live(**options)
