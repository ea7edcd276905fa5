import networkx as nx
import numpy as np
import pytest
from scipy.optimize import brentq

from rayopt import ConvergenceWarning, InputError, LinkFaults, costs, flows, networks, privacy
from rayopt import triggers as T
from tests.support import arrays, blocks, distance, lstsq, quadratics, solve

PI = flows.ProportionalIntegral(1, 2)
AGENTS, OPTIMUM = quadratics(5)
START = np.linspace(-1, 1, 10).reshape(5, 2)


def ring_of_30(seed, **options):
    """The paper's example, and the distance at which a run of it ends."""
    random = np.random.default_rng(seed)
    (a, b, c, d), e = random.uniform(0.1, 1, (4, 30)), random.uniform(-1, 2, 30)
    text = "0.5*(x + s)^2 + c*exp(-a*x) + d*exp(-b*x)"
    agents = [
        costs.Expression(text, 1, dict(zip("abcds", row, strict=True)))
        for row in zip(a, b, c, d, e, strict=True)
    ]
    optimum = brentq(
        lambda x: np.sum(x + e - a * c * np.exp(-a * x) - b * d * np.exp(-b * x)), -5, 5, xtol=1e-15
    )
    result = solve(agents, "ring", flow=PI, tol=1e-6, seed=seed, **options)
    return result, distance(result.states, [optimum])


@pytest.mark.long
def test_the_papers_example(seed=3):
    """workloads/sweeps/triggers.toml runs five seeds."""
    (periodic, first), (local, second) = (
        ring_of_30(seed, trigger=t) for t in (T.Periodic(0.15), T.Local())
    )
    (lossy, third), (central, fourth) = (
        ring_of_30(seed, faults=LinkFaults(loss=0.2)),
        ring_of_30(seed, trigger=T.Centralized()),
    )
    assert all(result.converged for result in (periodic, local, lossy, central))
    assert max(first, second, third, fourth) <= 1e-6
    assert local.messages <= periodic.messages / 4
    assert np.diff(central.events.time.unique()).min() >= central.details["trigger"]["tau"] > 0
    with pytest.warns(ConvergenceWarning, match="A period of 0.15 would work"):
        assert ring_of_30(seed, trigger=T.Periodic(0.4))[0].status == "diverged"


@pytest.mark.long
def test_the_guaranteed_period_is_a_hundred_times_too_careful():
    assert T.guaranteed_period(nx.cycle_graph(30), 1, 2, m=1, M=2) == pytest.approx(
        0.0016, abs=5e-5
    )
    assert ring_of_30(0, trigger=T.Periodic(0.2))[1] <= 1e-6
    with pytest.warns(ConvergenceWarning):
        assert ring_of_30(0, trigger=T.Periodic(0.3))[0].status == "diverged"
    with pytest.raises(InputError, match="strongly convex"):
        T.guaranteed_period(nx.cycle_graph(30), 1, 2, m=0, M=2)


def test_kappa_is_the_papers():
    second, phi = 2 - 2 * np.cos(2 * np.pi / 30), 1.25
    expected = (
        2 * (second / 4 + 4 * phi * second**2 / 8) / (2 * phi * 16 + 2 * second * (1 + phi) ** 2)
    )
    assert T.guaranteed_threshold(nx.cycle_graph(30), 1, 2, 1, 2) == pytest.approx(expected)


def test_a_period_costs_one_round_however_many_steps_it_holds():
    coarse, fine = (
        solve(AGENTS, "ring", flow=PI, trigger=T.Periodic(0.1), step=h, until=2)
        for h in (0.1, 0.001)
    )
    assert coarse.rounds == fine.rounds < 20 + 10
    assert fine.messages == 20 * 10


