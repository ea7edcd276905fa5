"""What a run is doing, in a line: the pass over the data, or the models done and the time left."""

import math
from typing import TYPE_CHECKING

from rayopt.runtime.meter import Read

if TYPE_CHECKING:
    from rayopt.runtime.hooks import Progress
    from rayopt.runtime.rounds.events import Aim

_PHASES = {
    "starting": "Starting the actors",
    "loading": "Reading the data",
    "recovering": "Rebuilding a lost actor",
}
_LEAST_WATCHED = 2.0  # seconds, before a pace is worth going by


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"


class ReadingClock:
    """The time left in a pass over the data, from its pace since it was first seen."""

    def __init__(self) -> None:
        self._first: tuple[Read, float] | None = None

    def text(self, read: Read, now: float) -> str:
        if self._first is None or self._first[0].number != read.number:
            self._first = read, now
        before, then = self._first
        share = read.bytes / read.total_bytes
        text = f"Reading, pass {read.number}: {read.rows:,} rows, {share:.0%}"
        text += f" of {read.total_bytes / 1e6:,.0f} MB"
        if read.bytes <= before.bytes:
            return text
        left = (read.total_bytes - read.bytes) * (now - then) / (read.bytes - before.bytes)
        return f"{text}, {_duration(left)} left"


class SolvingClock:
    """The time left in a solve, from the pace at which its models have gained digits."""

    def __init__(self) -> None:
        self._seen = 0  # rows of the history
        self._errors: dict[int, float] = {}  # each model's least
        self._first: tuple[float, float] | None = None  # the share of the work done, and when

    def _share(self, aim: "Aim") -> float:
        """Return the share of all digits, from an error of 1 down to tol, that have been gained."""
        digits = -math.log(min(aim.tol, 0.5))
        errors = (min(max(error, aim.tol), 1.0) for error in self._errors.values())
        return sum(min(-math.log(error) / digits, 1.0) for error in errors) / aim.models

    def text(self, progress: "Progress", now: float) -> str:
        aim, latest = progress.aim, progress.latest
        text = f"Round {progress.rounds:,}"
        if aim is None or latest is None:
            return text
        if len(progress.history) < self._seen:  # a recovery has rolled it back
            self._seen, self._errors = 0, {}
        for row in progress.history[self._seen :]:
            error = row.optimality + row.disagreement
            if error < self._errors.get(row.model, math.inf):
                self._errors[row.model] = error
        self._seen = len(progress.history)
        worst = latest.optimality + latest.disagreement
        if aim.models > 1:
            done = sum(error <= aim.tol for error in self._errors.values())
            worst = max(self._errors.values(), default=worst)
            text += f"   {done} of {aim.models} {aim.plural} done"
        else:
            text += f"   objective {latest.objective:.8g}"
        text += f"   {aim.error} {worst:.1e}"
        share = self._share(aim)
        before, then = self._first = self._first or (share, now)
        if aim.timed or not before < share < 1 or now - then < _LEAST_WATCHED:
            return text
        return f"{text}   about {_duration((1 - share) * (now - then) / (share - before))} left"


class ProgressText:
    def __init__(self) -> None:
        self._reading = ReadingClock()
        self._solving = SolvingClock()

    def of(self, progress: "Progress", now: float) -> str:
        if progress.read:
            return self._reading.text(progress.read, now)
        if progress.doing and progress.phase in ("loading", "solving"):
            return progress.doing
        return _PHASES.get(progress.phase) or self._solving.text(progress, now)
