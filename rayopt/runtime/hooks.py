"""Where a display, a test or a benchmark can watch the driver, or set its pace."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from rayopt.runtime.meter import Read

if TYPE_CHECKING:
    from rayopt.runtime.rounds.events import Aim, HistoryRow

Phase = Literal["starting", "loading", "solving", "recovering"]


@dataclass(frozen=True)
class Progress:
    phase: Phase
    rounds: int = 0
    latest: "HistoryRow | None" = None
    read: Read | None = None  # during a pass over files
    history: "Sequence[HistoryRow]" = ()
    aim: "Aim | None" = None
    doing: str = ""  # before the solve, or after it


@dataclass(frozen=True)
class Hooks:
    each_round: Callable[[Progress], None] | None = None  # also called during a long wait
    on_report: Callable[[bytes], None] | None = None  # with all that an actor sends the driver
    snapshot_every: int | None = None  # rounds, in place of the clock
    deaths_in_place: int = 4  # with no progress between them, after which a run is given up


_current: ContextVar[Hooks] = ContextVar("hooks")


def current_hooks() -> Hooks:
    return _current.get(Hooks())


@contextmanager
def hooked(**changes: Any) -> Iterator[None]:
    """Set hooks for the runs that this thread starts within the block."""
    token = _current.set(replace(current_hooks(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
