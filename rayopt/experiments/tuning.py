"""The best step or gain for one method on one problem: that which takes the fewest rounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

Outcome = dict[str, Any]
Run = Callable[[float | None, int | None], Outcome]  # with a value or none, and a limit on rounds

_STRIDES = 4.0, 2.0, 2**0.5, 2**0.25  # each search starts from the best of the one before
_MOST_STRIDES = 6  # in one direction, which reaches 4,000 times the default
# What counts as better: in rounds, and in the error of runs that fall short, whose order says less.
_BETTER = 0.99, 0.8, 1.0
_RETREATS = 8  # of the finest stride, down to a quarter of the best value


@dataclass(frozen=True)
class Tuned:
    key: str  # of the method's table
    values: Sequence[float] | None = None  # None to search


def _rank(outcome: Outcome) -> tuple[int, float]:
    """A run that reaches the accuracy is ranked by its rounds, and any other by its last error."""
    row = outcome["row"]
    if row["reached"] and (row["status"] == "converged" or not outcome["cut_short"]):
        return 0, row["rounds"]
    failed = row["status"] in ("diverged", "failed") or math.isnan(row["error"])
    return (2, math.inf) if failed else (1, row["error"])


def _arrived(outcome: Outcome) -> bool:
    return _rank(outcome)[0] == 0


class _Search:
    def __init__(self, run: Run, value: float | None, outcome: Outcome) -> None:
        self._run = run
        self.value: Any = value
        self.outcome = outcome
        self._tried = {f"{value:.3g}"} if value else set()

    @property
    def found(self) -> bool:
        return _arrived(self.outcome)

    def improves(self, value: float) -> bool:
        """A try is cut short once it has taken as many rounds as the best."""
        if f"{value:.3g}" in self._tried:
            return False
        self._tried.add(f"{value:.3g}")
        outcome = self._run(value, self.outcome["row"]["total_rounds"] if self.found else None)
        kind, best = _rank(self.outcome)
        if _rank(outcome) >= (kind, _BETTER[kind] * best):
            return False
        self.value, self.outcome = value, outcome
        return True

    def climb(self, factor: float) -> bool:
        start = self.value
        for _ in range(_MOST_STRIDES):
            if not self.improves(float(f"{self.value * factor:.3g}")):
                break
        return bool(self.value != start)


def _searched(run: Run, tuned: Tuned, default: float | None) -> _Search:
    if tuned.values:
        search = _Search(run, tuned.values[0], run(tuned.values[0], None))
        for value in tuned.values[1:]:
            search.improves(value)
        return search
    first = run(default, None)
    start = default or first["details"].get(tuned.key) or 1.0
    search = _Search(run, start, first)
    for k in range(1, _MOST_STRIDES):
        if _rank(search.outcome)[0] < 2:
            break
        search.improves(float(f"{start / _STRIDES[0] ** k:.3g}"))
    for stride in _STRIDES:
        if not search.climb(stride):
            search.climb(1 / stride)
        if not search.found and stride <= _STRIDES[1]:
            break  # finer strides would each cost a run of full length
    return search


def _smaller(value: float, tuned: Tuned) -> list[float]:
    if tuned.values:
        return sorted((listed for listed in tuned.values if listed < value), reverse=True)
    return [float(f"{value / _STRIDES[-1] ** k:.3g}") for k in range(1, _RETREATS + 1)]


def best_of(runs: Sequence[Run], tuned: Tuned, default: float | None) -> tuple[float, Outcome]:
    """The value, and its outcome on the first of `runs`, which has one for each seed.

    Without a `default`, the method chooses its own, and the first run tells which. The best step
    on one seed lies at the edge of stability, so it is lowered until it holds on the others too.
    """
    first, *others = runs
    search = _searched(first, tuned, default)
    for value in [search.value, *_smaller(search.value, tuned)]:
        outcome = search.outcome if value == search.value else first(value, None)
        if not _arrived(outcome):
            break
        if all(_arrived(run(value, None)) for run in others):
            return value, outcome
    return search.value, search.outcome
