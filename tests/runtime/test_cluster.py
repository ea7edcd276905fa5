"""A real cluster of three nodes, and real deaths. The tests that kill nodes come last."""

import json
import os
import signal
import threading
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from packaging.version import Version

import rayopt
from rayopt import costs
from rayopt.experiments.run import run_file
from rayopt.runtime import session
from rayopt.runtime.hooks import hooked
from tests.runtime.processes import Cluster, start, wait_until
from tests.support import distance, long, lstsq, quadratics, solve, table, weights


@pytest.fixture(scope="module")
def cluster():
    rayopt.shutdown()
    nodes = Cluster(1)
    session.connect(nodes.address)  # an older Ray would seat the driver on any node of this address
    nodes.add_node()
    nodes.add_node()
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


def on_every_node(cluster, content):
    """On a busy machine, a run that did not wait might go on with fewer CPUs."""
    return run_file(content, {"cluster.address": cluster.address, "cluster.wait": 60})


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

    result = rayopt.solve(
        [costs.Function(where, lambda x: x - 1, 1)] * 3, cluster=cluster.address, wait=60
    )
    assert sorted(str(int(result.value))) == ["1", "2", "2"]  # the driver's own node has the code


@pytest.mark.parametrize("kind", [long("flow"), long("trigger"), long("consensus"), "newton"])
def test_actors_die_while_loading_and_in_mid_run(cluster, workloads, capsys, kind):
    content, whole = workloads[kind]
    kill = lambda node: lambda: [actor.kill() for actor in cluster.actors(node)]  # noqa: E731
    early = loading if "data" in content else past(1)
    with sabotage((early, kill(1)), (past(whole.rounds // 2), kill(2))):
        result = on_every_node(cluster, content)
    same(result, whole)
    assert len(result.recoveries) == 2 and result.recoveries[1]["resumed_from"] > 0
    assert "was rebuilt" in result.notes[-1]
    assert not capsys.readouterr().out  # Ray's own account would spoil --json


@pytest.mark.long
@pytest.mark.parametrize("changed", [False, long(True)])
def test_a_rebuilt_agent_goes_by_its_rows_and_not_by_their_date(
    cluster, workloads, tmp_path, changed
):
    content, whole = workloads["newton"]
    text = Path(content["data"]["files"]).read_text()
    (path := tmp_path / "copy.csv").write_text(text)
    before = path.stat().st_mtime_ns

    def replace_and_kill():
        place = text.index(".", len(text) // 2) + 1
        digit = str((int(text[place]) + changed) % 10)
        path.write_text(text[:place] + digit + text[place + 1 :])
        os.utime(path, ns=(before, before if changed else before + 10**12))
        for actor in cluster.actors(1):
            actor.kill()

    content = content | {"data": content["data"] | {"files": str(path)}}
    with sabotage((past(whole.rounds - 5), replace_and_kill)):
        if changed:
            with pytest.raises(rayopt.InputError, match=r"copy.csv \(part 2\) has changed"):
                on_every_node(cluster, content)
        else:
            same(result := on_every_node(cluster, content), whole)
            assert result.recoveries[0]["resumed_from"] > 0


KILLED_DRIVER = """
import json, os, signal, sys
from rayopt.experiments.run import run_file
from rayopt.runtime.hooks import hooked
from rayopt.results.folder import RunFolder
content, address, folder, last = json.loads(sys.argv[1])
die = lambda run: run.rounds >= last and os.kill(os.getpid(), signal.SIGKILL)
with hooked(each_round=die, snapshot_every=1):
    run_file(content, {"cluster.address": address}, RunFolder(folder))
"""


@pytest.mark.long
@pytest.mark.parametrize("kind", ["flow", "trigger", "consensus", "newton"])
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


@pytest.mark.long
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
    attempts = {"No Ray cluster answers": start(*words, RAY_ADDRESS="127.0.0.1:1")}
    if Version(version("ray")) >= Version("2.52"):  # the first with tokens
        wrong = start(*words, "--cluster", cluster.address, RAY_AUTH_TOKEN="0" * 64)
        attempts["token is missing or wrong"] = wrong
    for reason, process in attempts.items():
        _, err = process.communicate(timeout=60)
        assert (process.returncode, reason in err, "Traceback" in err) == (2, True, False), err


def free_cpus():
    import ray

    return ray.available_resources().get("CPU", 0)


@contextmanager
def tenant(cpus):
    from ray.util import placement_group, remove_placement_group

    group = placement_group([{"CPU": 1}] * cpus)
    assert group.wait(30)
    try:
        yield lambda: remove_placement_group(group)
    finally:
        remove_placement_group(group)


def test_cpus_are_held_for_the_run_alone_and_idle_actors_end(cluster, monkeypatch):
    monkeypatch.setattr(session, "_IDLE_SECONDS", 1.0)
    X, y = table("diabetes")
    with sabotage((loading, lambda: wait_until(lambda: free_cpus() == 1, 5))):
        rayopt.fit(X.assign(y=y), "y", cluster=cluster.address, agents=2)
    assert len(cluster.actors()) == 2
    wait_until(lambda: free_cpus() == 3, 5)
    wait_until(lambda: not cluster.actors(), 10)


@pytest.mark.long
def test_a_busy_cluster_is_waited_for_and_shared(cluster, caplog):
    agents, optimum = quadratics(5)
    session.connect(cluster.address)
    with tenant(2), tenant(1) as leave:
        with pytest.raises(rayopt.ClusterError, match="No CPU came free in 0.5 s.*--wait"):
            rayopt.solve(agents, wait=0.5)
        threading.Timer(2.5, leave).start()
        result = rayopt.solve(agents)
    assert "Waiting up to 600 s" in caplog.text
    assert result.actors == 1 and "1 of its 3 CPUs" in result.notes[0]
    assert distance(result.x, optimum) <= 1e-8


@pytest.mark.long
def test_a_fit_inside_an_actor_that_holds_the_last_cpu(cluster):
    import ray

    class Caller:
        def solve(self):
            import rayopt

            return rayopt.solve([rayopt.costs.Quadratic(1, -k) for k in range(3)]).x

    session.connect(cluster.address)
    with tenant(2):
        caller = ray.remote(num_cpus=1)(Caller).remote()
        assert ray.get(caller.solve.remote(), timeout=60) == pytest.approx([1])
    ray.kill(caller)


@pytest.mark.long
def test_two_drivers_at_once_never_hold_more_than_there_is(cluster, workloads):
    from ray.util import placement_group_table

    content, whole = workloads["newton"]
    words = ["svm", content["data"]["files"], "--target", "y", "--agents", 3, "--json"]
    session.connect(cluster.address)
    drivers, held = [start("-m", "rayopt", *words, "--cluster", cluster.address) for _ in "ab"], []
    while any(driver.poll() is None for driver in drivers):
        groups = placement_group_table().values()
        held.append(sum(len(group["bundles"]) for group in groups if group["state"] == "CREATED"))
        time.sleep(0.05)
    assert max(held) == 3
    for driver in drivers:
        assert json.loads(driver.communicate()[0])["objective"] == pytest.approx(whole.value, 1e-12)


def test_another_host_on_the_same_port_is_another_cluster(cluster):
    port = cluster.address.rpartition(":")[2]
    assert session.connect(cluster.address) is session.connect(f"localhost:{port}")
    with pytest.raises(rayopt.ClusterError, match="already connected"):
        session.connect(f"127.0.0.2:{port}")


@pytest.mark.long
def test_a_ray_dataset_is_fitted_once_through_a_death_and_predicted(cluster):
    import ray

    session.connect(cluster.address)
    X, y = table("diamonds")
    frame = X.assign(y=y, id=range(len(y)), part=[f"p{k % 7}" for k in range(len(y))])
    options = {"drop": "id", "errors": "cluster:part", "agents": 3}
    whole = rayopt.fit(frame, "y", cluster="inline", **options)
    rows = pa.Table.from_pandas(frame, preserve_index=False)
    dataset = ray.data.from_arrow([rows[:1000], rows[1000:]]).random_shuffle()
    received = []
    kill = lambda: cluster.actors()[0].kill()  # noqa: E731
    with hooked(on_report=received.append), sabotage((lambda run: run.rounds >= 2, kill)):
        model = rayopt.fit(dataset, "y", **options)
    assert sum(map(len, received)) < X.size * 8 / 30
    assert model.result.recoveries and model.result.summary["rows"] == len(y)
    assert np.allclose(model.standard_errors, whole.standard_errors, 1e-9, 0)
    lazy = model.predict(dataset)
    assert lazy.context.execution_options.preserve_order
    assert not dataset.context.execution_options.preserve_order
    assert not ray.data.DataContext.get_current().execution_options.preserve_order
    predicted = pd.DataFrame(lazy.take_all()).sort_values("id")
    assert np.allclose(predicted.prediction.to_numpy(float), whole.predict(frame), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("fault", ["drain", long("freeze"), long("kill_node")])
def test_agents_leave_a_node_that_goes(cluster, workloads, fault):
    content, whole = workloads["consensus"]
    node = 2 if fault == "drain" else cluster.add_node()

    def strike():
        assert cluster.actors(node)
        getattr(cluster, fault)(node)
        time.sleep(0.6)  # the run is shorter than the interval between looks for notices

    with sabotage((past(whole.rounds // 2), strike)):
        result = on_every_node(cluster, content)
    same(result, whole)
    assert len(result.recoveries) == 1, result.recoveries
    (recovery,) = result.recoveries
    if fault == "drain":
        assert recovery["resumed_from"] == recovery["round"] and "draining" in recovery["cause"]
        assert not run_file(content, {"cluster.address": cluster.address}).recoveries
    cluster.kill_node(node)


@pytest.mark.long
def test_a_lost_pinned_site_ends_the_run(cluster, tmp_path):
    options = {"cluster": cluster.address, "pins": [None, "site=node1"], "out": tmp_path / "run"}
    with (
        sabotage((past(20), lambda: cluster.kill_node(1))),
        pytest.raises(rayopt.ClusterError, match='"site=node1".*checkpoint'),
    ):
        rayopt.solve(quadratics(2)[0], "ring", method="pi", **options)
    assert solve(quadratics(2)[0], "ring", method="pi", out=tmp_path / "run", resume=True).converged
