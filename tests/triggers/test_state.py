"""A trigger's own variables, and the dynamic trigger."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest

import rayopt
from rayopt import InputError, LinkFaults, costs, flows, triggers
from tests.resuming import resumed
from tests.support import arrays, blocks, distance, long, lstsq, quadratics, solve

PI = flows.ProportionalIntegral(1, 2)
AGENTS, OPTIMUM = quadratics(5)
START = np.linspace(-1, 1, 10).reshape(5, 2)
EULER = {"flow": PI, "integrator": "euler", "step": 0.02, "until": 3, "x0": START}


@dataclass(frozen=True)
class Doubling(triggers.Trigger):
    """Waits twice as long after each message."""

    def initial_state(self, now):
        return {"wait": 0.04}

    def next_state(self, now):
        return {"wait": np.where(now.just_sent, 2 * now["wait"], now["wait"])}

    def fires(self, now):
        return now.silence > now["wait"] - 1e-9


def test_a_state_is_fresh_in_each_run():
    trigger = Doubling()
    for _ in range(2):
        events = solve(AGENTS, "ring", trigger=trigger, **EULER).events
        times = events.time[events.sender == 3]
        np.testing.assert_allclose(np.diff(times), [0.08, 0.16, 0.32, 0.64, 1.28])


def test_a_state_needs_a_row_for_each_agent():
    class Shared(Doubling):
        def initial_state(self, now):
            return {"wait": np.ones(2)}

    with pytest.raises(InputError, match='"wait" of Shared must be a number, or'):
        solve(AGENTS, "ring", trigger=Shared(), **EULER)


def test_with_an_initial_value_the_dynamic_rule_is_the_published_one():
    A, h = nx.to_numpy_array(nx.cycle_graph(5)), 0.02
    sigma, theta, decay, eta = 0.5, 2.0, 1.5, np.full(5, 0.3)
    x, v, sent, events = START, 0 * START, START, 5
    for k in range(150):
        gaps = (A * np.square(sent[:, None] - sent).sum(axis=2)).sum(axis=1)
        excess = 8 * np.square(sent - x).sum(axis=1) - sigma * gaps
        if k:
            rest = -np.minimum(excess, eta / theta) / decay
            eta = rest + (eta - rest) * np.exp(-decay * h)
        who = theta * excess > eta
        sent, events = np.where(who[:, None], x, sent), events + who.sum()
        coupling = 2 * (2 * sent - A @ sent)
        gradient = np.array([c.H @ row + c.c for c, row in zip(AGENTS, x, strict=True)])
        x, v = x - h * (gradient + coupling + v), v + h * coupling
    result = solve(AGENTS, "ring", trigger=triggers.Dynamic(sigma, theta, decay, 0.3), **EULER)
    np.testing.assert_allclose(result.states, x, atol=1e-12)
    assert len(result.events) == events > 20


def test_the_dynamic_state_does_not_depend_on_how_time_is_cut_up():
    trigger, one = triggers.Dynamic(0.5, 2.0, 1.5, 0.3).tuned(triggers.Calibration(1.0)), np.ones(1)
    t, state = 0.0, None
    for elapsed in (0.01, 0.7, 0.003, 0.287):
        t += elapsed
        _, state = trigger.decide(
            triggers.Moment(t, one / 80, one, 2 * one, t * one, elapsed), state
        )
    rest = (0.5 - 0.1) / 1.5
    assert state["eta"] == pytest.approx(rest + (0.3 - rest) * np.exp(-1.5), rel=1e-14)


@pytest.mark.parametrize("method", [PI, "consensus"], ids=str)
def test_the_dynamic_defaults_have_no_units(method):
    def events(unit):
        agents = [costs.Quadratic(cost.H, unit * cost.c) for cost in AGENTS]
        result = solve(agents, "ring", method=method, trigger="dynamic", tol=1e-5)
        assert result.converged and distance(result.states, unit * OPTIMUM) <= 1e-5
        return result.events

    assert events(2.0**-30).equals(events(2.0**30))


@pytest.mark.parametrize("graph", ["ring", long("star"), long("path"), long("complete")])
def test_dynamic_sends_fewer_messages_than_local(graph):
    totals = {"local": 0, "dynamic": 0}
    for seed in range(2 if graph == "ring" else 3):
        agents, optimum = quadratics(8, 3, seed)
        for trigger in totals:
            result = solve(agents, graph, flow=flows.ProportionalIntegral(), trigger=trigger)
            assert result.converged and distance(result.states, optimum) <= 1e-8
            totals[trigger] += result.messages
    assert totals["dynamic"] < totals["local"]


@pytest.mark.long
def test_dynamic_sends_fewer_messages_than_local_on_diabetes():
    X, y = arrays("diabetes")
    local, dynamic = (
        solve(blocks(X, y), "ring", trigger=t, tol=1e-6) for t in ("local", "dynamic")
    )
    assert distance(dynamic.states, lstsq(X, y)) <= 1e-6
    assert dynamic.messages < local.messages


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "graph", "faults"),
    [
        ("pi", "directed-ring", None),
        ("pi", rayopt.networks.switching([nx.path_graph(5), nx.star_graph(4)], 0.7), None),
        (flows.ProportionalIntegral(proportional=False), "ring", None),
        ("unbalanced", nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)]), None),
        ("saddle-point", "ring", None),
        (flows.AdaptivePrimalDual(0.03), "ring", None),
        ("pi", "ring", LinkFaults(0.2, 0.1)),
        ("consensus", "ring", LinkFaults(0.2, sleep=0.1)),
    ],
    ids=str,
)
def test_the_dynamic_limit_is_exact(method, graph, faults):
    options = {"method": method, "faults": faults, "x0": START, "tol": 1e-7, "max_rounds": 10_000}
    result = solve(AGENTS, graph, trigger="dynamic", **options)
    assert result.converged and distance(result.states, OPTIMUM) <= 1e-7


@pytest.mark.parametrize("trigger", ["dynamic", "local"])
def test_a_checkpoint_holds_the_state(trigger, tmp_path):
    whole = solve(AGENTS, "ring", trigger=trigger, **EULER)
    result = resumed(AGENTS, "ring", trigger=trigger, after=70, folder=tmp_path, **EULER)
    assert (result.states == whole.states).all()
    assert result.events.equals(whole.events)


@pytest.mark.long
def test_the_state_does_not_depend_on_the_placement():
    options = {"flow": PI, "trigger": "dynamic", "until": 4, "x0": START}
    inline, spread = (
        solve(AGENTS, "ring", **options, **where) for where in ({}, {"cluster": None, "actors": 2})
    )
    assert (inline.states == spread.states).all()
    assert inline.events.equals(spread.events)
