"""A set of workers, in this process or in Ray actors, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext

from rayopt.numerics.threads import all_cores, available_cores
from rayopt.runtime import meter
from rayopt.runtime.rounds import Partition
from rayopt.runtime.worker import Assignment, Instruction, Report, Worker

Pins = Sequence[str | None]  # each a node's label KEY=VALUE or resource, or None for any node


class WorkersLost(Exception):
    """Actors have died. The run can go on once they are replaced."""

    def __init__(self, workers: list[int], cause: str) -> None:
        super().__init__(cause)
        self.workers, self.cause = workers, cause


class WorkersHung(WorkersLost):
    """Actors have not answered in time."""


class WorkersLeaving(WorkersLost):
    """Actors are on nodes that are about to go. It is not their fault."""


class WorkerPool(ABC):
    mortal = False  # whether a worker can die while the driver lives
    notes: Sequence[str] = ()
    waiting: Callable[[], None] = staticmethod(lambda: None)  # called during a long wait
    reading: Callable[[], None] | None = None  # called as this process's own agents read

    def guarded(self) -> AbstractContextManager[None]:
        """Use the pool within this, so that a broken connection raises `ClusterError`."""
        return nullcontext()

    def read_so_far(self) -> meter.Read | None:
        return meter.pooled(meter.tracks)

    def reserve(self, pins: Pins) -> int:
        """Reserve a CPU for each pin, as far as can be. Returns how many the run has."""
        return available_cores()

    def seat(self, pins: Pins) -> None:  # noqa: B027
        """Set the number of workers and where they may go, by a pin for each."""

    def leaving(self) -> list[int]:
        """Return the workers that should move to other nodes."""
        return []

    def merge(self, partition: Partition) -> None:
        """Carry out the merge that the workers hold. Their next step has its conclusion."""
        raise NotImplementedError

    def introduce(self, stranded: Mapping[int, Sequence[int]]) -> None:
        """Let each of these workers call those that are listed for it, to hand them letters."""
        raise NotImplementedError

    def start(self) -> None:  # noqa: B027
        """Have every worker ready, replacing any that were lost."""

    @abstractmethod
    def begin(self, jobs: Sequence[Assignment]) -> list[Report]: ...

    @abstractmethod
    def advance(self, instructions: Sequence[Instruction]) -> list[Report]: ...

    def release(self, healthy: bool) -> None:  # noqa: B027
        """End the run. Nothing of its data stays in a worker."""


class InlinePool(WorkerPool):
    def begin(self, jobs: Sequence[Assignment]) -> list[Report]:
        meter.tracks.clear()
        self._workers = [Worker(job) for job in jobs]
        return self.advance([Instruction()] * len(jobs))

    def advance(self, instructions: Sequence[Instruction]) -> list[Report]:
        meter.listeners[:] = [self.reading] if self.reading else []
        with all_cores():
            pairs = zip(self._workers, instructions, strict=True)
            return [worker.advance(each) for worker, each in pairs]

    def release(self, healthy: bool) -> None:
        meter.listeners.clear()
