"""One worker: it runs the routine on its agents up to their next request, and reports.

The same object serves inside a Ray actor and, for inline runs, inside the driver.
"""

import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from rayopt.errors import RayoptError, listing
from rayopt.numerics.arrays import Array
from rayopt.runtime.rounds import (
    Hub,
    Links,
    Partition,
    Pause,
    Reply,
    Request,
    Rounds,
    Snapshot,
    Team,
)
from rayopt.runtime.rounds.events import DataLoaded, Doing, Event
from rayopt.runtime.rounds.relay import Relay

T = TypeVar("T")
R = TypeVar("R")
# What every worker runs, given its team, its agents' sources, and any snapshot to go on from.
# It announces `DataLoaded`, and between steps heeds the team's `wants_snapshot` and `wants_stop`.
Routine: TypeAlias = Callable[[Team, Sequence[object], Snapshot | None], Rounds[None]]

_LONE_INTERVAL = 0.1  # seconds between the reports of a worker that hosts every agent


@dataclass(frozen=True)
class Assignment:
    """One worker's share of a run: its routine, its agents' sources, and its `Team`'s settings."""

    routine: Routine
    sources: Sequence[object]
    ids: Array
    names: Sequence[str]
    count: int
    spans: Sequence[slice]
    links: Sequence[Links]
    durable: bool
    relay: Relay | None
    live: bool = False  # whether its agents send straight to the workers of their neighbours
    saved: Snapshot | None = None


class Instruction(NamedTuple):
    reply: Reply | None = None
    snapshot: bool = False
    stop: bool = False


class Failure(NamedTuple):
    """An error, in a form that any process can unpickle."""

    kind: type[RayoptError]
    message: str
    trace: str = ""

    def error(self) -> RayoptError:
        error = self.kind(self.message)
        if self.trace:
            error.add_note(self.trace)
        return error


class Report(NamedTuple):
    """A worker's answer to an `Instruction`."""

    need: Request | Pause | Failure | None  # None when it is done, or a lone worker checks in
    events: list[Event]
    rounds: int
    done: bool = False
    holds_merge: bool = False  # whether it has kept back a merge that is too large to send
    stranded: Sequence[int] = ()  # workers to which its letters must go by calls, and cannot yet


def attempt(function: Callable[[T], R], item: T) -> R | Failure:
    """Return `function(item)`, or a `Failure` in place of any error."""
    try:
        return function(item)
    except RayoptError as error:
        return Failure(type(error), str(error))
    except Exception as error:
        return Failure(RayoptError, f"{type(error).__name__}: {error}")


class Worker:
    def __init__(self, job: Assignment) -> None:
        self.team = Team(job.ids, job.names, job.count, job.spans, job.links)
        self.team.durable = job.durable
        self.team.relay = job.relay
        self._routine = job.routine(self.team, job.sources, job.saved)
        alone = len(job.ids) == job.count
        self._hub = Hub(Partition(job.ids, np.zeros(job.count, int))) if alone else None
        self._reply: Reply | None = None

    def advance(self, instruction: Instruction) -> Report:
        team = self.team
        team.wants_snapshot = instruction.snapshot
        team.wants_stop = instruction.stop
        need: Request | Pause | None = None
        done = False
        try:
            # Overflow is how divergence shows, and the monitor reports it better than NumPy does.
            with np.errstate(all="ignore"):
                if self._hub:
                    need = self._run_alone(self._hub)
                else:
                    need = self._routine.send(instruction.reply)
        except StopIteration:
            done = True
        except RayoptError as error:
            cause = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
            return Report(Failure(type(error), str(error), cause), [], 0)
        except MemoryError:
            message = f"{listing(team.names)} ran out of memory. Use more nodes, or fewer columns."
            return Report(Failure(RayoptError, message), [], 0)
        events, team.events = team.events, []
        stranded = team.post.stranded if team.post else ()
        return Report(need, events, team.traffic.rounds, done, stranded=stranded)

    def _run_alone(self, hub: Hub) -> Pause | None:
        """Answer this worker's requests here, until it pauses or a report is due."""
        deadline = time.perf_counter() + _LONE_INTERVAL
        while True:
            reply, self._reply = self._reply, None
            need = self._routine.send(reply)
            if isinstance(need, Pause):
                return need
            self._reply = hub.answer([need])[0]
            news = any(isinstance(event, DataLoaded | Doing) for event in self.team.events[-1:])
            if time.perf_counter() > deadline or news:
                return None
