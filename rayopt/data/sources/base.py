"""The driver's handle on data, before it is known how many agents there will be."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from rayopt.data.rows import Reader
from rayopt.rounds.events import Event

# Like `map`, but it may run the tasks on actors.
TaskRunner: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


@dataclass(frozen=True)
class Dataset:
    """A reader for every worker, and one source for each agent."""

    reader: Reader
    sources: Sequence[Any]
    names: Sequence[str]
    pins: Sequence[str | None] | None = None
    remarks: Sequence[Event] = ()  # from rows that the driver had to read itself


class Source(ABC):
    def own_agents(self, wanted: int | None, run: TaskRunner) -> int | None:
        """The number of agents, if the user or the data's own division settles it."""
        return wanted

    def default_agents(self, cpus: int) -> int:
        return cpus

    @abstractmethod
    def split(self, agents: int) -> Dataset: ...
