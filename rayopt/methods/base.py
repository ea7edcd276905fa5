"""The contract between a problem, a method, a monitor and the runtime."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from rayopt.methods.block import CostBlock
from rayopt.methods.scheme import Estimates
from rayopt.methods.stopping.verdict import Goal, Status
from rayopt.numerics.arrays import Array
from rayopt.numerics.krylov import CurvatureRange
from rayopt.numerics.scaling import Coordinates
from rayopt.runtime.rounds import Rounds, Team
from rayopt.runtime.rounds.events import Event, HistoryRow
from rayopt.runtime.rounds.relay import Trees

State = TypeVar("State", covariant=True)
SavedState: TypeAlias = Mapping[str, Any]  # a solver's state, as read from a checkpoint
CLOSING_ROUNDS = 2  # kept back from max_rounds: the agents' mean, and the objective there


@dataclass(frozen=True)
class Reading:
    """The objective at the agents' mean, and two relative errors that add up.

    From `Monitor.read` they are estimates. From `Monitor.bound` they are bounds.
    """

    objective: float
    disagreement: float
    optimality: float
    hopeless: bool = False  # no more steps could bring the bound within tol
    answer: Array | None = None  # better than the mean, and the bound holds for it too
    optimum: Array | None = None  # where a full search for the bound found it

    @property
    def error(self) -> float:
        return self.disagreement + self.optimality


class Monitor(ABC):
    """Measures the error of an iterative run. It never changes the estimates."""

    state: object  # a dataclass of plain data
    # The state of the rounding of the costs' kinks, if this monitor sets it. Its readings then
    # steer the run, and are bounds already.
    smoothing: object = None
    measure: str  # what its accuracy is, in words
    thinning = 25  # readings are a step further apart after each so many steps: 4% of the run

    @abstractmethod
    def setup(self, x: Array) -> Rounds[CurvatureRange]:
        """Return the total cost's curvatures at the start, for a scheme to tune itself by."""

    @abstractmethod
    def typical(self) -> CostBlock:
        """Return smooth costs that curve at the start as the real ones do for most of a run."""

    def expected(self, found: CurvatureRange) -> CurvatureRange:
        """Return the curvatures to expect near the optimum, given those `found` at the start."""
        return found

    def unsteered(self) -> "Monitor":
        """Return a monitor of the same costs whose readings never change them."""
        return self

    @abstractmethod
    def read(self, estimates: Estimates, mean: Array) -> Callable[[], Reading]:
        """Queue the sums of a cheap reading. Call the result after the next round."""

    @abstractmethod
    def bound(self, estimates: Estimates, mean: Array, *, at_once: bool) -> Rounds[Reading]:
        """Bound the error. With `at_once`, do as well as a single round allows."""

    def proves_at_once(self) -> bool:
        """Whether a bound from a single round is as sound as the full one, if looser."""
        return True

    def study(self, mean: Array, steps: int) -> Rounds[bool]:
        """Spend rounds on better readings, if that is due. Return whether the readings change."""
        yield from ()
        return False

    def tighten(self, step: Callable[[], Rounds[None]]) -> Rounds[None]:
        """Work on the bound, if the last reading called for it. Its sums ride on further steps."""
        yield from ()

    def smooth_costs(self) -> None:
        """Round the costs' kinks off as `smoothing` says."""
        return None

    def update_smoothing(self, reading: Reading) -> bool:
        """Take a reading into account. Return whether the next `smooth_costs` changes the costs."""
        return False

    def remark(self) -> str:
        """Return a note that qualifies a converged answer, if there is one."""
        return ""

    def obstacle(self) -> str:
        """Return what may have prevented convergence, if that is known."""
        return ""


@dataclass(frozen=True)
class LocalProblem:
    """One problem as a worker holds it, in the user's units."""

    block: CostBlock
    x0: Array | None = None
    coordinates: Coordinates | None = None  # the standardised ones, if the problem knows them
    from_gram: bool = False  # whether rows here were folded by way of a Gram matrix
    # Makes the problem's own monitor, if it has one, from the costs in the run's coordinates.
    monitor: Callable[[CostBlock], Monitor] | None = None
    lasso: bool = False  # whether some agent has an L1 term, and none another kink or a constraint
    hessians: bool = False  # whether a bound may be worked out from the summed Hessian


@dataclass(frozen=True)
class Outcome(Event):
    """How one solver's run ended, and its answer."""

    status: Status
    message: str
    x: Array
    value: float
    accuracy: float
    details: dict[str, Any] = field(default_factory=dict)  # the result's, for people to read


class Solver(ABC, Generic[State]):
    """A worker's side of an algorithm: set up, step until there is a status, and finish.

    `state` is a dataclass of plain data that, after `setup`, decides every later step.
    """

    state: State
    status: Status | None = None  # None while it runs
    first_format = 2  # of the checkpoints that hold its state; it adopts those of an earlier one

    def setup(self) -> Rounds[None]:
        yield from ()

    def adopt(self, old: SavedState) -> Rounds[None]:
        """Take what is still of use from a state in an earlier checkpoint format, after `setup`."""
        yield from ()

    @abstractmethod
    def step(self) -> Rounds[None]: ...

    @abstractmethod
    def finish(self, status: Status) -> Rounds[Outcome]:
        """Report on the run, however and wherever it ended, in at most `CLOSING_ROUNDS`."""

    def finish_all(self, status: Status) -> Rounds[list[Outcome]]:
        """Report on each of its models. A solver may fit several side by side."""
        return [(yield from self.finish(status))]


class Method(ABC):
    """The driver's side of an algorithm: its settings, sent to every worker."""

    name: str
    shares: str  # what leaves an agent, in words
    merges = False  # whether agents may share d×d factors and Hessians
    needs_rows = False  # whether agents must keep their rows, for minibatches
    live = False  # whether each agent runs on its own clock
    trees: Trees | None = None  # along which sums go from neighbour to neighbour
    goal: Goal

    def with_tol(self, tol: float) -> Self:
        new = copy(self)
        new.goal = replace(self.goal, tol=tol)
        return new

    def in_units(self, units: Array) -> Self:
        """Return this method for a problem whose columns have been divided by `units`."""
        new, reference = copy(self), self.goal.reference
        if isinstance(reference, np.ndarray) and reference.shape == units.shape:
            new.goal = replace(self.goal, reference=reference * units)
        return new

    def told(self, shares: str) -> str:
        """Reword what a solver shares "with the driver", if this method sends it elsewhere."""
        return shares

    def roughly(self, tol: float) -> Self:
        """Return this method with a goal that an estimate may meet, for cross-validation."""
        new = copy(self)
        new.goal = Goal(tol, None, checked=False)
        return new

    @abstractmethod
    def solver(self, team: Team, problem: LocalProblem) -> Solver[object]: ...


def history_row(
    team: Team, time: float, objective: float = 0.0, optimality: float = 0.0
) -> HistoryRow:
    """Return a row of the history with the traffic so far."""
    traffic = team.traffic
    # With no graph, an agent's only link is the one to the driver.
    return HistoryRow(
        round=traffic.rounds,
        time=time,
        seconds=team.seconds,
        objective=objective,
        disagreement=0.0,
        optimality=optimality,
        error=None,
        messages=traffic.messages if team.links else traffic.driver_messages,
        bytes=traffic.bytes if team.links else traffic.driver_bytes,
        gradient_calls=None,
        all_reduces=traffic.all_reduces,
        sum_bytes=traffic.sum_bytes,
        driver_bytes=traffic.driver_bytes,
    )
