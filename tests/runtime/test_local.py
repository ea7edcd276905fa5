"""A Ray that rayopt starts: where it listens, and that nothing of it is left."""

import ipaddress
import json
import signal
import socket
import subprocess
import threading
import warnings

import numpy as np
import psutil
import pytest

import rayopt
from rayopt import costs
from rayopt.networks import named
from rayopt.results.files import read_tree
from rayopt.runtime import line, loopback, shipping
from rayopt.runtime.execute import locality_order, partition_agents
from rayopt.runtime.hooks import hooked
from tests.runtime.processes import Cluster, actors_under, alive, family, start, wait_until
from tests.support import distance, long, quadratics, solve, table

ENDLESS = """
costs = [{ expression = "(x - i)^2", repeat = 2 }]
network = "ring"
method = "pi"
integrator = { name = "euler", step = 1e-7 }
"""


def test_ray_still_has_the_private_names_that_keep_it_on_loopback(monkeypatch):
    loopback.require_known_ray()
    from ray._private.node import Node

    monkeypatch.delattr(Node, "start_api_server")
    with pytest.raises(rayopt.ClusterError, match="not started"), loopback.loopback_head():
        pytest.fail("Ray would have been started")


@pytest.mark.parametrize("number", [long(signal.SIGINT), signal.SIGKILL], ids=lambda n: n.name)
def test_a_run_stays_on_loopback_leaves_no_process_and_resumes(tmp_path, cli, number):
    (tmp_path / "w.toml").write_text(ENDLESS)
    (long_name := tmp_path / ("t" * 100)).mkdir()
    process = start(
        "-m", "rayopt", "run", "w.toml", "--out", "run", "--json", TMPDIR=str(long_name)
    )
    wait_until((tmp_path / "run" / "checkpoint.npz").exists)
    members = family(process)
    ends = [
        end
        for member in members
        for c in member.net_connections("inet")
        for end in (c.laddr, c.raddr)
        if end
    ]
    assert len(actors_under(process.pid)) == 2
    assert not any("dashboard.py" in word for member in members for word in member.cmdline())
    process.send_signal(number)
    out, err = process.communicate(timeout=60)
    addresses = [ipaddress.ip_address(end.ip) for end in ends]
    assert len(addresses) > 10
    assert all(
        (getattr(address, "ipv4_mapped", None) or address).is_loopback for address in addresses
    )
    wait_until(lambda: not any(map(alive, members)), 30)
    if number != signal.SIGKILL:
        assert (process.returncode, json.loads(out)["status"]) == (3, "interrupted")
        assert "rayopt resume run" in err and "Traceback" not in err
    # The checkpoint is not discarded unasked.
    assert cli("run", "w.toml", "--out", "run").status == 2
    reached = read_tree(tmp_path / "run" / "checkpoint.npz")["workers"][0]["traffic"]["rounds"]
    words = ["--max-rounds", reached + 200, "--cluster", "inline", "--json"]
    resumed, whole = cli("resume", "run", *words).json, cli("run", "w.toml", *words).json
    assert f"Resumed from the checkpoint at round {reached:,}." in resumed["notes"]
    assert (resumed["x"], resumed["rounds"]) == (whole["x"], whole["rounds"])


def test_sigterm_keeps_a_checkpoint_as_ctrl_c_does(tmp_path, monkeypatch):
    monkeypatch.setattr(rayopt.Result, "report", lambda *_: None)
    pending = [signal.SIGTERM]

    def gradient(x):
        if x[0] > 0.5 and pending:
            signal.raise_signal(pending.pop())
        return x - 1

    agents = [costs.Quadratic(1, -1), costs.Function(lambda x: 0, gradient, 1)]
    with pytest.raises(SystemExit), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solve(agents, "ring", method="pi", step=0.1, out=tmp_path, actors=2)
    resumed = solve(agents, "ring", method="pi", step=0.1, out=tmp_path, resume=True)
    assert "Resumed" in resumed.notes[-1] and resumed.x == pytest.approx([1])


