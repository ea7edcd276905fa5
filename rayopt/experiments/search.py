"""The search for the settings with which a method takes the fewest rounds on one problem.

Every method gets the same one: a compass search on the logarithms of its numbers, with the same
strides and the same limit on runs. A method with more numbers spreads those runs more thinly.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rayopt.experiments.plugins import Toml

Outcome = dict[str, Any]  # a trial as it is saved in JSON: its "row" of the table, and its "curve"
Run = Callable[[Toml, int | None], Outcome]  # given settings by dotted key, and a limit on rounds

MOST_RUNS = 60  # of a search: four numbers tried both ways at each stride, and as many moves again
_STRIDES = 4.0, 2.0, 2**0.5, 2**0.25  # each starts from the best of the one before
_COARSE = 2.0  # while no run reaches the accuracy each has full length, so no finer one is tried
_MOST_STRIDES = 6  # in one direction, which reaches 4,000 times the start
_RETREATS = 8  # of the finest stride, down to a quarter of the best step
_ARRIVED, _SHORT, _FAILED = range(3)
# An improvement is under this share of the best: of its rounds; of its last error, whose order says
# less; or of a failure.
_BETTER = {_ARRIVED: 0.99, _SHORT: 0.8, _FAILED: 1.0}


def rounded(value: float) -> float:
    """Round to three digits, so that what is printed is what ran."""
    return float(f"{value:.3g}")


def _times(value: float, factor: float) -> float:
    """Multiply a setting. A count stays whole."""
    return max(round(value * factor), 1) if isinstance(value, int) else rounded(value * factor)


def _rank(outcome: Outcome, cut_short: bool = False) -> tuple[int, float]:
    """A run that reaches the accuracy is ranked by its rounds, and any other by its last error.

    One that was cut short may only have been swinging through the accuracy.
    """
    row = outcome["row"]
    if row["reached"] and (row["status"] == "converged" or not cut_short):
        return _ARRIVED, row["rounds"]
    if row["status"] in ("diverged", "failed") or math.isnan(row["error"]):
        return _FAILED, math.inf
    return _SHORT, row["error"]


class Search:
    """The best settings so far, and how many runs have gone into them."""

    def __init__(self, run: Run, first: Toml) -> None:
        self._run = run
        self._tried = [first]
        self.settings = first
        self._outcome = run(first, None)
        self._rank = _rank(self._outcome)

    @property
    def runs(self) -> int:
        return len(self._tried)

    @property
    def found(self) -> bool:
        return self._rank[0] == _ARRIVED

    def offer(self, settings: Toml) -> bool:
        """Try settings, and keep them if they are better. They get as many rounds as the best."""
        if settings in self._tried:
            return False
        self._tried.append(settings)
        limit = self._outcome["row"]["total_rounds"] if self.found else None
        outcome = self._run(settings, limit)
        kind, best = self._rank
        rank = _rank(outcome, cut_short=limit is not None)
        if rank >= (kind, _BETTER[kind] * best):
            return False
        self.settings, self._outcome, self._rank = settings, outcome, rank
        return True

    def _moves(self, key: str, factor: float, start: Toml) -> bool:
        return self.runs < MOST_RUNS and self.offer(start | {key: _times(start[key], factor)})

    def _climb(self, key: str, factor: float) -> bool:
        """Multiply one number by `factor` while that helps, and return whether it did."""
        start = self.settings
        for _ in range(_MOST_STRIDES):
            if not self._moves(key, factor, self.settings):
                break
        return self.settings is not start

    def refine(self, keys: Sequence[str]) -> None:
        """Search over these numbers, one at a time, in ever finer strides."""
        start = self.settings
        for k in range(1, _MOST_STRIDES):
            if keys and self._rank[0] == _FAILED:
                self._moves(step_among(keys), _STRIDES[0] ** -k, start)
        for stride in _STRIDES:
            if not self.found and stride < _COARSE:
                return
            while True:  # a move in one number may make room for another's
                moved = [self._climb(key, stride) or self._climb(key, 1 / stride) for key in keys]
                if not (any(moved[1:]) and self.found):
                    break


def step_among(keys: Sequence[str]) -> str:
    """Return the key that is lowered to make a run stable: a step, or else the first."""
    return next((key for key in keys if key.endswith((".step", ".period"))), keys[0])


def retreats(settings: Toml, key: str, listed: Sequence[float] = ()) -> Iterator[Toml]:
    """Yield the settings with ever lower values of one number, from among any that are listed."""
    value = settings[key]
    lower = listed or {_times(value, _STRIDES[-1] ** -k) for k in range(1, _RETREATS + 1)}
    for each in sorted(lower, reverse=True):
        if each < value:
            yield settings | {key: each}


def holding(best: Toml, fallbacks: Iterator[Toml], runs: Sequence[Run]) -> Toml:
    """Return the first settings that reach the accuracy on every seed, or else the `best`.

    `runs` has one for each seed, and `best` is known to work on the first. The best step on one
    seed lies at the edge of stability, which on another may lie a little lower.
    """

    def arrives(run: Run, settings: Toml) -> bool:
        return _rank(run(settings, None))[0] == _ARRIVED

    first, *others = runs
    for settings in (best, *fallbacks):
        if settings is not best and not arrives(first, settings):
            break
        if all(arrives(run, settings) for run in others):
            return settings
    return best
