"""The driver loop: it relays rounds, takes snapshots, and goes back to one when an actor dies."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

from rayopt.errors import ClusterError, RayoptError, listing
from rayopt.runtime.hooks import Phase, Progress, current_hooks
from rayopt.runtime.interrupts import Interrupts
from rayopt.runtime.journal import Journal
from rayopt.runtime.pool import WorkerPool, WorkersHung, WorkersLeaving, WorkersLost
from rayopt.runtime.rounds import Hub, Partition, Pause, Reply, Request, Snapshot
from rayopt.runtime.rounds.events import Aim, DataLoaded, Doing, HistoryRow, Noted
from rayopt.runtime.rounds.state import Packed
from rayopt.runtime.worker import Assignment, Failure, Instruction, Report

_SNAPSHOT_INTERVAL = 1.0  # seconds between snapshots, at the least
_SNAPSHOT_SHARE = 0.02  # of a run's time that snapshots may take
# Packing and sending cannot be timed apart from a step, so they are estimated.
_SECONDS_PER_ENTRY = 2e-8  # for each number in a snapshot
_SECONDS_PER_SNAPSHOT = 2e-3  # and for each worker's snapshot, whatever its size
_MOST_DEATHS = 25  # after which even a run that makes progress is given up
_LAST_SNAPSHOT = 5.0  # seconds that a step gets to end before its agents leave a draining node
_DISPLAY_INTERVAL = 0.1  # seconds
_LONG_ROUND = 0.5  # seconds, after which the workers are asked how far they have read


@dataclass(frozen=True)
class Checkpoint:
    """All that a run needs to go on in another process."""

    workers: Sequence[Snapshot]
    partition: Partition
    journal: Journal
    recoveries: list[Packed]


class Keeper(Protocol):
    """Somewhere to keep checkpoints."""

    path: Path

    def keep(self, checkpoint: Checkpoint) -> None: ...


class Driver:
    def __init__(
        self,
        pool: WorkerPool,
        assignments: Sequence[Assignment],
        partition: Partition,
        interrupts: Interrupts,
        journal: Journal,
        keeper: Keeper | None,
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.pool = pool
        self.assignments = assignments
        self.partition = partition
        self.interrupts = interrupts
        self.keeper = keeper
        self.hub = Hub(partition)
        self.journal = journal
        self.recoveries: list[Packed] = []
        self.started: float | None = None  # when the actors were first up
        self.loaded: float | None = None  # when they first held their data
        self.rounds = 0
        self.unsaved: str | None = None  # why a checkpoint could not be written
        self._progress = progress
        self._hooks = current_hooks()
        self._phase: Phase = "starting"
        self._saved: Sequence[Snapshot] = []
        self._mark = self.journal.mark()
        self._notice: float | None = None  # when it was seen that a node in use is draining
        self._snapshot_due = self._shown = 0.0
        self._last_report = time.perf_counter()
        pool.waiting = self._waiting
        pool.reading = self._show if progress else None

    def resume(self, checkpoint: Checkpoint) -> None:
        self._saved = checkpoint.workers
        self.recoveries = checkpoint.recoveries
        self.journal = checkpoint.journal
        self.journal.add([Noted(f"Resumed from the checkpoint at round {self._saved_round:,}.")])
        self._mark = self.journal.mark()

    @property
    def _saved_round(self) -> int:
        return self._saved[0].traffic.rounds if self._saved else 0

    def _waiting(self) -> None:
        """Attend to signals, the display and draining nodes: in each round, and during a wait."""
        self.interrupts.check()
        if self._hooks.each_round:
            self._hooks.each_round(Progress(self._phase, self.rounds))
        self._show()
        self._move(_LAST_SNAPSHOT if self._phase == "solving" else 0.0)

    def _move(self, patience: float) -> None:
        """Leave draining nodes, once this many seconds have passed since their notice."""
        leaving = self.pool.leaving() if self._phase in ("loading", "solving") else []
        self._notice = (self._notice or time.perf_counter()) if leaving else None
        if self._notice and time.perf_counter() >= self._notice + patience:
            raise WorkersLeaving(leaving, "its node was draining")

    def _show(self) -> None:
        now = time.perf_counter()
        if not (self._progress and now > self._shown + _DISPLAY_INTERVAL):
            return
        self._shown = now
        busy = self._phase in ("loading", "solving") and now > self._last_report + _LONG_ROUND
        read = self.pool.read_so_far() if busy else None
        read = read if read and read.bytes < read.total_bytes else None
        journal = self.journal
        self._progress(
            Progress(
                self._phase,
                self.rounds,
                journal.last(HistoryRow),
                read,
                journal.of(HistoryRow),
                journal.last(Aim),
                (journal.last(Doing) or Doing()).text,
            )
        )

    def run(self) -> None:
        """Drive the workers to the end, starting again from the last snapshot after a loss."""
        furthest = -1
        in_place = deaths = 0
        while True:
            try:
                with self.pool.guarded():
                    return self._attempt()
            except WorkersHung as hung:
                raise self._ending(
                    f"The actor of {self._agents(hung)} has not answered for {hung.cause}. If a "
                    "round really takes that long, raise the timeout."
                ) from None
            except WorkersLeaving as leaving:
                self._note_recovery(leaving)
            except WorkersLost as lost:
                in_place = in_place + 1 if self.rounds <= furthest else 1
                furthest = max(furthest, self.rounds)
                deaths += 1
                if in_place >= self._hooks.deaths_in_place or deaths >= _MOST_DEATHS:
                    raise self._ending(
                        f"Actors keep dying: {deaths} times, last that of {self._agents(lost)} "
                        f"({lost.cause}). Check the nodes' memory, and that no cost ends "
                        "its process."
                    ) from None
                self._note_recovery(lost)
            except ClusterError as error:
                if self.started is None:
                    raise
                raise self._ending(str(error)) from None

    def _agents(self, lost: WorkersLost) -> str:
        names = (name for k in lost.workers for name in self.assignments[k].names)
        return listing(names) or "an agent"

    def _ending(self, cause: str) -> ClusterError:
        """Return the error that ends the run, with the way to resume it."""
        if self.keeper is not None:
            cause += (
                f" The checkpoint in {self.keeper.path} is at round {self._saved_round:,}; "
                f"continue with `rayopt resume {self.keeper.path}`."
            )
        elif self._saved:
            cause += " With --out, a checkpoint would be kept."
        return ClusterError(cause)

    def _note_recovery(self, lost: WorkersLost) -> None:
        agents = [int(i) for k in lost.workers for i in self.assignments[k].ids]
        entry = {"phase": self._phase, "round": self.rounds, "resumed_from": self._saved_round}
        self.recoveries.append(entry | {"agents": agents, "cause": lost.cause})
        self._phase = "recovering"
        self.rounds = self._saved_round
        self.journal.roll_back(self._mark)

    def _attempt(self) -> None:
        """Start the workers and relay their rounds, until they are done or one is lost."""
        self._notice = None
        self._waiting()
        self.pool.start()
        self.started = self.started or time.perf_counter()
        self._phase = "loading"
        self._last_report = time.perf_counter()
        pairs = zip(self.assignments, self._saved, strict=False)
        resumed = [replace(assignment, saved=saved) for assignment, saved in pairs]
        reports = self.pool.begin(resumed or self.assignments)
        protected = self.pool.mortal or self.keeper is not None
        while True:
            self._take(reports)
            if reports[0].done:
                return
            requests = [report.need for report in reports if isinstance(report.need, Request)]
            snapshots = [r.need.snapshot for r in reports if isinstance(r.need, Pause)]
            replies: Sequence[Reply | None] = [None] * len(reports)
            if any(report.holds_merge for report in reports):
                self.pool.merge(self.partition)
                requests = [request._replace(merge=None) for request in requests]
            if stranded := {k: each.stranded for k, each in enumerate(reports) if each.stranded}:
                self.pool.introduce(stranded)
            if requests:
                replies = self.hub.answer(requests)
            if snapshots:
                self._keep(snapshots)
                self._move(patience=0.0)
            stop = self.interrupts.signal is not None
            self._waiting()
            wanted = (
                protected
                and not snapshots
                and (stop or self._notice is not None or self._snapshot_is_due())
            )
            reports = self.pool.advance([Instruction(reply, wanted, stop) for reply in replies])

    def _snapshot_is_due(self) -> bool:
        every = self._hooks.snapshot_every
        if every is None:
            return time.perf_counter() > self._snapshot_due
        return not self._saved or self.rounds >= self._saved_round + every

    def _take(self, reports: list[Report]) -> None:
        """Record the workers' events and progress, and raise any failure of theirs."""
        self._last_report = time.perf_counter()
        for report in reports:
            if isinstance(report.need, Failure):
                raise report.need.error()
            if report.events:
                self.journal.add(report.events)
        if len({type(report.need) for report in reports}) > 1:
            raise RayoptError("The actors fell out of step. Check that the nodes' libraries match.")
        self.rounds = max(reports[0].rounds, self._saved_round)
        if self._phase == "loading" and self.journal.of(DataLoaded):
            now = time.perf_counter()
            self._phase = "solving"
            self.interrupts.patient = True
            self.loaded = self.loaded or now
            self._snapshot_due = now if self.keeper else now + _SNAPSHOT_INTERVAL

    def _keep(self, snapshots: list[Snapshot]) -> None:
        began = time.perf_counter()
        self._saved = snapshots
        self._mark = self.journal.mark()
        if self.keeper is not None:
            try:
                self.keeper.keep(
                    Checkpoint(snapshots, self.partition, self.journal, self.recoveries)
                )
            except RayoptError as error:  # a full disk must not end a run that may yet finish
                self.unsaved = f"A checkpoint was skipped. {error}"
        entries = sum(_entries(snapshot.state) for snapshot in snapshots)
        cost = time.perf_counter() - began
        cost += _SECONDS_PER_ENTRY * entries + _SECONDS_PER_SNAPSHOT * len(snapshots)
        self._snapshot_due = time.perf_counter() + max(_SNAPSHOT_INTERVAL, cost / _SNAPSHOT_SHARE)


def _entries(value: object) -> int:
    """Count the numbers in a packed state."""
    if isinstance(value, dict | list):
        return sum(map(_entries, value.values() if isinstance(value, dict) else value))
    return getattr(value, "size", 1)
