"""A real cluster of three nodes, and real deaths. The tests that kill nodes come last."""

import json
import os
import signal
import time
from contextlib import contextmanager

import numpy as np
import pytest

import rayopt
from rayopt import costs
from rayopt.experiments.run import run_file
from rayopt.runtime.hooks import hooked
from tests.runtime.processes import Cluster, start, wait_until
from tests.support import distance, long, lstsq, quadratics, solve, table, weights


@pytest.fixture(scope="module")
def cluster():
    rayopt.shutdown()
    nodes = Cluster(3)
    yield nodes
    rayopt.shutdown()
    nodes.stop()


@pytest.fixture(scope="module")
def workloads(tmp_path_factory):
    """Each kind of run on three agents, and its undisturbed result."""
    folder = tmp_path_factory.mktemp("data")
    for name in ("diabetes", "cancer"):
        X, y = table(name)
        X.assign(y=y).to_csv(folder / f"{name}.csv", index=False)
    ring = {"network": {"graph": "ring", "agents": 3}}
    given = ring | {"costs": [{"expression": "(x - i)^2 + exp(x)", "repeat": 3}], "method": "pi"}
    given["run"] = {"tol": 1e-4}
    kinds = {
        "flow": given,
        "trigger": given | {"trigger": "local", "links": {"loss": 0.1}},
        "consensus": ring | {"data": {"files": str(folder / "diabetes.csv"), "target": "y"}},
        "newton": {
            "network": {"agents": 3},
            "data": {"problem": "svm", "files": str(folder / "cancer.csv"), "target": "y"},
        },
    }
    return {
        name: (content, run_file(content, {"cluster.address": "inline"}))
        for name, content in kinds.items()
    }


@contextmanager
def sabotage(*plans):
    """Each plan is (when, what): `what()` happens once, as soon as `when(progress)` holds."""
    pending = list(plans)

    def watch(progress):
        if pending and pending[0][0](progress):
            pending.pop(0)[1]()

    with hooked(each_round=watch, snapshot_every=10):
        yield
    assert not pending


def loading(run):
    return run.phase == "loading"


def past(rounds):
    return lambda run: run.phase == "solving" and run.rounds >= rounds


def same(result, whole):
    assert result.converged

    np.testing.assert_allclose(result.states, whole.states, rtol=1e-10, atol=0)
    assert (result.rounds, result.messages, len(result.history)) == (
        whole.rounds,
        whole.messages,
        len(whole.history),
    )


def test_actors_spread_over_the_nodes_and_bring_rayopts_code(cluster):
    def where(x):
        import ray
        from threadpoolctl import threadpool_info

        import rayopt

        labels = ray.get_runtime_context().get_node_labels()
        sent = not os.path.isabs(rayopt.__file__)
        return (
            10 ** int(labels["site"][-1])
            * (1 + sent)
            * max(pool["num_threads"] for pool in threadpool_info())
        )

    result = rayopt.solve([costs.Function(where, lambda x: x - 1, 1)] * 3, cluster=cluster.address)
    assert sorted(str(int(result.value))) == ["1", "2", "2"]  # the driver's own node has the code


