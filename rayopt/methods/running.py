"""Running a planned method on a problem, and making a `Result` of what the workers reported."""

import signal
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rayopt.baselines import Baseline
from rayopt.costs import Cost
from rayopt.errors import InputError, listing
from rayopt.flows import Flow
from rayopt.methods.base import Outcome
from rayopt.methods.checkpoint import Checkpoints, fingerprint
from rayopt.methods.choice import Plan
from rayopt.methods.routine import DataChanged, Problem, solve_problem
from rayopt.numerics.arrays import Array
from rayopt.results.folder import RunFolder
from rayopt.results.result import Amendment, Result
from rayopt.runtime.driver import Driver
from rayopt.runtime.execute import AGENTS_PER_CPU, Job, drive
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.rounds import events
from rayopt.runtime.rounds.state import Packed
from rayopt.runtime.shipping import ship_subclasses_of
from rayopt.triggers import Trigger

ship_subclasses_of(Cost, Flow, Baseline, Trigger)

# The worst comes first: it is the status of a run that fits several models.
_SEVERITY = ("interrupted", "diverged", "max_rounds", "stalled", "reached_time", "converged")
_READ_DIFFERENTLY = (
    "The checkpoint is from an older rayopt, and the data is not what it read then: either the "
    "files have changed, or they are now read, folded or scaled differently. The run began afresh."
)


@dataclass(frozen=True)
class Program:
    """A problem, the plan for solving it, and each agent's source and name."""

    problem: Problem
    plan: Plan
    sources: Sequence[object]
    names: Sequence[str]
    settings: Sequence[str] = ("",)  # spellings of what a checkpoint must share, beside the network
    from_dataset: bool = False  # whether Ray would make lost data again, by tasks of its own

    def run(
        self, where: ClusterOptions, folder: RunFolder | None = None, began: float | None = None
    ) -> Result:
        """Solve the problem. The result is not yet saved, so that the caller can add to it."""
        began = time.perf_counter() if began is None else began
        count = len(self.names)
        if where.pins and len(where.pins) != count:
            raise InputError(f"There are {len(where.pins)} pins for {count} agents. Give one each.")
        method, graphs = self.plan.method, self.plan.graphs
        if method.live and where.inline:
            raise InputError(
                "A live run needs actors, each with its own clock, and an inline run has only this "
                "process. Leave out the inline cluster, or live."
            )
        routine = partial(solve_problem, self.problem, method)
        agents = self.sources, self.names
        job = Job(routine, Outcome, *agents, graphs, method.trees, self.from_dataset, method.live)
        if folder is None:
            return self._result(drive(job, where, None, None), where, began)
        fingerprints = [fingerprint(method.name, count, each, graphs) for each in self.settings]
        checkpoints = Checkpoints(folder, fingerprints)
        try:
            return self._result(drive(job, where, checkpoints, checkpoints.found), where, began)
        except InputError as error:
            folder.abandon()
            if not (isinstance(error, DataChanged) and checkpoints.outdated):
                raise
        result = self._result(drive(job, where, checkpoints, None), where, began)
        result.warnings.append(_READ_DIFFERENTLY)
        return result

    def _result(self, driver: Driver, where: ClusterOptions, began: float) -> Result:
        result = _assemble(self.plan, self.names, driver, began)
        result.shared += self.problem.shares
        result.notes += [*self.plan.notes, *driver.pool.notes]
        if where.inline:
            result.actors = 0
        elif result.actors < result.agents and where.actors is None:
            result.notes.append(
                f"{result.agents:,} agents are more than {AGENTS_PER_CPU} per CPU, so they were "
                f"packed on {result.actors} actors."
            )
        if driver.interrupts.signal is not None:
            result.details["signal"] = signal.Signals(driver.interrupts.signal).name
        return result


