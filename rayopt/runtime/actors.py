"""Workers in Ray actors: starting them, calling them, noticing their deaths, reusing them."""

import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import ray
from ray.exceptions import ActorDiedError, GetTimeoutError, OutOfMemoryError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayopt import meter
from rayopt.errors import ClusterError, InputError, RayoptError
from rayopt.runtime import session as sessions
from rayopt.runtime.hooks import current_hooks
from rayopt.runtime.host import PACKAGE, host_class, package_code
from rayopt.runtime.line import Line
from rayopt.runtime.nodes import assign_nodes, live_nodes
from rayopt.runtime.pool import WorkerPool, WorkersHung, WorkersLost
from rayopt.runtime.wire import decode_report, encode_instruction
from rayopt.runtime.worker import Assignment, Instruction, Report

_POLL = 0.25  # seconds between looks at the clock and the keyboard during a wait


@dataclass(frozen=True, eq=False)
class Actor:
    handle: Any
    node: str


@cache
def _remote_class(identity: tuple[str, str]) -> Any:
    # An actor that reserves no CPU can always be scheduled, so more agents than CPUs cannot hang.
    options: dict[str, Any] = {"num_cpus": 0, "enable_task_events": False}
    # A thread of its own answers the display while the agents read.
    options["concurrency_groups"] = {"meter": 1}
    return ray.remote(**options)(host_class())


def _remote_driver() -> bool:
    """Whether this process is outside the cluster, behind a ray:// address."""
    return ray.util.client.ray.is_connected()


def _cause(error: RayError) -> str:
    if isinstance(error, OutOfMemoryError):
        return "it ran out of memory"
    if isinstance(error, ActorDiedError):
        return "its process died"
    return f"it could not be reached: {type(error).__name__}"


