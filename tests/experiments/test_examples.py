"""The published algorithms in examples/, against plain recursions, on actors and in workloads."""

import networkx as nx
import numpy as np
import pytest

import rayopt
from rayopt import costs
from rayopt.baselines import Neighbours
from rayopt.experiments.plugins import load_plugins
from tests.support import ROOT, distance, solve

FILES = sorted(ROOT.glob("examples/*.py"))
KINDS = {name: kind for (_, name), kind in load_plugins(FILES).items()}
FLAGS = [word for file in FILES for word in ("--plugin", file)]
RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(4, 12, 2)), RANDOM.normal(size=(4, 12))
AGENTS = [costs.LeastSquares(*rows) for rows in zip(A, B, strict=True)]
OPTIMUM = np.linalg.lstsq(A.reshape(-1, 2), B.ravel())[0]
RING = nx.to_numpy_array(nx.cycle_graph(4))
W = (np.eye(4) + RING) / 3
STEP, STEPS = 0.02, 30


def gradients(x, batch=(range(12),) * 4):
    parts = zip(A, B, x, batch, strict=True)
    return np.array([12 / len(k) * (a[k] @ row - b[k]) @ a[k] for a, b, row, k in parts])


def recorded(monkeypatch, name):
    """What each call of a method of `Neighbours` returns, as a run goes on."""
    draws, draw = [], getattr(Neighbours, name)

    def recording(agents, argument):
        draws.append(draw(agents, argument))
        return draws[-1]

    monkeypatch.setattr(Neighbours, name, recording)
    return draws


def inline_and_on_actors(monkeypatch, **options):
    """The final states, which must be the same in both places."""
    inline = solve(AGENTS, "ring", step=STEP, **options)
    monkeypatch.undo()
    spread = rayopt.solve(AGENTS, "ring", step=STEP, actors=2, **options)
    assert spread.actors == 2 and (spread.states == inline.states).all()
    return inline


def test_each_is_short():
    assert len(FILES) == 3
    assert max(len(file.read_text().splitlines()) for file in FILES) <= 30


@pytest.mark.long
def test_fixed_time(monkeypatch):
    H = A.transpose(0, 2, 1) @ A
    x = np.array([np.linalg.lstsq(a, b)[0] for a, b in zip(A, B, strict=True)])
    for _ in range(STEPS):
        e = x[:, None] - x
        pull = (RING[..., None] * np.sign(e) * (abs(e) ** 0.5 + abs(e) ** 1.5)).sum(axis=1)
        x = x - STEP * np.linalg.solve(H, pull[..., None])[..., 0]
    flow = KINDS["fixed-time"](0.5, 1.5)
    result = inline_and_on_actors(monkeypatch, flow=flow, integrator="euler", until=STEP * STEPS)
    np.testing.assert_allclose(result.states, x, atol=1e-12)


@pytest.mark.long
def test_the_fixed_time_holds_however_far_apart_the_agents_start():
    """The linear flow is still e⁻⁸ of its start away by then."""
    for spread in (1, 1e4):
        agents = [costs.Quadratic(1, -spread * k) for k in range(4)]
        result = solve(agents, "ring", flow=KINDS["fixed-time"](0.5, 1.5), step=0.002, until=4)
        assert np.abs(result.states - 1.5 * spread).max() < 1e-4


def test_stochastic_tracking(monkeypatch):
    batches = recorded(monkeypatch, "batch")
    result = inline_and_on_actors(
        monkeypatch, method=KINDS["stochastic-tracking"](rows=4), until=STEPS
    )
    x = np.zeros((4, 2))
    y = g = gradients(x, batches[0])
    for batch in batches[1:]:
        x = W @ (x - STEP * y)
        y, g = W @ y + gradients(x, batch) - g, gradients(x, batch)
    np.testing.assert_allclose(result.states, x, atol=1e-12)
    assert result.details["gradient_calls"] == STEPS * 4 / 12


def test_local_steps(monkeypatch):
    coins = recorded(monkeypatch, "coin")
    result = inline_and_on_actors(monkeypatch, method=KINDS["scaffnew"](p=0.4), until=STEPS)
    x = h = np.zeros((4, 2))
    for heads in coins:
        u = x - STEP * (gradients(x) - h)
        x = (u + W @ u) / 2 if heads else u
        h = h + 0.4 / STEP * (x - u)
    np.testing.assert_allclose(result.states, x, atol=1e-12)
    assert 0 < result.messages == 8 * sum(coins) < 8 * STEPS
    assert distance(solve(AGENTS, "ring", method=KINDS["scaffnew"]()).states, OPTIMUM) <= 1e-8


def test_a_sweep_compares_them(cli, monkeypatch):
    monkeypatch.setattr("rayopt.experiments.sweep.write_sweep_report", lambda *_: None)
    sweep = cli("bench", ROOT / "examples/compare.toml", *FLAGS, "--cluster", "inline", "--json")
    assert [trial["reached"] for trial in sweep.json["trials"]] == [True] * 4


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The field of FixedTime is not smooth")
@pytest.mark.parametrize("name", KINDS)
def test_a_workload_runs_each_on_a_table(name, cli, tmp_path):
    (tmp_path / "w.toml").write_text(f"""
        data = {{ gaussian = {{ rows = 400, columns = 3, noise = 0.1 }} }}
        network = {{ graph = "ring", agents = 4 }}
        method = "{name}"
        run = {{ tol = 0.05, max_rounds = 3000 }}
    """)
    assert (
        cli("run", "w.toml", *FLAGS, "--cluster", "inline", "--json").json["status"] == "converged"
    )