USERS_RAY = """
import psutil, rayopt
from rayopt.runtime import loopback
with loopback.loopback_head():
    import ray
    ray.init(address="local", include_dashboard=False, num_cpus=1)
result = rayopt.solve([rayopt.costs.Quadratic(1, -k) for k in range(5)], "ring")
try:
    rayopt.solve([rayopt.costs.Function(abs, lambda x: 1 / 0, 1)])
except rayopt.AgentError:
    rayopt.shutdown()
    print(result.x[0].round(6), result.actors, ray.get(ray.remote(lambda: "alive").remote()),
    *result.notes)
"""


@pytest.mark.long
def test_a_users_own_ray_is_used_and_left_running():
    out, err = start("-c", USERS_RAY).communicate(timeout=120)
    assert out.startswith("2.0 1 alive 5 agents are more than 4 per CPU, so they were packed"), err


def test_an_error_in_a_cost_is_reported_once_and_its_actors_end(tmp_path):
    def gradient(x):
        if x[0] > 0.5:
            with open(tmp_path / "calls", "a") as file:
                file.write("x")
            raise ValueError("my own mistake")
        return x - 1

    rayopt.solve([costs.Quadratic(1, -1)] * 2, "ring")
    before = actors_under(psutil.Process().pid)
    with pytest.raises(
        rayopt.AgentError, match="agent 1 raised ValueError: my own mistake"
    ) as caught:
        rayopt.solve(
            [costs.Quadratic(1, -1), costs.Function(lambda x: 0, gradient, 1)], "ring", method="pi"
        )
    assert "in gradient" in caught.value.__notes__[0]
    assert (tmp_path / "calls").read_text() == "x"
    wait_until(lambda: sum(map(alive, before)) <= len(before) - 2)


def test_rows_never_reach_the_driver(cli):
    X, y = table("diamonds")
    X.assign(y=y).to_csv("a.csv", index=False)
    received = []
    with hooked(on_report=received.append):
        assert cli("lstsq", "a.csv", "--target", "y", "--agents", 2, "--json").json["rows"] == len(
            y
        )
    assert 0 < sum(map(len, received)) < X.size * 8 / 300


def test_many_more_agents_than_cpus_and_the_fallback_to_ray_calls():
    agents, optimum = quadratics(300, 3)
    inline, packed = solve(agents, "regular"), solve(agents, "regular", cluster=None, actors=2)
    with hooked(snapshot_every=50):
        called = solve(agents, "regular", cluster=None, actors=3, direct_lines=False)
    assert distance(inline.states, optimum) <= 1e-8
    assert (inline.states == packed.states).all() and (inline.states == called.states).all()


def test_a_large_merge_stays_among_the_actors_and_changes_nothing():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(3000, 400)), random.normal(size=3000)
    inline = rayopt.LinearRegression(agents=5, cluster="inline").fit(X, y)
    received = []
    with hooked(on_report=received.append):
        spread = rayopt.LinearRegression(agents=5, actors=3).fit(X, y)
    assert sum(map(len, received)) < 8 * 400**2 / 4
    assert (spread.coef_ == inline.coef_).all()


@pytest.mark.parametrize("name, value", [("RAY_USE_TLS", "1"), ("RAYOPT_DIRECT_LINES", "0")])
def test_no_line_is_opened_under_tls_or_when_switched_off(monkeypatch, name, value):
    agents, optimum = quadratics(2)
    rayopt.solve(agents)  # Ray is up, and has read its own settings
    monkeypatch.setenv(name, value)
    monkeypatch.setattr(line.Line, "to", lambda *_: pytest.fail("a line was opened"))
    assert distance(rayopt.solve(agents).x, optimum) <= 1e-8


