"""Telling divergence and stagnation from slow progress."""

import math
from dataclasses import dataclass, field

from rayopt.numerics.arrays import HUGE

# A drift towards a far optimum is polynomial in time; only instability is exponential.
_ALARMING = 1e4  # growth by this factor, late in a run, raises the alarm
_ALARMING_IF_SUSPECT = 30  # less will do where the spectrum predicts it
_CONFIRMING = 10  # one jump may raise the alarm, so this much more growth must follow
_AT_REST = 1e-7  # an error that changes by a smaller share is final
_REST_STEPS = 50  # if it does so over this many steps
_PROGRESS = 0.999  # the best error has to fall to this share of itself
_NOISE_FLOOR = 1e-13  # below which rounding sets small records by chance
_PROGRESS_IN_NOISE = 0.1  # so that there it has to fall tenfold


@dataclass
class Milestone:
    time: float = 0.0
    steps: int = 0
    peak: float = 0.0
    error: float = math.inf
    best: float = math.inf


@dataclass
class Trend:
    """Tells divergence and stagnation from slow progress, whatever the units.

    A mark is laid each time the flow time doubles, so the one before is at most halfway.
    """

    latest: Milestone = field(default_factory=Milestone)
    halfway: Milestone = field(default_factory=Milestone)
    peak: float = 0.0
    best: float = math.inf
    alarm: float = math.inf  # the size at which suspicious growth becomes divergence

    def observe(self, t: float, steps: int, size: float, error: float) -> None:
        self.peak = max(self.peak, size)
        self.best = min(self.best, error)
        if t > 0 and t >= 2 * self.latest.time:
            self.halfway = self.latest
            self.latest = Milestone(t, steps, self.peak, error, self.best)

    def forget_errors(self) -> None:
        """Drop the best errors so far, after a change in how errors are estimated."""
        self.best = self.latest.best = self.halfway.best = math.inf

    def diverges(self, size: float, suspect: bool) -> bool:
        if not size < HUGE or size > self.alarm:
            return True
        growth = _ALARMING_IF_SUSPECT if suspect else _ALARMING
        alarming = 0 < growth * self.halfway.peak < size
        self.alarm = min(self.alarm, _CONFIRMING * size) if alarming else math.inf
        return False

    def at_rest(self, steps: int, error: float) -> bool:
        """Whether the error has been the same for the later part of a run of some length."""
        mark = self.halfway
        return steps > mark.steps + _REST_STEPS and abs(error - mark.error) <= _AT_REST * error

    def stagnant(self, steps: int, patience: int) -> bool:
        """Whether the run's later part, of `patience` steps or more, has made no progress."""
        share = _PROGRESS_IN_NOISE if self.best < _NOISE_FLOOR else _PROGRESS
        return steps > self.halfway.steps + patience and self.best > share * self.halfway.best
