"""What every worker runs: load the problem, step each of its solvers to the end, and conclude."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from rayopt.errors import InputError, listing
from rayopt.methods.base import CLOSING_ROUNDS, Method, Outcome, Solver
from rayopt.methods.stopping.verdict import Status
from rayopt.runtime.rounds import OutOfRounds, Pause, Rounds, Snapshot, Team
from rayopt.runtime.rounds.events import Aim, DataLoaded, Doing
from rayopt.runtime.rounds.state import Packed, pack, restore

CHECKPOINT_FORMAT = 3


class DataChanged(InputError):
    """The rows that were read are not those of the snapshot."""


@dataclass
class Loaded:
    """A problem on one worker, once its agents hold their data."""

    # One for each model, run in turn. Those whose models an earlier one has fitted are skipped.
    solvers: Sequence[Callable[[], Solver[Any]]]
    digests: Sequence[str]  # of each agent's data, to notice a change before a run is resumed
    conclude: Callable[[list[Outcome]], Rounds[None]] | None = None  # it may use a few rounds
    spent: int = 0  # rounds that went into choosing the problem, which max_rounds does not count
    # Converts a solver's state from a checkpoint of format 2, or returns None if it is of no use.
    upgraded: Callable[[Packed], Packed | None] = dict
    choices: Packed = field(default_factory=dict)  # that depended on the nodes, for `keeping`
    aim: Aim | None = None  # if the method's own goal does not tell it


class Problem(ABC):
    """Small settings that go to every worker. Each agent's source goes to its own worker alone."""

    @property
    def shares(self) -> str:
        """What leaves the agents while it is loaded, to follow the method's own words."""
        return ""

    @abstractmethod
    def load(self, team: Team, sources: Sequence[Any], method: Method) -> Rounds[Loaded]: ...

    def keeping(self, choices: Packed) -> "Problem":
        """Return the problem bound to a snapshot's choices, which other nodes might not make."""
        return self


@dataclass(frozen=True)
class SolverSnapshot(Snapshot):
    """The running solver's state, and how far the routine has come."""

    outcomes: list[Outcome]  # of the models that are finished
    digests: list[str]  # of each agent's data
    base: int  # the round at which the running solver began
    seconds: float
    format: int = CHECKPOINT_FORMAT
    choices: Packed = field(default_factory=dict)  # see `Loaded`


def solve_problem(
    problem: Problem, method: Method, team: Team, sources: Sequence[object], saved: Snapshot | None
) -> Rounds[None]:
    """Solve the problem on one worker's agents, from the start or from the `saved` snapshot."""
    assert saved is None or isinstance(saved, SolverSnapshot)
    team.replaying = saved is not None
    if saved is not None:
        problem = problem.keeping(saved.choices)
    with team.steered(method.merges):
        loaded = yield from problem.load(team, sources, method)
    outcomes: list[Outcome] = []
    base = loaded.spent
    if saved is not None:
        saved = _usable(saved, loaded, team.names)
        outcomes, base = list(saved.outcomes), saved.base
    team.announce(Doing())
    team.announce(loaded.aim or Aim(len(loaded.solvers), method.goal.tol, bool(method.goal.until)))
    team.announce(DataLoaded())
    team.started = time.perf_counter()

    def run(solver: Solver[Any], budget: float) -> Rounds[Status]:
        team.budget = math.inf if team.replaying else budget
        yield from solver.setup()
        if saved is not None and team.replaying:
            yield from _resume(solver, team, saved)
            team.budget = budget
        # A resumed run must go back to the first model that is unfinished, not past it.
        cut_short = any(outcome.status in ("max_rounds", "interrupted") for outcome in outcomes)
        while solver.status is None:
            if team.wants_snapshot and not cut_short:
                state, digests = pack(solver.state), list(loaded.digests)
                yield Pause(
                    SolverSnapshot(
                        state,
                        team.traffic,
                        list(outcomes),
                        digests,
                        base,
                        team.seconds,
                        choices=loaded.choices,
                    )
                )
            if team.wants_stop:
                return "interrupted"
            with team.steered(method.merges):
                yield from solver.step()
        return solver.status

    limit = method.goal.max_rounds or math.inf
    kept_back = (CLOSING_ROUNDS + (loaded.conclude is not None)) * team.rounds_per_sum
    while len(outcomes) < len(loaded.solvers):
        solver = loaded.solvers[len(outcomes)]()
        try:
            status = yield from run(solver, base + limit - kept_back)
        except OutOfRounds:
            status = "max_rounds"
        team.budget = math.inf
        for outcome in (yield from solver.finish_all(status)):
            outcomes.append(outcome)
            team.announce(outcome)
        del solver  # and its caches
        base = team.traffic.rounds
    if loaded.conclude is not None:
        yield from loaded.conclude(outcomes)
    team.announce(team.traffic)


def _usable(saved: SolverSnapshot, loaded: Loaded, names: Sequence[str]) -> SolverSnapshot:
    """Return the snapshot as the solvers need it, or raise `DataChanged` if it does not apply."""
    rows = zip(names, loaded.digests, saved.digests, strict=False)
    changed = [name for name, digest, saved_digest in rows if digest != saved_digest]
    if changed:
        raise DataChanged(
            f"The data of {listing(changed)} has changed since the checkpoint, so the run "
            "cannot go on from it. Put the data back, or start afresh."
        )
    if saved.format != 2:
        return saved
    state = loaded.upgraded(saved.state)
    if state is None:
        raise DataChanged("The checkpoint is of a problem that is now posed otherwise.")
    return replace(saved, state=state)


def _resume(solver: Solver[Any], team: Team, saved: SolverSnapshot) -> Rounds[None]:
    """Put a solver that has been set up, and its team, back where the snapshot was taken."""
    if saved.format >= solver.first_format:
        restore(solver.state, saved.state)
    else:
        yield from solver.adopt(pack(saved.state))
    team.traffic = saved.traffic
    team.started = time.perf_counter() - saved.seconds
    team.replaying = False
