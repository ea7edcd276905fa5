"""Runs behind ray://, on a real Ray Client server. A test that breaks one has its own."""

import contextlib
import json
import os
import pty
import signal
import threading

import numpy as np
import pandas as pd
import pytest

import rayopt
from rayopt import costs
from rayopt.runtime import placement
from rayopt.runtime.hooks import hooked
from tests.runtime.client_server import ClientServer, Program, end
from tests.runtime.processes import actors_under, start, wait_until
from tests.support import distance, long, lstsq, quadratics, weights, with_ones


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ClientServer(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture(scope="module")
def shared_program(server):
    with Program(server) as running:
        yield running


def connect_as_user(address):
    import ray

    ray.init(address, log_to_driver=False)


def disconnect():
    import ray

    rayopt.shutdown()
    ray.shutdown()


@pytest.fixture(scope="module", params=["cluster=", long("ray.init")])
def program(request, server, shared_program):
    """A program whose runs go to the server, by `**program.where` or by its own `ray.init`."""
    shared_program.where = {"cluster": server.address}
    if request.param == "ray.init":
        shared_program.where = {}
        shared_program.call(connect_as_user, server.address)
    yield shared_program
    shared_program.call(disconnect)


def rows(count, columns):
    random = np.random.default_rng(0)
    X = random.normal(size=(count, columns))
    return X, X @ random.normal(size=columns) + random.normal(size=count)


def as_frame(X, y):
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def with_trouble(trouble, after, run, *arguments, **options):
    """Return the run's result. `trouble()` happens once in it, `after` so many rounds."""
    pending = [trouble]

    def watch(progress):
        if pending and progress.phase == "solving" and progress.rounds >= after:
            pending.pop()()

    with hooked(each_round=watch, snapshot_every=5):
        return run(*arguments, **options)


def all_cpus_are_free():
    import ray

    return wait_until(lambda: ray.available_resources().get("CPU") == 2)


@pytest.mark.long
def test_a_wide_fit_merges_among_the_actors(program):
    X, y = rows(3500, 400)

    def fit(where):
        received = []
        with hooked(on_report=received.append):
            model = rayopt.LinearRegression(agents=2, **where).fit(X, y)
        return weights(model), sum(map(len, received))

    before = program.printed
    found, received = program.call(fit, program.where)
    assert distance(found, lstsq(X, y)) <= 1e-10
    assert received < 8 * 400**2 / 4
    assert program.printed == before  # the rows are over 10 MB, at which Ray would warn
    assert program.call(all_cpus_are_free)


def test_shared_rows_are_fitted_on_the_cluster_and_inline(program):
    X, y = rows(200, 3)

    def fits(where):
        data = rayopt.share(X, y, agents=2, **where)
        models = rayopt.LinearRegression(**where), rayopt.LinearRegression(cluster="inline")
        return [weights(model.fit(data)) for model in models]

    assert distance(program.call(fits, program.where), lstsq(X, y)) <= 1e-10


def test_a_lost_actor_is_rebuilt(server, program):
    agents, optimum = quadratics(2)
    head = server.cluster.process.pid
    options = {"method": "pi", "tol": 1e-3, "wait": 60} | program.where

    def kill():
        actors_under(head)[0].kill()

    before = program.printed
    result = program.call(with_trouble, kill, 20, rayopt.solve, agents, "ring", **options)
    assert result.converged and distance(result.states, optimum) <= 1e-3
    (recovery,) = result.recoveries
    assert recovery["resumed_from"] > 0 and recovery["cause"] == "its process died"
    assert program.printed == before  # Ray's own account would spoil --json


@pytest.mark.long
def test_a_frame_is_fitted_and_a_file_predicted_on_actors(program, tmp_path):
    X, y = rows(200, 3)
    frame = as_frame(X, y)
    frame.to_csv(tmp_path / "a.csv", index=False)

    def predictions(where):
        rayopt.Result.report = lambda *_: None
        rayopt.fit(frame, "y", agents=2, out=tmp_path / "run", **where)
        return rayopt.predict(tmp_path / "run", tmp_path / "a.csv", actors=2, **where).values

    found = program.call(predictions, program.where)
    assert distance(found, with_ones(X) @ lstsq(X, y)) <= 1e-10


@pytest.mark.long
def test_the_server_may_be_named_again_but_no_other(server, program):
    agents, optimum = quadratics(2)
    program.call(rayopt.solve, agents, **program.where)
    result = program.call(rayopt.solve, agents, cluster=f"ray://localhost:{server.port}")
    assert distance(result.x, optimum) <= 1e-8
    with pytest.raises(rayopt.ClusterError, match=f"already connected to Ray at {server.address}"):
        program.call(rayopt.solve, agents, cluster="ray://127.0.0.1:1")


# A cost that seems to be halfway through a file, until the test has seen the terminal say so.
SLOW_READER = """
import os, time
from rayopt import costs
from rayopt.runtime import meter

class SlowReader(costs.Cost):
    name = "slow-reader"
    size = 1

    def __init__(self, i, seen):
        self.centre, self.seen = i, seen

    def value(self, x):
        return float((x[0] - self.centre) ** 2 / 2)

    def gradient(self, x):
        meter.tracks[:] = [meter.Track(total_bytes=2e6, number=1, rows=500, bytes=1e6)]
        while "RAY_RAYLET_PID" in os.environ and not os.path.exists(self.seen):
            time.sleep(0.05)
        return x - self.centre
"""


@contextlib.contextmanager
def at_a_terminal(server, *words):
    """Start the command with a terminal for its stderr. Yield it, and a function for the text."""
    ours, theirs = pty.openpty()
    shown = bytearray()

    def read():
        with contextlib.suppress(OSError):  # which is how a terminal ends
            while piece := os.read(ours, 4096):
                shown.extend(piece)

    environment = server.environment | {"TERM": "xterm", "RAY_ENABLE_AUTO_CONNECT": "0"}
    words = ["-m", "rayopt", *words, "--cluster", server.address, "--json"]
    process = start(*words, popen={"stderr": theirs}, **environment)
    os.close(theirs)
    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    try:
        yield process, lambda: shown.decode(errors="replace")
    finally:
        end(process)
        reader.join(60)
        os.close(ours)


@pytest.mark.long
def test_a_terminal_shows_how_far_busy_actors_have_read(server, tmp_path):
    seen, workload, plugin = tmp_path / "seen", tmp_path / "w.toml", tmp_path / "mine.py"
    plugin.write_text(SLOW_READER)
    workload.write_text(f'costs = [{{ name = "slow-reader", seen = "{seen}", repeat = 2 }}]')
    with at_a_terminal(server, "run", workload, "--plugin", plugin) as (process, shown):
        wait_until(lambda: "Reading, pass 1" in shown() or process.poll() is not None, 120)
        seen.touch()
        out, _ = process.communicate(timeout=120)
    assert process.returncode == 0, shown()
    assert "rows, 50% of" in shown()
    assert json.loads(out)["x"] == pytest.approx([np.mean([1, 2])])


@pytest.mark.long
def test_ctrl_c_keeps_a_checkpoint_that_resumes(server, cli, tmp_path):
    workload, folder = tmp_path / "w.toml", tmp_path / "run"
    workload.write_text(
        'costs = [{ expression = "(x - i)^2", repeat = 2 }]\nnetwork = "ring"\nmethod = "pi"\n'
        'integrator = { name = "euler", step = 1e-7 }'
    )
    with at_a_terminal(server, "run", workload, "--out", folder) as (process, shown):
        wait_until(lambda: (folder / "checkpoint.npz").exists() and "Round" in shown(), 120)
        process.send_signal(signal.SIGINT)
        stopped = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, stopped["status"]) == (3, "interrupted")
    assert "rayopt resume" in shown() and "Traceback" not in shown()
    limit = ["--max-rounds", stopped["rounds"] + 100]
    with at_a_terminal(server, "resume", folder, *limit) as (process, shown):
        resumed = json.loads(process.communicate(timeout=120)[0])
    whole = cli("run", workload, *limit, "--cluster", "inline", "--json").json
    assert "Resumed from the checkpoint" in resumed["notes"][-1]
    assert (resumed["x"], resumed["rounds"]) == (whole["x"], whole["rounds"])


