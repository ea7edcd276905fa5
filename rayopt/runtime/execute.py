"""One run from start to end: share the agents out among workers, and drive those."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rayopt.errors import InputError
from rayopt.numerics.arrays import Array, Csr
from rayopt.numerics.threads import available_cores
from rayopt.runtime import session as sessions
from rayopt.runtime.driver import Checkpoint, Driver, Keeper
from rayopt.runtime.hooks import Progress
from rayopt.runtime.interrupts import Interrupts
from rayopt.runtime.journal import Journal
from rayopt.runtime.nodes import live_nodes, total_cpus
from rayopt.runtime.options import ClusterOptions
from rayopt.runtime.pool import InlinePool, Pins, WorkerPool
from rayopt.runtime.rounds import Partition
from rayopt.runtime.rounds.events import Event
from rayopt.runtime.rounds.relay import Relay, Trees
from rayopt.runtime.worker import Assignment, Routine

if TYPE_CHECKING:
    from rayopt.runtime.actors import ActorPool

AGENTS_PER_CPU = 4  # up to this many, each agent has an actor of its own
# More agents than this, and than there are CPUs, are small ones: no reason to ask for new nodes.
_MOST_DEMAND = 64


@dataclass(frozen=True)
class Job:
    """What the workers are to run, and on which agents."""

    routine: Routine
    outcome: type[Event]  # the event with which the routine ends each model
    sources: Sequence[object]  # one for each agent, sent to its worker alone
    names: Sequence[str]
    graphs: Sequence[Csr]  # the weighted links between the agents
    trees: Trees | None  # along which sums go, if not through the driver
    from_dataset: bool  # whether Ray would make lost data again, by tasks of its own
    live: bool = False  # whether messages go straight from actor to actor


def drive(
    job: Job, where: ClusterOptions, keeper: Keeper | None, checkpoint: Checkpoint | None
) -> Driver:
    """Run the job, from the checkpoint if there is one. Returns the driver, with its journal."""
    pins = where.pins or [None] * len(job.names)
    with Interrupts() as interrupts:
        if where.progress and not where.inline:
            where.progress(Progress("starting"))
        pool = InlinePool() if where.inline else actor_pool(where, job.from_dataset)
        with pool.guarded():
            healthy = False
            try:
                partition = (
                    checkpoint.partition if checkpoint else _partition(job, where, pins, pool)
                )
                pool.seat(_pins_of(partition, pins))
                assignments = _assignments(job, partition, durable=keeper is not None)
                journal = Journal(job.outcome)
                driver = Driver(
                    pool, assignments, partition, interrupts, journal, keeper, where.progress
                )
                if checkpoint:
                    driver.resume(checkpoint)
                driver.run()
                healthy = interrupts.signal is None
            finally:
                pool.release(healthy)
    return driver


def cluster_cpus(where: ClusterOptions) -> int:
    """Count the cluster's CPUs, starting it or attaching to it if need be."""
    if where.inline:
        return available_cores()
    if where.progress:
        where.progress(Progress("starting"))
    with sessions.connect(where.cluster).guarded():
        if not total_cpus(live_nodes()):
            pool = actor_pool(where)
            try:
                pool.reserve([None])  # which an autoscaler answers with a first worker node
            finally:
                pool.release(healthy=False)
        return max(1, total_cpus(live_nodes()))


def actor_pool(where: ClusterOptions, from_dataset: bool = False) -> "ActorPool":
    sessions.connect(where.cluster)  # first, since it settles how Ray is imported
    from rayopt.runtime.actors import ActorPool

    return ActorPool(where, from_dataset)


def _partition(job: Job, where: ClusterOptions, pins: Pins, pool: WorkerPool) -> Partition:
    """Reserve CPUs, and share the agents out among as many workers as those allow."""
    count, fixed = len(job.names), where.actors is not None
    order = locality_order(count, job.graphs)
    if where.inline:
        return partition_agents(order, min(where.actors or 1, count), pins, fixed)
    most = min(where.actors or max(total_cpus(live_nodes()), _MOST_DEMAND), count)
    partition = partition_agents(order, most, pins, fixed)
    cpus = pool.reserve(_pins_of(partition, pins))
    if fixed:
        return partition
    actors = count if count <= AGENTS_PER_CPU * cpus else cpus
    return partition_agents(order, actors, pins, fixed)


def _pins_of(partition: Partition, pins: Pins) -> Pins:
    """Return each worker's pin, given each agent's."""
    return [pins[partition.agents(k)[0]] for k in range(partition.workers)]


def _assignments(job: Job, partition: Partition, durable: bool) -> list[Assignment]:
    count, hosts = len(job.names), partition.owner[partition.order.argsort()]
    assignments = []
    for worker in range(partition.workers):
        ids = partition.agents(worker)
        assignment = Assignment(
            routine=job.routine,
            sources=[job.sources[i] for i in ids],
            ids=ids,
            names=[job.names[i] for i in ids],
            count=count,
            spans=partition.spans(worker),
            links=[partition.links(graph, worker) for graph in job.graphs],
            durable=durable,
            relay=Relay(job.trees, ids, hosts) if job.trees and count > 1 else None,
            live=job.live,
        )
        assignments.append(assignment)
    return assignments


def locality_order(count: int, graphs: Sequence[Csr]) -> Array:
    """Order the agents with neighbours close, so that cutting the order cuts few links.

    It depends on the network alone, since it is also the order of every sum.
    """
    given = np.arange(count)
    if not graphs or count <= 2:
        return given
    from scipy import sparse
    from scipy.sparse.csgraph import depth_first_order, reverse_cuthill_mckee

    links = sparse.csr_array(sum(graph + graph.T for graph in graphs))
    heads, tails = links.nonzero()

    def stretch(order: Array) -> float:
        place = np.argsort(order)
        return float(np.abs(place[heads] - place[tails]).sum())

    walk = depth_first_order(links, 0, return_predecessors=False)
    candidates = [given, reverse_cuthill_mckee(links, symmetric_mode=True), walk]
    return min((order.astype(int) for order in candidates if len(order) == count), key=stretch)


def partition_agents(order: Array, actors: int, pins: Pins, fixed: bool) -> Partition:
    """Cut `order` into runs of even length, one for each actor.

    Agents with different pins never share an actor. If `actors` is too few for that, more are
    used, unless the number is `fixed`.
    """
    groups: dict[str | None, list[int]] = {}
    for position, agent in enumerate(order):
        groups.setdefault(pins[agent], []).append(position)
    if fixed and actors < len(groups):
        raise InputError(
            f"The agents are pinned to {len(groups)} places, so they need that many actors."
        )
    shares = dict.fromkeys(groups, 1)
    if len(groups) == 1:
        shares = dict.fromkeys(groups, actors)
    while sum(shares.values()) < actors:
        shares[max(groups, key=lambda pin: len(groups[pin]) / shares[pin])] += 1
    owner, worker = np.empty(len(order), int), 0
    for pin, positions in groups.items():
        for run in np.array_split(positions, shares[pin]):
            owner[run] = worker
            worker += 1
    return Partition(order, owner)