@pytest.mark.parametrize("trigger", ["periodic", "centralized", "local"])
@pytest.mark.parametrize(
    ("method", "graph"),
    [
        ("pi", "directed-ring"),
        ("pi", networks.switching([nx.path_graph(5), nx.star_graph(4)], 0.7)),
        (flows.ProportionalIntegral(proportional=False), "ring"),
        ("unbalanced", nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2)])),
        ("saddle-point", "ring"),
        (flows.AdaptivePrimalDual(0.03), "ring"),
        ("consensus", "star"),
    ],
    ids=str,
)
def test_triggers_converge_exactly_and_count_what_was_sent(method, graph, trigger):
    result = solve(AGENTS, graph, method=method, trigger=trigger, x0=START, tol=1e-7)
    assert result.converged
    assert distance(result.states, OPTIMUM) <= 1e-7
    if len(result.graphs) == 1:
        listeners = np.bincount(result.graphs[0][:, 0].astype(int))
        vectors = 2 if result.method in ("saddle-point", "adaptive-primal-dual") else 1
        assert (
            result.messages == vectors * listeners[result.events.sender].sum() == result.bytes / 16
        )
    if result.weights is not None:
        final = {
            (u, v): w for (u, v, _), w in zip(result.graphs[0], result.weights[-1], strict=True)
        }
        assert all(w == final[v, u] > 1 for (u, v), w in final.items())


def test_least_gaps_are_kept():
    local = solve(AGENTS, "ring", flow=PI, trigger=T.Local(gap=0.09), step=0.01, until=5, x0=START)
    assert local.events.groupby("sender").time.diff().min() >= 0.09 - 1e-12
    central = solve(
        AGENTS, "ring", flow=PI, trigger=T.Centralized(1e-6, 0.07), step=0.01, until=5, x0=START
    )
    np.testing.assert_allclose(np.diff(central.events.time.unique()), 0.07)


def test_the_local_rule_with_a_users_epsilon_is_the_stated_one():
    A, h = nx.to_numpy_array(nx.cycle_graph(5)), 0.01
    x, v, sent, events = START, 0 * START, START, 5
    for k in range(300):
        gaps = (A * np.square(sent[:, None] - sent).sum(axis=2)).sum(axis=1)
        who = 8 * np.square(sent - x).sum(axis=1) > 0.3 * gaps + (0.1 * np.exp(-k * h)) ** 2
        sent, events = np.where(who[:, None], x, sent), events + who.sum()
        coupling = 2 * (2 * sent - A @ sent)
        x, v = (
            x - h * ([c.gradient(row) for c, row in zip(AGENTS, x, strict=True)] + coupling + v),
            v + h * coupling,
        )
    trigger = T.Local(0.3, epsilon=lambda t: 0.1 * np.exp(-t))
    result = solve(
        AGENTS, "ring", flow=PI, trigger=trigger, integrator="euler", step=h, until=3, x0=START
    )
    np.testing.assert_allclose(result.states, x, atol=1e-12)
    assert len(result.events) == events


def test_a_local_trigger_saves_a_quarter_of_the_messages_on_diabetes():
    X, y = arrays("diabetes")
    every, local = (solve(blocks(X, y), "ring", trigger=t, tol=1e-6) for t in ("periodic", "local"))
    assert distance(local.states, lstsq(X, y)) <= 1e-6
    assert local.rounds <= 3000
    assert local.messages <= 0.75 * every.messages


@pytest.mark.parametrize(
    "faults", [LinkFaults(loss=0.4), LinkFaults(delay=0.1), LinkFaults(0.2, 0.1)], ids=str
)
@pytest.mark.parametrize(
    ("method", "trigger"),
    [
        ("pi", None),
        ("pi", "local"),
        ("unbalanced", None),
        ("saddle-point", None),
        ("consensus", None),
    ],
)
def test_loss_and_delay_leave_the_limit_exact(method, trigger, faults):
    result = solve(
        AGENTS, "ring", method=method, trigger=trigger, faults=faults, x0=START, tol=1e-7
    )
    assert result.converged
    assert distance(result.states, OPTIMUM) <= 1e-7