@pytest.mark.long
def test_ctrl_c_during_a_reservation_leaves_no_cpu_held(program):
    def interrupted_run(where):
        reserve = placement.placement_group

        def reserve_and_interrupt(*arguments, **options):
            group = reserve(*arguments, **options)
            group.wait(60)
            signal.raise_signal(signal.SIGINT)
            return group

        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(placement, "placement_group", reserve_and_interrupt)
            rayopt.solve(quadratics(2)[0], **where)

    program.call(interrupted_run, program.where)
    assert program.call(all_cpus_are_free)


@pytest.mark.long
def test_a_busy_cluster_is_shared_and_a_pin_is_kept(program):
    agents, optimum = quadratics(2)

    def beside_a_tenant(where):
        from ray.util import placement_group, remove_placement_group

        pinned = rayopt.solve(agents, pins=["site=node0", None], **where)
        group = placement_group([{"CPU": 1}])
        assert group.wait(60)
        try:
            return pinned, rayopt.solve(agents, **where)
        finally:
            remove_placement_group(group)

    pinned, crowded = program.call(beside_a_tenant, program.where)
    assert distance([pinned.x, crowded.x], optimum) <= 1e-8
    assert "1 of its 2 CPUs" in crowded.notes[0]


@pytest.mark.long
@pytest.mark.parametrize("run_on", ["inline", "actors"])
def test_a_sweep(program, run_on):
    sweep = {"workload": {"costs": quadratics(2)[0], "network": "ring"}, "accuracy": 1e-3}
    sweep["grid"] = {"method": ["nids", "pi"]}
    whole = rayopt.bench(sweep, cluster="inline").table
    if run_on == "actors":
        sweep["run_on"] = run_on
    table = program.call(rayopt.bench, sweep, **program.where).table
    assert table.reached.all() and list(table.rounds) == list(whole.rounds)


