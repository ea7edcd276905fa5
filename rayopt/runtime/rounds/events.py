"""What workers tell the driver as a run goes on. Each event is plain data."""

from dataclasses import dataclass

import numpy as np

from rayopt.numerics.arrays import Array


@dataclass(frozen=True)
class Event:
    pass


@dataclass(frozen=True)
class Warned(Event):
    text: str


@dataclass(frozen=True)
class Noted(Event):
    text: str


@dataclass(frozen=True)
class Shared(Event):
    """What leaves the agents, where the data makes that differ from what the method declares."""

    text: str


@dataclass(frozen=True)
class DataLoaded(Event):
    pass


@dataclass(frozen=True)
class Aim(Event):
    """What the solve has to reach, for a display of its progress."""

    models: int
    tol: float
    timed: bool = False  # whether it ends at a flow time instead
    error: str = "error"  # what tol bounds
    plural: str = "models"


@dataclass(frozen=True)
class Doing(Event):
    """Long work beside the solve, in words. With none, that work has ended."""

    text: str = ""


@dataclass(frozen=True)
class HistoryRow(Event):
    """The fields are the history's columns. One that is None throughout is left out."""

    round: int
    time: float
    seconds: float
    objective: float
    disagreement: float
    optimality: float
    error: float | None
    messages: int
    bytes: int
    gradient_calls: int | None
    model: int = 0  # which of several, as counted by the driver
    all_reduces: int | None = None
    sum_bytes: int | None = None
    driver_bytes: int | None = None


@dataclass(frozen=True)
class Sample(Event):
    """Some agents' estimates at one moment."""

    time: float
    indices: Array
    values: Array


@dataclass(frozen=True)
class EdgeWeights(Sample):
    """Some edges' adapted weights at one moment."""


@dataclass(frozen=True)
class ValueSample(Sample):
    """Some agents' estimates of the optimal value at one moment."""


@dataclass(frozen=True)
class Sent(Event):
    time: float
    senders: Array
    values: Array | None  # if messages are recorded


@dataclass(frozen=True)
class Logged(Event):
    """Some rows of one of the result's tables."""

    table: str
    columns: dict[str, Array]


@dataclass(frozen=True)
class Stepped(Event):
    """A live worker's latest steps, and who sent at each. It is as large however many did."""

    agents: Array
    tick: float  # in flow time
    ticks: Array  # at which each step ended
    seconds: Array
    sent: Array  # a bit for each step and agent

    def events(self) -> Logged:
        shape = len(self.ticks), len(self.agents)
        steps, rows = np.unpackbits(self.sent, count=shape[0] * shape[1]).reshape(shape).nonzero()
        columns = {
            "time": self.ticks[steps] * self.tick,
            "sender": self.agents[rows],
            "seconds": self.seconds[steps].astype(float),
        }
        return Logged("events", columns)


@dataclass(frozen=True)
class FinalStates(Event):
    """Some agents' states by name, one row each."""

    agents: Array
    states: dict[str, Array]


@dataclass(frozen=True)
class Multipliers(Event):
    agents: Array
    values: list[Array]


@dataclass(frozen=True)
class Traffic(Event):
    """Totals for the whole network. They count links between agents, wherever those live."""

    rounds: int = 0
    messages: int = 0  # vectors to neighbours, one for each link crossed
    bytes: int = 0
    driver_messages: int = 0  # sums and their results, to and from the driver
    driver_bytes: int = 0
    all_reduces: int = 0  # the rounds among those on which the iterates depend, after set-up
    sum_bytes: int = 0  # and their share of `driver_bytes`
    posted_bytes: int = 0  # in a live run, all that really went from one actor to another
