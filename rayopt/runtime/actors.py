"""Workers in Ray actors: starting them, calling them, noticing their deaths, reusing them."""

import contextlib
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import ray
from ray import ObjectRef
from ray.actor import ActorClass
from ray.exceptions import (
    ActorDiedError,
    ActorUnschedulableError,
    GetTimeoutError,
    OutOfMemoryError,
    RayError,
    RayTaskError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from rayopt.errors import ClusterError, InputError, RayoptError
from rayopt.runtime import line as lines
from rayopt.runtime import meter
from rayopt.runtime import session as sessions
from rayopt.runtime.client import for_cluster, unseal
from rayopt.runtime.hooks import current_hooks
from rayopt.runtime.host import CONCURRENCY_GROUPS, host_class
from rayopt.runtime.line import Line
from rayopt.runtime.merging import merge_among
from rayopt.runtime.nodes import Node, total_cpus
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.placement import Placement
from rayopt.runtime.pool import Pins, WorkerPool, WorkersHung, WorkersLeaving, WorkersLost
from rayopt.runtime.rounds import Partition
from rayopt.runtime.session import Actor
from rayopt.runtime.shipping import installer, with_own_code
from rayopt.runtime.wire import decode_report, encode_instruction
from rayopt.runtime.worker import Assignment, Instruction, Report

DEFAULT_TIMEOUT = 1800.0  # seconds; one round may be a pass over a large shard
_SUSPICIOUS = 2.0  # seconds of waiting, after which the nodes are asked whether they still run
_POLL = 0.25  # seconds between looks at the clock and the keyboard during a wait
_SLIVER = 1e-4  # the least of a resource that Ray counts


def _remote_class() -> ActorClass:
    # The run holds the CPUs, and the actors share them.
    options: dict[str, Any] = {"num_cpus": 0, "enable_task_events": False}
    options["concurrency_groups"] = CONCURRENCY_GROUPS
    return ray.remote(**options)(host_class())


def _only_on(node: Node) -> dict[str, object]:
    """Return the options that put an actor on this node.

    Ray routes an actor that asks for no resource through a random node, which may have frozen.
    So each asks for a sliver of the resource that every node has for its own address.
    """
    resources = {f"node:{node.address[0]}"} & node.offers
    return {
        "scheduling_strategy": NodeAffinitySchedulingStrategy(node.id, soft=False),
        "resources": dict.fromkeys(resources, _SLIVER),
    }


def _results(calls: Sequence[ObjectRef]) -> list[Any]:
    """Return the calls' results, or raise `GetTimeoutError` if they take more than a moment."""
    return [unseal(result) for result in ray.get(list(calls), timeout=_POLL)]


def _cause(error: RayError) -> str:
    if isinstance(error, OutOfMemoryError):
        return "it ran out of memory"
    if isinstance(error, ActorUnschedulableError):
        return "its node was leaving"
    if isinstance(error, ActorDiedError):
        return "its process died"
    return f"it could not be reached: {type(error).__name__}"


class ActorPool(WorkerPool):
    mortal = True

    def __init__(self, where: ClusterOptions, from_dataset: bool = False) -> None:
        self.session = sessions.connect(where.cluster)
        self.placement = Placement(self.session, where.wait)
        self.timeout = where.timeout or DEFAULT_TIMEOUT
        self.pins: Pins = []  # one for each actor
        self.actors: dict[int, Actor] = {}  # by worker; a lost one is missing
        self._keep = where.keep_actors or self.session.ours
        self._lines_allowed = where.direct_lines and lines.allowed()
        self._direct = self._lines_allowed and not self.session.behind_client
        self._from_dataset = from_dataset
        self._hooks = current_hooks()
        self._lines: dict[int, tuple[Line, ObjectRef]] = {}  # each with the call that serves it
        self._reserved = False  # whether the CPUs have only just been reserved
        self._suspicion_due = 0.0
        self._drains_seen = 0
        self._leaving: list[int] = []

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return self.session.guarded()

    def reserve(self, pins: Pins) -> int:
        self.placement.reserve(pins, self.waiting)
        self._reserved = True
        held, there = int(sum(self.placement.cpus.values())), total_cpus(self.placement.nodes)
        if held < min(len(pins), there) and not any(pins):
            self.notes = [
                f"The cluster was busy, so the run went on with {held} of its {there} CPUs."
            ]
        return max(1, held)

    def seat(self, pins: Pins) -> None:
        self.pins, self.actors = pins, {}

    def _obtain(self, node: str) -> Actor:
        """Return an idle actor on this node, or else a new one."""
        with sessions.lock:
            for actor in self.session.idle:
                if actor.node == node:
                    self.session.idle.remove(actor)
                    return actor
        place = _only_on(next(each for each in self.placement.nodes if each.id == node))
        if self.session.host is None:
            self.session.host = _remote_class()
        host = self.session.host.options(**place)
        here = self._is_here(node)
        if not here and self.session.code is None:
            self.session.code = ray.put(installer(same_machine=False))
        install = installer(same_machine=True) if here else self.session.code
        handle: Any = host.remote(install, self.session.behind_client)
        return Actor(handle, node)

    def _replan(self) -> None:
        """Give up the actors on nodes that cannot be used, and have CPUs for the others."""
        placement, before = self.placement, {node.id for node in self.placement.nodes}
        if not self._reserved:
            placement.reserve(self.pins, self.waiting)
        self._reserved, self._drains_seen, self._leaving = False, 0, []
        usable = {node.id for node in placement.nodes}
        for k, actor in list(self.actors.items()):
            if actor.node not in usable:
                self.dismiss(k)
        if self._from_dataset and placement.reservation and before - usable:
            placement.reservation.spare_one()  # to make the lost node's blocks again

    def start(self) -> None:
        self._hang_up()
        self._replan()
        empty = [k for k in range(len(self.pins)) if k not in self.actors]
        taken = [actor.node for actor in self.actors.values()]
        places = self.placement.assign([self.pins[k] for k in empty], taken)
        for k, node in zip(empty, places, strict=True):
            self.actors[k] = self._obtain(node)
        cpus, load = self.placement.cpus, Counter(taken + places)
        threads = {node: max(1, int(cpus.get(node, 1) // load[node])) for node in places}
        calls = [
            self.actors[k].handle.ready.remote(threads[node], load[node])
            for k, node in zip(empty, places, strict=True)
        ]
        for missing in self.collect(calls, 60 + 2 * len(empty), empty):
            if missing:
                raise ClusterError(
                    f"A node lacks one of rayopt's dependencies: {missing}. rayopt sends its own "
                    "code, but NumPy, SciPy, pyarrow, pandas and threadpoolctl must be on "
                    "every node."
                )

    def expect_answers(self) -> None:
        """Note that a wait begins, so that `watch` knows when it has grown long."""
        self._suspicion_due = time.monotonic() + _SUSPICIOUS

    def watch(self) -> None:
        """Check on the nodes during a wait, and raise `WorkersLost` if one has frozen."""
        self.waiting()
        if time.monotonic() < self._suspicion_due:
            return
        self.session.require_alive()
        used = {actor.node for actor in self.actors.values()}
        frozen = self.placement.health.frozen([n for n in self.placement.nodes if n.id in used])
        if frozen:
            self.placement.lose(frozen)
            raise WorkersLost(self._workers_on(frozen), "its node stopped answering")

    def _workers_on(self, nodes: set[str]) -> list[int]:
        return sorted(k for k, actor in self.actors.items() if actor.node in nodes)

    def leaving(self) -> list[int]:
        draining = self.placement.draining()
        if len(draining) > self._drains_seen:
            self._drains_seen = len(draining)
            there = self._workers_on(draining)
            self._leaving = [k for k in there if self.placement.can_leave(self.pins[k])]
        return self._leaving

    def collect(
        self, calls: Sequence[ObjectRef], timeout: float, workers: Sequence[int] = ()
    ) -> list[Any]:
        """Wait for one call to each of the `workers`, by default all, and return the results."""
        workers = workers or range(len(calls))
        deadline = time.monotonic() + timeout
        self.expect_answers()
        while True:
            try:
                return _results(calls)
            except GetTimeoutError:
                self.watch()
                if time.monotonic() > deadline:
                    late = ray.wait(list(calls), num_returns=len(calls), timeout=0)[1]
                    raise WorkersHung(
                        [workers[calls.index(c)] for c in late], f"{timeout:g} s"
                    ) from None
            except RayError as error:
                raise self._loss(error, dict(zip(workers, calls, strict=True))) from error

    def _loss(self, error: RayError, calls: dict[int, ObjectRef]) -> Exception:
        """Return the error to raise for a failed call, giving up any actors that have died."""
        # A task also fails when it lacks the result of an actor that has died.
        while isinstance(error, RayTaskError):
            if not isinstance(error.cause, RayError):
                return _task_failure(error)
            error = error.cause
        self.session.require_alive()
        kind = WorkersLeaving if isinstance(error, ActorUnschedulableError) else WorkersLost
        return kind(self._bury(calls) + self._bury(self._ask_how_far()), _cause(error))

    def merge(self, partition: Partition) -> None:
        def call(worker: int, *arguments: object) -> ObjectRef:
            return self.actors[worker].handle.merging.remote(*arguments)

        for failure in self.collect(merge_among(partition, call), self.timeout):
            if failure is not None:
                raise failure.error()

    def introduce(self, stranded: Mapping[int, Sequence[int]]) -> None:
        calls: list[ObjectRef] = []
        for k, others in stranded.items():
            handles = {other: self.actors[other].handle for other in others}
            calls.append(self.actors[k].handle.introduce.remote(for_cluster(handles)))
        self.collect(calls, self.timeout, list(stranded))

    def _ask_how_far(self) -> dict[int, ObjectRef]:
        return {k: self.actors[k].handle.read_so_far.remote() for k in sorted(self.actors)}

    def read_so_far(self) -> meter.Read | None:
        try:
            return meter.pooled(_results(list(self._ask_how_far().values())))
        except RayError:  # the call that is being waited for will tell of a death
            return None

    def _bury(self, calls: dict[int, ObjectRef]) -> list[int]:
        """Find the workers whose calls have failed, and give up their actors."""
        lost = []
        if calls:
            ray.wait(list(calls.values()), num_returns=len(calls), timeout=_POLL)
        for k, call in calls.items():
            try:
                ray.get(call, timeout=0)
            except (GetTimeoutError, RayTaskError):
                continue
            except RayError as error:
                if isinstance(error, ActorUnschedulableError):
                    self.placement.lose({self.actors[k].node})
                lost.append(k)
                self.dismiss(k)
        return lost

    def dismiss(self, k: int) -> None:
        actor = self.actors.pop(k, None)
        if actor is not None:
            with contextlib.suppress(Exception):  # the cluster itself may be what has failed
                ray.kill(actor.handle)

    def _is_here(self, node: str) -> bool:
        return self.session.ours or (
            node == self.session.identity[0] and not self.session.behind_client
        )

    def _hang_up(self) -> None:
        for line, _ in self._lines.values():
            line.close()
        self._lines = {}

    def begin(self, jobs: Sequence[Assignment]) -> list[Report]:
        try:
            calls = [
                with_own_code(
                    self.actors[k].handle.begin, job, k, self._direct, self._lines_allowed
                )
                for k, job in enumerate(jobs)
            ]
        except TypeError as error:
            raise InputError(
                f"A cost cannot be sent to its actor ({error.__cause__ or error}). Open "
                'files and locks inside its function, not around it, or use cluster="inline".'
            ) from None
        answers = self.collect(calls, self.timeout)
        walled = set()  # hosts that could not be reached, and are not tried again
        for k, (_, endpoint) in enumerate(answers):
            if endpoint and endpoint.host not in walled:
                if line := Line.to(endpoint, _POLL):
                    self._lines[k] = line, self.actors[k].handle.serve.remote()
                else:
                    walled.add(endpoint.host)
        return [self._decoded(report) for report, _ in answers]

    def advance(self, instructions: Sequence[Instruction]) -> list[Report]:
        messages = [encode_instruction(each) for each in instructions]
        deadline = time.monotonic() + self.timeout
        by_ray = [k for k in range(len(instructions)) if k not in self._lines]
        calls = [self.actors[k].handle.advance.remote(messages[k]) for k in by_ray]
        self.expect_answers()

        def waiting() -> None:
            self.watch()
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
        if by_ray:
            for k, data in zip(by_ray, self.collect(calls, self.timeout, by_ray), strict=True):
                messages[k] = data
        return [self._decoded(data) for data in messages]

    def _decoded(self, report: bytes) -> Report:
        if self._hooks.on_report:
            self._hooks.on_report(report)
        return decode_report(report)

    def release(self, healthy: bool) -> None:
        self._hang_up()
        if not self.session.alive:
            return
        for k, actor in sorted(self.actors.items()):
            if healthy and self._keep:
                actor.handle.clear.remote()
                self.session.keep(actor)
            else:
                self.dismiss(k)
        self.placement.release()


def _task_failure(error: RayTaskError) -> RayoptError:
    text = str(error)
    if "ModuleNotFoundError" in text:
        missing = text[text.rindex("ModuleNotFoundError") :].splitlines()[0]
        return ClusterError(
            f"An actor cannot import what the run needs ({missing}). Install it on every node, or "
            "define the cost in the main script, whose functions are sent along."
        )
    return RayoptError(f"An actor failed unexpectedly:\n{text}")