UNDER_TLS = """
import sys, pandas, rayopt
from rayopt.runtime import line
line.Line.to = lambda *_: sys.exit("a line was opened")
table = pandas.DataFrame({"g": list("abab"), "y": [1.0, 2, 1, 2]})
print(rayopt.fit(table, "y", agents=2, cluster=sys.argv[1]).coef.round(9).tolist())
agents = [rayopt.costs.Quadratic(1, -k) for k in (1, 3)]
live = rayopt.solve(agents, "ring", live=True, tol=1e-4, cluster=sys.argv[1])
print(live.x.round(3), live.actors, live.details["live"]["lines"])
"""


@pytest.mark.long
def test_a_fit_on_a_cluster_with_tls(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=ray -addext"
    names = "subjectAltName=IP:127.0.0.1,DNS:localhost"
    subprocess.run([*command.split(), names, "-keyout", key, "-out", certificate], check=True)
    secured = {f"RAY_TLS_{name}": str(certificate) for name in ("SERVER_CERT", "CA_CERT")}
    secured |= {"RAY_USE_TLS": "1", "RAY_TLS_SERVER_KEY": str(key)}
    cluster = Cluster(2, **secured)
    try:
        out, err = start("-c", UNDER_TLS, cluster.address, **secured).communicate(timeout=120)
    finally:
        cluster.stop()
    assert out == "[1.0, 1.0]\n[2.] 2 0\n", err


@pytest.mark.long
def test_a_head_with_no_worker_asks_for_one_and_waits(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,3\n2,5\n4,9\n")
    cluster = Cluster(1, "--head-cpus", 0)
    try:
        words = ["lstsq", tmp_path / "a.csv", "--target", "y", "--json"]
        process = start("-m", "rayopt", *words, "--cluster", cluster.address)
        wait_until(lambda: process.stderr.readline().startswith("Waiting up to 600 s"))
        cluster.add_node()
        assert json.loads(process.communicate(timeout=60)[0])["coef"]["x"] == pytest.approx(2)
    finally:
        cluster.stop()


@pytest.mark.parametrize("victim", [long("raylet"), long("gcs_server")])
def test_the_death_of_our_own_ray_is_named(tmp_path, victim):
    (tmp_path / "w.toml").write_text(ENDLESS)
    process = start("-m", "rayopt", "run", tmp_path / "w.toml", "--out", tmp_path / "run")
    wait_until((tmp_path / "run" / "checkpoint.npz").exists)
    members = family(process)
    next(member for member in members if member.name() == victim).kill()
    _, err = process.communicate(timeout=50)
    assert "Ray that rayopt started has died" in err and "rayopt resume" in err
    wait_until(lambda: not any(map(alive, members)), 30)


def test_an_unknown_ray_is_not_started(monkeypatch):
    monkeypatch.setattr("ray.__version__", "2.99.0")
    with pytest.raises(rayopt.ClusterError, match="2.99.0.*inline"), loopback.loopback_head():
        pytest.fail("Ray would have been started")


def test_packing_cuts_few_links_however_the_agents_are_numbered():
    shuffle = np.random.default_rng(0).permutation(1000)
    graph = named("ring", 1000).adjacency[shuffle][:, shuffle]
    partition = partition_agents(locality_order(1000, [graph]), 4, [None] * 1000, False)
    host = partition.owner[np.argsort(partition.order)]
    assert (host[graph.nonzero()[0]] != host[graph.nonzero()[1]]).sum() <= 2 * 6


def test_a_line_admits_only_the_caller_with_the_secret():
    listener = line.Listener("127.0.0.1")
    server = threading.Thread(target=listener.serve, args=[bytes.upper])
    server.start()
    with socket.create_connection(listener.endpoint[:2]) as stranger:
        stranger.sendall(bytes(32))
        assert stranger.recv(1) == b""
    caller = line.Line.to(listener.endpoint, 5)
    caller.send(b"a" * 3_000_000)
    assert caller.receive() == b"A" * 3_000_000
    caller.close()
    server.join()


def test_a_node_without_rayopt_is_sent_the_whole_package():
    assert {"rayopt/__init__.py", "rayopt/runtime/worker.py"} <= shipping.package_code().keys()