class ActorPool(WorkerPool):
    mortal = True

    def __init__(
        self, session: sessions.Session, pins: Sequence[str | None], timeout: float, keep: bool
    ) -> None:
        self.session = session
        self.pins = pins
        self.timeout = timeout
        self.keep = keep
        self._hooks = current_hooks()
        self.actors: list[Any] = [None] * len(pins)
        self._lines: dict[int, tuple[Line, Any]] = {}  # each with the call that serves it
        self._suspects: set[str] = set()  # nodes on which actors have just died
        self._dead: set[str] = set()

    def _obtain(self, node: str) -> Actor:
        with sessions.lock:
            for actor in self.session.idle:
                if actor.node == node:
                    self.session.idle.remove(actor)
                    return actor
        strategy = NodeAffinitySchedulingStrategy(node, soft=False)
        host = _remote_class(self.session.identity).options(scheduling_strategy=strategy)
        return Actor(
            host.remote(str(PACKAGE.parent), None if self._is_here(node) else package_code()),
            node,
        )

    def start(self) -> None:
        self._hang_up()
        nodes = live_nodes()
        self._dead |= {
            n.id
            for n in nodes
            if n.id in self._suspects and not _remote_driver() and not n.answers()
        }
        nodes, self._suspects = [node for node in nodes if node.id not in self._dead], set()
        for k, actor in enumerate(self.actors):
            if actor is not None and actor.node not in {node.id for node in nodes}:
                self.dismiss(k)
        empty = [k for k, actor in enumerate(self.actors) if actor is None]
        taken = [actor.node for actor in self.actors if actor]
        places = assign_nodes(nodes, [self.pins[k] for k in empty], taken)
        for k, node in zip(empty, places, strict=True):
            self.actors[k] = self._obtain(node)
        cpus, load = {node.id: node.cpus for node in nodes}, Counter(a.node for a in self.actors)
        threads = [max(1, int(cpus.get(a.node, 1) // load[a.node])) for a in self.actors]
        calls = [self.actors[k].handle.ready.remote(threads[k]) for k in empty]
        for missing in self.collect(calls, 60 + 2 * len(empty), empty):
            if missing:
                raise ClusterError(
                    f"A node lacks one of rayopt's dependencies: {missing}. rayopt sends its own "
                    "code, but NumPy, SciPy, pyarrow, pandas and threadpoolctl must be on "
                    "every node."
                )

    def collect(self, calls: list[Any], timeout: float, workers: Sequence[int] = ()) -> list[Any]:
        workers = workers or range(len(calls))
        deadline = time.monotonic() + timeout
        while True:
            try:
                return ray.get(calls, timeout=_POLL)
            except GetTimeoutError:
                self.waiting()
                if time.monotonic() > deadline:
                    late = ray.wait(calls, num_returns=len(calls), timeout=0)[1]
                    raise WorkersHung(
                        [workers[calls.index(c)] for c in late], f"{timeout:g} s"
                    ) from None
            except RayTaskError as error:
                raise _task_failure(error) from error
            except RayError as error:
                raise WorkersLost(self._bury(calls, workers), _cause(error)) from None

    def read_so_far(self) -> meter.Read | None:
        handles = [actor.handle for actor in self.actors if actor is not None]
        calls = [each.read_so_far.options(concurrency_group="meter").remote() for each in handles]
        try:
            return meter.pooled(ray.get(calls, timeout=_POLL))
        except RayError:  # the call that is being waited for will tell of a death
            return None

    def _bury(self, calls: list[Any], workers: Sequence[int]) -> list[int]:
        """Find the calls that have failed, and give up their actors."""
        lost = []
        for k, call in zip(workers, calls, strict=True):
            try:
                ray.get(call, timeout=0.05)
            except (GetTimeoutError, RayTaskError):
                continue
            except RayError:
                lost.append(k)
                self.dismiss(k)
        return lost

    def dismiss(self, k: int) -> None:
        actor, self.actors[k] = self.actors[k], None
        if actor is not None:
            self._suspects.add(actor.node)
            with contextlib.suppress(Exception):  # the cluster itself may be what has failed
                ray.kill(actor.handle)

    def _is_here(self, node: str) -> bool:
        return self.session.ours or (node == self.session.identity[0] and not _remote_driver())

    def _hang_up(self) -> None:
        for line, _ in self._lines.values():
            line.close()
        self._lines = {}

    def begin(self, jobs: Sequence[Assignment]) -> list[Report]:
        direct = self._hooks.direct_lines and not _remote_driver()
        try:
            calls = [
                a.handle.begin.remote(job, direct) for a, job in zip(self.actors, jobs, strict=True)
            ]
        except TypeError as error:
            raise InputError(
                f"A cost cannot be sent to its actor ({error.__cause__ or error}). Open "
                'files and locks inside its function, not around it, or use cluster="inline".'
            ) from None
        answers, walled = self.collect(calls, self.timeout), set()
        for k, (_, endpoint) in enumerate(answers):
            if endpoint and endpoint.host not in walled:
                if line := Line.to(endpoint, _POLL):
                    self._lines[k] = line, self.actors[k].handle.serve.remote()
                else:
                    walled.add(endpoint.host)
        return [self._decoded(report) for report, _ in answers]

    def advance(self, instructions: Sequence[Instruction]) -> list[Report]:
        messages, deadline = (
            [encode_instruction(each) for each in instructions],
            time.monotonic() + self.timeout,
        )
        far = [k for k in range(len(instructions)) if k not in self._lines]
        calls = [self.actors[k].handle.advance.remote(messages[k]) for k in far]

        def waiting() -> None:
            self.waiting()
            if time.monotonic() > deadline:
                raise WorkersHung([k], f"{self.timeout:g} s")
            if ray.wait([self._lines[k][1]], timeout=0)[0]:
                raise ConnectionError  # it died before it could pick up

        try:
            for k, (line, _) in self._lines.items():
                line.send(messages[k], waiting)
            for k, (line, _) in self._lines.items():
                messages[k] = line.receive(waiting)
        except OSError:
            self.collect([self._lines[k][1]], 60, [k])  # Ray knows the cause, and raises it
            self.dismiss(k)
            raise WorkersLost([k], "its connection broke") from None
        for k, data in zip(far, self.collect(calls, self.timeout, far) if far else (), strict=True):
            messages[k] = data
        return [self._decoded(data) for data in messages]

    def _decoded(self, report: bytes) -> Report:
        if self._hooks.on_report:
            self._hooks.on_report(report)
        return decode_report(report)

    def release(self, healthy: bool) -> None:
        self._hang_up()
        for k, actor in enumerate(self.actors):
            if healthy and self.keep and actor is not None:
                actor.handle.clear.remote()
                with sessions.lock:
                    self.session.idle.append(actor)
            else:
                self.dismiss(k)


def _task_failure(error: RayTaskError) -> RayoptError:
    text = str(error)
    if "ModuleNotFoundError" in text:
        missing = text[text.rindex("ModuleNotFoundError") :].splitlines()[0]
        return ClusterError(
            f"An actor cannot import what the run needs ({missing}). Install it on every node, or "
            "define the cost in the main script, whose functions are sent along."
        )
    return RayoptError(f"An actor failed unexpectedly:\n{text}")