@pytest.mark.parametrize("kind", [long("flow"), long("trigger"), "consensus", "newton"])
def test_actors_die_while_loading_and_in_mid_run(cluster, workloads, capsys, kind):
    content, whole = workloads[kind]
    kill = lambda node: lambda: [actor.kill() for actor in cluster.actors(node)]  # noqa: E731
    early = loading if "data" in content else past(1)
    with sabotage((early, kill(1)), (past(whole.rounds // 2), kill(2))):
        result = run_file(content, {"cluster.address": cluster.address})
    same(result, whole)
    assert len(result.recoveries) == 2 and result.recoveries[1]["resumed_from"] > 0
    assert "was rebuilt" in result.notes[-1]
    assert not capsys.readouterr().out  # Ray's own account would spoil --json


KILLED_DRIVER = """
import json, os, signal, sys
from rayopt.experiments.run import run_file
from rayopt.runtime.hooks import hooked
from rayopt.storage.folder import RunFolder
content, address, folder, last = json.loads(sys.argv[1])
die = lambda run: run.rounds >= last and os.kill(os.getpid(), signal.SIGKILL)
with hooked(each_round=die, snapshot_every=1):
    run_file(content, {"cluster.address": address}, RunFolder(folder))
"""


@pytest.mark.parametrize("kind", [long("flow"), long("trigger"), long("consensus"), "newton"])
def test_the_driver_is_killed_and_the_run_resumed(cluster, workloads, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    content, whole = workloads[kind]
    plan = [content, cluster.address, str(tmp_path / kind), min(whole.rounds // 2, 60)]
    assert start("-c", KILLED_DRIVER, json.dumps(plan)).wait(120) == -signal.SIGKILL
    where = "inline" if kind in ("flow", "trigger") else cluster.address
    result = rayopt.resume(tmp_path / kind, cluster=where)
    same(result, whole)
    assert "Resumed from the checkpoint" in result.notes[-1]
    wait_until(lambda: not cluster.actors())


def test_a_pinned_file_is_opened_only_on_its_node(cluster, tmp_path, monkeypatch):
    X, y = table("diabetes")
    for name, rows in (("north", slice(0, 100)), ("south", slice(100, None))):
        X.assign(y=y)[rows].to_csv(tmp_path / f"{name}.csv", index=False)
    sites = [
        {"file": str(tmp_path / "north.csv"), "pin": "site=node1"},
        {"file": str(tmp_path / "south.csv"), "pin": "node2"},
    ]
    monkeypatch.setattr(
        "rayopt.data.formats.files.File.raw", lambda self: pytest.fail("the driver opened a file")
    )
    counts = []
    with sabotage((loading, lambda: counts.extend(len(cluster.actors(k)) for k in range(3)))):
        result = rayopt.run({"data": {"sites": sites, "target": "y"}}, cluster=cluster.address)
    assert counts == [0, 1, 1]
    assert distance(weights(result.summary), lstsq(X, y)) <= 1e-10
    with pytest.raises(rayopt.ClusterError, match='"site=mars".*offers: node0'):
        rayopt.solve(quadratics(1)[0], cluster=cluster.address, pins=["site=mars"])


def test_repeated_deaths_and_a_hung_actor_end_the_run_with_a_checkpoint(cluster, tmp_path):
    def run(trouble, folder, **options):
        def gradient(x):
            return trouble() if x[0] > 0.5 and not (tmp_path / "mended").exists() else x - 1

        agents = [costs.Quadratic(1, -1), costs.Function(lambda x: 0, gradient, 1)]
        options |= {"method": "pi", "step": 0.01, "resume": True, "out": tmp_path / folder}
        return rayopt.solve(
            agents, "ring", cluster=cluster.address if trouble else "inline", **options
        )

    with (
        hooked(deaths_in_place=2),
        pytest.raises(rayopt.ClusterError, match="keep dying.*agent 1.*checkpoint"),
    ):
        run(lambda: os._exit(1), "dying")
    with pytest.raises(rayopt.ClusterError, match="agent 1 has not answered for 4 s.*checkpoint"):
        run(lambda: time.sleep(1000), "hung", timeout=4)
    wait_until(lambda: not cluster.actors())
    (tmp_path / "mended").touch()
    assert run(None, "hung").x == pytest.approx([1])


def test_a_wrong_address_or_token_is_explained(cluster, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,3\n2,5\n4,9\n")
    words = ["-m", "rayopt", "lstsq", tmp_path / "a.csv", "--target", "y"]
    attempts = {
        "No Ray cluster answers": start(*words, RAY_ADDRESS="127.0.0.1:1"),
        "token is missing or wrong": start(
            *words, "--cluster", cluster.address, RAY_AUTH_TOKEN="0" * 64
        ),
    }
    for reason, process in attempts.items():
        _, err = process.communicate(timeout=60)
        assert (process.returncode, reason in err, "Traceback" in err) == (2, True, False), err


@pytest.mark.long
def test_a_node_dies_under_every_kind_of_run_at_once(cluster, workloads):
    """The runs are nested, so that one node's death finds each of them in mid-run."""
    results, waiting = {}, list(workloads)

    def start_next():
        if not waiting:
            return cluster.kill_node(2)
        content, whole = workloads[kind := waiting.pop(0)]
        with sabotage((past(whole.rounds // 2), start_next)):
            results[kind] = run_file(content, {"cluster.address": cluster.address})

    start_next()
    for kind, (_, whole) in workloads.items():
        same(results[kind], whole)
        assert results[kind].recoveries


def test_a_lost_pinned_site_ends_the_run(cluster, tmp_path):
    options = {"cluster": cluster.address, "pins": [None, "site=node1"], "out": tmp_path / "run"}
    with (
        sabotage((past(20), lambda: cluster.kill_node(1))),
        pytest.raises(rayopt.ClusterError, match='"site=node1".*checkpoint'),
    ):
        rayopt.solve(quadratics(2)[0], "ring", method="pi", **options)
    assert solve(quadratics(2)[0], "ring", method="pi", out=tmp_path / "run", resume=True).converged