def test_without_running_sums_loss_gives_a_biased_point_that_is_not_called_converged():
    class Naive(flows.ProportionalIntegral):
        conserved = None

    with pytest.warns(ConvergenceWarning):
        result = solve(AGENTS, "ring", flow=Naive(), faults=LinkFaults(loss=0.2), x0=START)
    assert np.ptp(result.states, axis=0).max() < 1e-9
    assert result.accuracy >= distance(result.states, OPTIMUM) > 1e-3


@pytest.mark.parametrize("faults", [LinkFaults(noise=1e-3), LinkFaults(quantization=1e-3)], ids=str)
def test_noise_and_quantization_leave_an_error_of_their_size_and_say_so(faults):
    with pytest.warns(ConvergenceWarning):
        result = solve(AGENTS, "ring", flow=PI, faults=faults, max_rounds=1500)
    assert 1e-6 < np.abs(result.states - OPTIMUM).max() < 1e-2


@pytest.mark.long
def test_faults_follow_the_seed_and_not_the_placement():
    def run(**options):
        return solve(
            AGENTS,
            "ring",
            flow=PI,
            trigger="local",
            faults=LinkFaults(0.3, 0.1, 0.01, 1e-3),
            until=3,
            **options,
        )

    inline, spread, other = run(seed=1), run(seed=1, cluster=None, actors=3), run(seed=2)
    assert (inline.states == spread.states).all()
    assert inline.events.equals(spread.events)
    assert (inline.states != other.states).all()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "second-order", "trigger": "local"}, "never stops growing"),
        ({"method": "penalized-gradient", "trigger": "periodic"}, "does not come to rest"),
        ({"method": "adaptive", "faults": LinkFaults(loss=0.1)}, "adapt its weight differently"),
        ({"method": "newton", "trigger": "local"}, "newton does not take trigger"),
        ({"method": "pi", "initial": {"v": 1.0}}, "must sum to zero"),
        ({"method": "saddle-point", "mask": 1.0}, "no v to mask"),
    ],
)
def test_unsound_combinations_are_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        solve(AGENTS, "ring", **options)


def test_the_audit():
    assert privacy.audit(nx.cycle_graph(5)) == []
    assert privacy.audit(nx.star_graph(3)) == [(0, 1), (0, 2), (0, 3)]
    assert privacy.audit(nx.path_graph(4)) == [(1, 0), (2, 3)]
    assert privacy.audit(nx.DiGraph([(0, 1), (1, 2), (2, 0), (0, 2)])) == [(2, 0), (2, 1)]
    assert len(privacy.audit(nx.complete_graph(4))) == 12


@pytest.mark.parametrize("mask", [None, 5.0])
def test_an_exposed_gradient_is_reconstructed_from_messages_unless_masked(mask):
    """Agent 1 of a path hears agent 0, whose only neighbour it is."""
    h, flow = 0.05, flows.ProportionalIntegral(1.5, 2)
    options = {"flow": flow, "integrator": "euler", "step": h, "x0": START, "mask": mask}
    result = solve(AGENTS, "path", trigger=T.Periodic(h), until=2, record_messages=True, **options)
    heard, sent = (result.transcript[result.events.sender == agent] for agent in (0, 1))
    coupling = flow.beta * (heard - sent)[:-1]
    v = flow.alpha * h * (np.cumsum(coupling, axis=0) - coupling)
    guess = -(np.diff(heard, axis=0) / h + coupling + v) / flow.alpha
    error = guess - [AGENTS[0].gradient(x) for x in heard[:-1]]
    hidden = result.auxiliary["v"][0] - flow.alpha * h * flow.beta * (heard - sent).sum(axis=0)
    np.testing.assert_allclose(error, np.tile(hidden / flow.alpha, (len(error), 1)), atol=1e-11)
    assert np.abs(error).max() > 0.5 if mask else np.abs(error).max() < 1e-11
    assert distance(solve(AGENTS, "path", **options).states, OPTIMUM) <= 1e-8