@pytest.mark.long
def test_a_cost_may_hold_rays_references_and_its_faults_are_named(program, tmp_path):
    (tmp_path / "only_here.py").write_text("def gradient(x):\n    return x\n")

    def with_a_reference(where):
        import ray

        rayopt.share(*rows(4, 1), **where)  # which connects
        centre = ray.put(3.0)
        cost = costs.Function(lambda x: 0, lambda x: x - ray.get(centre), 1)
        return rayopt.solve([cost] * 2, "ring", method="pi", tol=1e-4, **where).x

    def with_a_lock(where):
        lock = threading.Lock()
        rayopt.solve([costs.Function(lambda x: lock.locked(), lambda x: x, 1)], **where)

    def with_a_module(where):
        with pytest.MonkeyPatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            from only_here import gradient

            rayopt.solve([costs.Function(lambda x: 0, gradient, 1)], **where)

    assert program.call(with_a_reference, program.where) == pytest.approx([3], 1e-3)
    with pytest.raises(rayopt.InputError, match="cannot be sent to its actor"):
        program.call(with_a_lock, program.where)
    with pytest.raises(rayopt.ClusterError, match="cannot import.*only_here"):
        program.call(with_a_module, program.where)
    with pytest.raises(rayopt.AgentError, match="ZeroDivisionError"):
        program.call(rayopt.solve, [costs.Function(abs, lambda x: 1 / 0, 1)], **program.where)


@pytest.mark.long
def test_a_ray_dataset_is_fitted_or_refused(program):
    X, y = rows(200, 3)
    frame = as_frame(X, y)

    def fit(where, lazy):
        import ray

        rayopt.share(X, y, **where)  # which connects
        dataset = ray.data.from_pandas(frame)
        dataset = dataset.map_batches(lambda batch: batch) if lazy else dataset
        return weights(rayopt.fit(dataset, "y", agents=2, **where).result.summary)

    assert distance(program.call(fit, program.where, lazy=False), lstsq(X, y)) <= 1e-10
    try:
        found = program.call(fit, program.where, lazy=True)
    except rayopt.InputError as refusal:  # whether Ray can run it depends on its version
        assert "cannot run a dataset behind Ray Client" in str(refusal)
    else:
        assert distance(found, lstsq(X, y)) <= 1e-10


