"""What a run returns."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from rayopt.errors import ConvergenceWarning, RayoptWarning
from rayopt.numerics.arrays import Array
from rayopt.results.files import Json
from rayopt.runtime.rounds.events import Event

if TYPE_CHECKING:
    import os
    from pathlib import Path

    import pandas as pd
    from matplotlib.figure import Figure

    from rayopt.linear.encoding.effects import Effects


class Amendment(Event):
    """What a problem adds to the result, once the run's own part is in place."""

    def amend(self, result: "Result") -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Located(Amendment):
    """The optimum, as the run's last check found it, however far the agents still are."""

    optimum: Array

    def amend(self, result: "Result") -> None:
        if "model" not in result.tables["history"]:  # of several models, some may lack theirs
            result.optimum = self.optimum


@dataclass(eq=False, repr=False)
class Result:
    """A run's answer, status, costs and history. docs/python.md describes every field."""

    x: Array
    states: Array
    value: float
    status: str
    message: str
    accuracy: float
    tol: float
    method: str
    shared: str
    agents: int
    actors: int
    rounds: int
    messages: int
    bytes: int
    driver_bytes: int
    seconds: dict[str, float]
    details: Json = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    recoveries: list[Json] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    graphs: list[Array] = field(default_factory=list)  # rows of (sender, receiver, weight)
    times: Array | None = None
    trajectory: Array | None = None
    auxiliary: dict[str, Array] = field(default_factory=dict)
    multipliers: list[Array] | None = None
    agent_values: Array | None = None
    weights: Array | None = None
    transcript: Array | None = None
    tables: dict[str, Json] = field(default_factory=dict)  # history and events, by column
    model: Json | None = None
    summary: Json = field(default_factory=dict)  # the problem's own figures
    effects: "list[Effects]" = field(default_factory=list)  # one for each absorbed column
    all_reduces: int | None = None  # None in a run of 0.1.0, which did not count these two
    sum_bytes: int | None = None
    value_trajectory: Array | None = None
    output_trajectory: Array | None = None
    covariance: Array | None = None  # of the model's coefficients
    optimum: Array | None = None  # what the agents of a network were measured against

    def __repr__(self) -> str:
        return (
            f"<Result {self.status}: {self.method}, {self.agents} agents, {self.rounds} rounds, "
            f"value {self.value:.8g}>"
        )

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def neighbour_only(self) -> bool:
        """Whether, after set-up, the iterates depended on nothing but neighbours' messages."""
        return bool(self.graphs) and self.all_reduces == 0

    @cached_property
    def history(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.tables.get("history"))

    @cached_property
    def events(self) -> "pd.DataFrame":
        """The time and the sender of every message, in a run with a trigger or imperfect links."""
        import pandas as pd

        return pd.DataFrame(self.tables.get("events") or {"time": [], "sender": []})

    @cached_property
    def intervals(self) -> "pd.DataFrame":
        """For each agent: its events, and the shortest, mean and longest time between them.

        It is empty if the run kept no events. The times are NaN for an agent with fewer than two
        events, and in a run of several models, whose clocks each start at zero.
        """
        import pandas as pd

        agents = pd.RangeIndex(self.agents if len(self.events) else 0, name="agent")
        times = waits(self).groupby(self.events["sender"])
        columns = {"shortest": times.min(), "mean": times.mean(), "longest": times.max()}
        table = pd.DataFrame(columns, index=agents, dtype=float)
        table.insert(0, "events", times.size().reindex(agents, fill_value=0))
        return table

    @cached_property
    def delays(self) -> "pd.DataFrame":
        """In a live run, messages between actors: when each was read, its ends, and its seconds."""
        import pandas as pd

        return pd.DataFrame(self.tables.get("delays"))

    @cached_property
    def clock(self) -> "pd.DataFrame":
        """In a live run, the clock's speed and the bytes really sent, over time."""
        import pandas as pd

        return pd.DataFrame(self.tables.get("clock"))

    def as_dict(self) -> Json:
        """Return the run's figures as plain data: what `--json` prints."""
        names = "status message method agents actors rounds messages bytes driver_bytes seconds"
        plain = {name: getattr(self, name) for name in names.split()} | {"objective": self.value}
        extra = "all_reduces sum_bytes accuracy tol shared details warnings notes recoveries"
        # A model's "accuracy" is its share of right labels, so the solver's goes by another name.
        rest = {name: getattr(self, name) for name in extra.split()}
        rest["neighbour_only"] = self.neighbour_only
        rest["error_estimate"] = rest.pop("accuracy")
        if self.model is None:
            rest |= {
                "x": self.x,
                "agent_values": self.agent_values,
                "multipliers": self.multipliers,
            }
        return plain | self.summary | rest

    def plot(self) -> "Figure":
        """Draw one matplotlib figure with every panel that applies to this run."""
        return _reports().overview(self)

    def report(self, folder: "str | os.PathLike[str]") -> "Path":
        """Write report.html and its figures into a folder, and return the page's path."""
        return _reports().write_run_report(self, folder)


def waits(result: Result) -> "pd.Series[float]":
    """Return, for each event, the time since its sender's last one. It is NaN for the first."""
    since = result.events.groupby("sender")["time"].diff()
    return since * np.nan if "model" in result.tables.get("history", {}) else since


def _reports() -> ModuleType:
    """Import the reports, which lie above this layer. Doing it late keeps matplotlib unloaded."""
    return import_module("rayopt.report.run_page")


def announce(result: Result, category: type[Warning] = ConvergenceWarning) -> Result:
    """Raise a result's warnings at the caller's caller, and pass a SIGTERM on."""
    if result.details.get("signal") == "SIGTERM":
        raise SystemExit(143)
    for text in result.warnings:
        warnings.warn(text, RayoptWarning, stacklevel=3)
    if result.status not in ("converged", "reached_time"):
        warnings.warn(result.message, category, stacklevel=3)
    return result
