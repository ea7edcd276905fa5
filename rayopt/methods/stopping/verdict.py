"""The goal of a run, the verdict on whether it was met, and the sentence that reports it."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, TypeVar

from rayopt.errors import rounded_up
from rayopt.numerics.arrays import Array

Status: TypeAlias = Literal[
    "converged", "reached_time", "max_rounds", "stalled", "diverged", "interrupted"
]
Ending = TypeVar("Ending", Status, Status | None)
UNKNOWN = math.inf  # the accuracy where no bound holds
# What an accuracy measures, in words.
DISTANCE = "a relative accuracy"
GAP = "a relative gap"
DUALITY_GAP = "a relative duality gap"
_NEARLY_THERE = 1e-4  # a stall further out than this is not for want of a looser tol


@dataclass(frozen=True)
class Goal:
    """When to stop. A `reference`, the optimum or its value, replaces the run's own judgement."""

    tol: float
    max_rounds: int | None
    until: float | None = None
    reference: Array | float | None = None
    checked: bool = True  # off, a solver may stop on its estimate: no user sees that answer


def verdict(bound: float, goal: Goal, otherwise: Ending) -> Ending:
    """Return "converged" if the bound on the error meets the goal. Nothing else decides that.

    `otherwise` is how the run ends if progress is over, or None while it can go on.
    """
    return "converged" if bound <= goal.tol else otherwise


def closing_verdict(
    status: Status, accuracy: float, goal: Goal, *, proved: bool
) -> tuple[Status, float]:
    """Return the status and the accuracy of a run that was measured only in its closing rounds.

    A run that fell short has converged after all if its accuracy is `proved` and meets the goal.
    An accuracy that would meet the goal without proof is reported as unknown.
    """
    if status not in ("max_rounds", "stalled") or goal.until is not None:
        return status, accuracy
    if proved:
        return verdict(accuracy, goal, status), accuracy
    return status, UNKNOWN if accuracy <= goal.tol else accuracy


def describe(
    status: Status, accuracy: float, goal: Goal, advice: str, measure: str, *, futile: bool = False
) -> str:
    """Return the message that says how a run ended. If `futile`, more rounds would not help."""
    if status == "diverged":
        return f"Diverged. {advice}"
    known = accuracy < UNKNOWN
    reached = f"{measure} of {rounded_up(accuracy)}" if known else "an unknown accuracy"
    if status == "converged":
        return f"Converged, to {reached}."
    if status == "reached_time":
        return f"Reached t = {goal.until:g}, with {reached}. {advice}".strip()
    asked = f"with {reached}; {goal.tol:g} was asked for."
    if status == "interrupted":
        return f"Interrupted {asked}"
    if status == "max_rounds":
        if goal.until is not None:
            asked = f"before t = {goal.until:g}, with {reached}."
        words = [
            f"Ran out of rounds (max_rounds = {goal.max_rounds})",
            asked,
            "" if futile else "Raise max_rounds.",
        ]
    else:
        words = ["Stopped improving", asked, "Loosen tol." if accuracy < _NEARLY_THERE else ""]
    return " ".join(filter(None, [*words, advice]))