@pytest.mark.long
def test_a_ray_dataset_is_predicted_or_refused_at_once(program):
    X, y = rows(200, 3)
    frame = as_frame(X, y)

    def predict(where):
        import ray

        rayopt.share(X, y, **where)  # which connects
        model = rayopt.fit(frame, "y", cluster="inline")
        try:
            lazy = model.predict(ray.data.from_pandas(frame))
        except rayopt.InputError as refusal:  # whether Ray can run it depends on its version
            return str(refusal)
        return [row["prediction"] for row in lazy.take_all()]

    found = program.call(predict, program.where)
    if isinstance(found, str):
        assert "cannot run a dataset behind Ray Client" in found
    else:
        assert np.allclose(found, with_ones(X) @ lstsq(X, y))


@pytest.mark.long
def test_shutdown_ends_only_rayopts_connection_and_a_new_one_starts_afresh(server):
    X, y = rows(50, 2)

    def fit(**where):
        return weights(rayopt.LinearRegression(agents=2, **where).fit(X, y))

    def connected_after_shutdown():
        import ray

        rayopt.shutdown()
        return ray.is_initialized()

    def reconnect(address):
        import ray

        ray.shutdown()
        connect_as_user(address)

    # While another client stays, this server gives every connection the same job.
    with Program(server) as other, Program(server) as program:
        other.call(connect_as_user, server.address)
        found = [program.call(fit, cluster=server.address)]
        assert not program.call(connected_after_shutdown)
        for _ in range(2):
            program.call(reconnect, server.address)
            found.append(program.call(fit))
        assert program.call(connected_after_shutdown)
        wait_until(lambda: not server.cluster.actors())
        assert program.finish() == 0 and "Traceback" not in program.printed
    assert distance(found, lstsq(X, y)) <= 1e-10


@pytest.mark.long
def test_a_wrong_token_is_explained(server):
    with (
        Program(server, RAY_AUTH_TOKEN="0" * 64) as program,
        pytest.raises(rayopt.ClusterError, match="token"),
    ):
        program.call(rayopt.solve, quadratics(2)[0], cluster=server.address)


@pytest.mark.long
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fault: fault.name)
def test_agents_leave_a_node_that_dies_or_freezes(tmp_path, fault):
    agents, optimum = quadratics(4)
    with ClientServer(tmp_path) as server, Program(server) as program:
        program.call(connect_as_user, server.address)  # while only the head can seat the server
        node = server.cluster.add_node()
        raylet = server.cluster.raylets[node]

        def strike():
            for pid in [raylet, *(actor.pid for actor in actors_under(raylet))]:
                os.kill(pid, fault)

        options = {"method": "pi", "tol": 1e-4, "wait": 60}
        try:
            result = program.call(with_trouble, strike, 20, rayopt.solve, agents, "ring", **options)
        finally:
            server.cluster.kill_node(node)
    assert result.recoveries and distance(result.states, optimum) <= 1e-3


@pytest.mark.long
def test_a_lost_server_ends_the_run_with_a_checkpoint_and_starts_no_local_ray(tmp_path):
    agents, optimum = quadratics(2)
    options = {"method": "pi", "tol": 1e-5, "out": tmp_path / "run"}
    with (
        ClientServer(tmp_path) as server,
        Program(server, RAY_CLIENT_RECONNECT_GRACE_PERIOD="2") as program,
    ):
        pid, where = server.process.pid, {"cluster": server.address}

        def kill():
            os.kill(pid, signal.SIGKILL)

        with pytest.raises(rayopt.ClusterError, match="server was lost.*rayopt resume"):
            program.call(with_trouble, kill, 20, rayopt.solve, agents, "ring", **options | where)
        end(server.process)
        server.start()
        result = program.call(rayopt.solve, agents, "ring", resume=True, **options | where)
        assert program.finish() == 0 and "A local Ray" not in program.printed
    assert "Resumed" in result.notes[-1] and distance(result.states, optimum) <= 1e-4
