"""Direct solves are sized by the workers' nodes, alike on every worker and after a resume."""

import itertools

import numpy as np
import pandas as pd
import pytest

import rayopt
from rayopt.linear import capacity, problem
from rayopt.linear.capacity import agents_with_room, node_limits
from rayopt.runtime.hooks import hooked
from tests.support import dummies, lstsq

GIB = 2**30
TINY = 100_000  # bytes, in which a direct solve of the table below does not fit


@pytest.mark.parametrize(
    ("memory", "agents", "dense", "sparse"),
    [(2, 1, 5_792, 5_792), (8, 4, 8_192, 10_000), (256, 4, 46_340, 53_509)],
)
def test_the_manuals_limits_fit_their_nodes(memory, agents, dense, sparse):
    assert node_limits(memory * GIB, agents) == (sparse, dense)
    assert 8 * max(6 * sparse**2, (4 + 2 * agents) * dense**2) <= 0.75 * memory * GIB


@pytest.mark.parametrize("memory", [2, 8, 24, 256])
def test_the_default_agents_leave_room_for_a_direct_solve(monkeypatch, memory):
    monkeypatch.setattr(capacity, "available_memory", lambda: memory * GIB)
    for columns in range(1000, node_limits(memory * GIB, 1).dense, 97):
        assert node_limits(memory * GIB, agents_with_room(columns)).dense >= columns


def test_agents_are_counted_by_node():
    apart = [(f"pod-{k // 4}", 8 * GIB) for k in range(16)]
    assert capacity._of_tightest_node([("big", 256 * GIB), *apart]).dense == 8_192
    assert capacity._of_tightest_node([("pod", 8 * GIB)] * 16).dense < 5_000


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    levels = {name: random.choice([f"{name}{k:03}" for k in range(150)], 3000) for name in "gh"}
    return pd.DataFrame({"x": random.normal(size=3000), "y": random.normal(size=3000)} | levels)


@pytest.fixture
def on_nodes(monkeypatch):
    """Fit with the workers on nodes of these sizes. Returns the model and the approaches taken."""
    real = problem.approach_for

    def fit(sizes, data, **options):
        taken, turns = set(), itertools.cycle(sizes)

        def watched(*arguments):
            approach = real(*arguments)
            if approach.layout.coding:
                taken.add(type(approach).__name__)
            return approach

        monkeypatch.setattr(problem, "approach_for", watched)
        monkeypatch.setattr(capacity, "available_memory", lambda: next(turns))
        return rayopt.fit(data, "y", cluster="inline", agents=2, actors=2, **options), taken

    return fit


@pytest.mark.parametrize(
    ("sizes", "approach"),
    [((GIB, GIB), "FromLevels"), ((GIB, TINY), "FromRows"), ((TINY, GIB), "FromRows")],
)
def test_every_worker_goes_by_the_tightest_node(on_nodes, rows, sizes, approach):
    model, taken = on_nodes(sizes, rows)
    assert taken == {approach}
    assert np.allclose(model.coef, lstsq(dummies(rows.drop(columns="y")), rows.y), atol=1e-6)


@pytest.mark.long
def test_a_run_that_is_resumed_on_larger_nodes_keeps_its_approach(on_nodes, rows, tmp_path):
    whole, _ = on_nodes([TINY], rows)

    def crash(progress):
        if (tmp_path / "run" / "checkpoint.npz").exists():
            raise ZeroDivisionError

    with hooked(each_round=crash, snapshot_every=1), pytest.raises(ZeroDivisionError):
        on_nodes([TINY], rows, out=tmp_path / "run")
    resumed, taken = on_nodes([GIB], rows, out=tmp_path / "run", resume=True)
    assert taken == {"FromRows"} and any("Resumed" in note for note in resumed.result.notes)
    assert resumed.coef.equals(whole.coef)