def _by_agent(parts: Iterable[tuple[Array, Iterable[Array]]], count: int) -> list[Array]:
    """Join the workers' (agents, items) into one item per agent, keeping the first model's."""
    items: dict[int, Array] = {}
    for agents, part in parts:
        for agent, item in zip(agents.tolist(), part, strict=True):
            items.setdefault(agent, item)
    return [items[i] for i in range(count)]


def _final_states(reported: list[events.FinalStates], count: int) -> dict[str, Array]:
    """Return each named state, with a row for each agent."""
    if not reported:
        return {}
    states = {}
    for name in reported[0].states:
        parts = [(event.agents, event.states[name]) for event in reported if name in event.states]
        states[name] = np.array(_by_agent(parts, count))
    return states


def _recovery_note(entry: Packed, names: Sequence[str]) -> str:
    return (
        f"The actor of {listing(names[i] for i in entry['agents']) or 'an agent'} was lost at "
        f"round {entry['round']:,} ({entry['cause']}). It was rebuilt, and the run went on "
        f"from round {entry['resumed_from']:,}."
    )


def _assemble(plan: Plan, names: Sequence[str], driver: Driver, began: float) -> Result:
    """Make a result of the events in the driver's journal."""
    journal, count = driver.journal, len(names)
    now = time.perf_counter()
    started = driver.started or now
    loaded = driver.loaded or started
    outcomes = journal.of(Outcome)
    worst = min(outcomes, key=lambda outcome: (_SEVERITY.index(outcome.status), -outcome.accuracy))
    details = dict(worst.details)
    x = outcomes[0].x
    states = _final_states(journal.of(events.FinalStates), count)
    traffic = journal.of(events.Traffic)[-1]
    if "live" in details:
        details["live"] = details["live"] | {"bytes_sent": traffic.posted_bytes}
    shared = journal.last(events.Shared)
    warnings = [*(event.text for event in journal.of(events.Warned)), driver.unsaved]
    notes = list(dict.fromkeys(event.text for event in journal.of(events.Noted)))
    result = Result(
        x=x,
        states=states.pop("x") if states else np.broadcast_to(x, (count, len(x))),
        value=sum(outcome.value for outcome in outcomes),
        status=worst.status,
        message=worst.message,
        accuracy=worst.accuracy,
        tol=details.pop("tol", plan.method.goal.tol),
        method=plan.method.name,
        shared=plan.method.told(shared.text if shared else plan.method.shares),
        agents=count,
        actors=driver.partition.workers,
        rounds=traffic.rounds,
        messages=traffic.messages if plan.graphs else traffic.driver_messages,
        bytes=traffic.bytes if plan.graphs else traffic.driver_bytes,
        driver_bytes=traffic.driver_bytes,
        all_reduces=traffic.all_reduces,
        sum_bytes=traffic.sum_bytes,
        seconds={"start": started - began, "load": loaded - started, "solve": now - loaded},
        details=details,
        warnings=list(dict.fromkeys(filter(None, warnings))),
        notes=notes + [_recovery_note(entry, names) for entry in driver.recoveries],
        recoveries=driver.recoveries,
        names=list(names),
        agent_values=states.pop("value", None),
        auxiliary=states,
    )
    for graph in plan.graphs:
        edges = graph.tocoo()
        result.graphs.append(np.column_stack([edges.col, edges.row, edges.data]))
    result.times, result.trajectory = journal.series(events.Sample)
    _, result.weights = journal.series(events.EdgeWeights)
    _, result.value_trajectory = journal.series(events.ValueSample)
    if plan.layers is not None:
        result.details["layers"] = plan.layers
    sent, result.transcript = journal.messages()
    result.tables["history"] = journal.history()
    if len(sent["time"]):
        result.tables["events"] = sent
    result.tables |= journal.tables()
    multipliers = journal.of(events.Multipliers)
    if multipliers:
        result.multipliers = _by_agent([(e.agents, e.values) for e in multipliers], count)
    for amendment in journal.of_any(Amendment):
        amendment.amend(result)
    return result
