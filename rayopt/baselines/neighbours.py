"""All that a discrete-time method may see: its agents' own costs, and what their links deliver."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayopt.costs import Cost
from rayopt.errors import InputError, require_count, require_positive
from rayopt.networks.faults import LinkFaults, uniform
from rayopt.numerics.arrays import Array
from rayopt.numerics.lasso import soft_threshold
from rayopt.runtime.rounds import Links, Rounds, Team

# Streams of random numbers. Link faults have those below 2.
_UNIFORM = 2
_COIN = 3
_BATCH = 4


class LocalCosts(Protocol):
    """The costs of the agents here. Arrays have a row for each agent."""

    costs: Sequence[Cost]
    names: Sequence[str]
    gradient_calls: int
    inner_calls: Array  # each agent's further gradients

    def gradient(self, x: Array) -> Array: ...
    def hessian(self, x: Array) -> Array: ...
    def curvature(self, x: Array) -> Array: ...
    def prox(self, point: Array, steps: Array, start: Array) -> Array: ...
    def without_l1(self) -> "tuple[LocalCosts, Array]": ...
    def each(self, action: Callable[[int], Array], shape: tuple[int, ...], /) -> list[Array]: ...
    def solved(self, solve: Callable[[int], Array], /) -> Array: ...


class Mixing(NamedTuple):
    """What the driver works out about a baseline's graph; for a switching one, about its mean."""

    gap: float  # λ₂(I − W)
    stable: float  # see `Baseline.stable_step`
    largest: float = 2.0  # λ_N(I − W)
    diameter: int = 0  # filled in only by a method that needs it


class Conditions(NamedTuple):
    faults: LinkFaults = LinkFaults()
    seed: int = 0
    dwell: int = 1  # rounds for which each graph of a switching network stays


@dataclass
class LinkState:
    """What faulty links hold, keyed by graph and by exchange within an iteration. NaN is a gap."""

    rounds: int = 0
    heard: dict[str, Array] = field(default_factory=dict)  # per edge
    in_flight: dict[str, list[Array]] = field(default_factory=dict)
    down: dict[str, Array] = field(default_factory=dict)  # per edge: whether it is losing messages


def _by_edge(links: Links) -> Links:
    """The same links, indexing a table that has a row for each agent and then for each edge."""
    agents, edges = len(links.fanout), len(links.senders)
    return replace(links, senders=agents + np.arange(edges), table_size=agents + edges)


class Neighbours:
    """A method's view of the agents here. Whatever sends a message is used with `yield from`."""

    def __init__(
        self, team: Team, block: LocalCosts, mixing: Mixing, conditions: Conditions
    ) -> None:
        self.team = team
        self.block = block
        self.mixing = mixing
        self.links = team.links[0]
        self.state = LinkState()
        self.kept: dict[str, Any] = {}  # what set-up has worked out; it is not checkpointed
        self.least = self.most = 0.0  # the extremes of the local curvatures at the start
        self.pooled_least = 0.0  # the least curvature of the mean cost
        self.awake = np.ones(len(team), bool)
        self.graph = 0
        self._conditions = conditions
        self._faults = LinkFaults()
        self._iteration = self._exchanges = 0
        self._draws: Counter[int] = Counter()  # from each stream, in this iteration

    def begin(self, iteration: int) -> None:
        """Start an iteration: choose its graph and who is awake. Links fail only from here on."""
        faults, seed, dwell = self._conditions
        if iteration:  # the first goes on from the draws of `start` and `setup`
            self._draws.clear()
        self._iteration, self._exchanges, self._faults = iteration, 0, faults
        self.graph = self.state.rounds // dwell % len(self.team.links)
        self.links = (self._faulty_links if faults.one_sided else self.team.links)[self.graph]
        if faults.sleep:
            self.awake = faults.awake(seed, iteration, self.team.ids)

    @cached_property
    def _faulty_links(self) -> list[Links]:
        return list(map(_by_edge, self.team.links))

    @cached_property
    def _split(self) -> tuple[LocalCosts, Array]:
        return self.block.without_l1()

    def gradient(self, x: Array, batch: Sequence[Array] | None = None) -> Array:
        """The gradient of each agent's cost at its row of x, leaving out any L1 term.

        With a `batch`, it is the unbiased estimate from those rows, and counts as their share of a
        whole gradient.
        """
        smooth = self._split[0]
        if batch is None:
            self.block.gradient_calls += 1
            return smooth.gradient(x)
        sizes = np.array([len(rows) for rows in batch])
        self.block.inner_calls += sizes / np.maximum(self._row_counts, 1)
        scales = self._row_counts / np.maximum(sizes, 1)

        def estimate(i: int) -> Array:
            return smooth.costs[i].batch_gradient(x[i], batch[i], scales[i])

        return np.array(smooth.each(estimate, x.shape[1:]))

    def hessian(self, x: Array) -> Array:
        """The d×d Hessian of each agent's cost at its row of x. It counts as one gradient."""
        self.block.gradient_calls += 1
        return self._split[0].hessian(x)

    def shrink(self, x: Array, step: float) -> Array:
        """The proximal step of the L1 terms alone."""
        return soft_threshold(x, step * self._split[1])

    def prox(self, point: Array, step: float | Array, start: Array) -> Array:
        """The proximal step of each agent's whole cost; `start` is a guess at it."""
        return self.block.prox(point, np.full(len(point), step), start)

    def _next_draw(self, stream: int) -> tuple[int, ...]:
        """A key that no other draw of the run has. A resumed run makes the same ones."""
        earlier = self._draws[stream]
        self._draws[stream] += 1
        return (self._iteration, stream, earlier) if earlier else (self._iteration, stream)

    def random(self, width: int) -> Array:
        """Fresh uniform numbers in (0, 1), `width` for each agent, whatever the placement."""
        entries = self.team.ids[:, None] * width + np.arange(width)
        return uniform(self._conditions.seed, self._next_draw(_UNIFORM), entries)

    def coin(self, chance: float) -> bool:
        """A fresh toss, True with this chance. All agents see the same, from the seed alone."""
        require_positive("A coin's chance", chance, zero=True)
        if chance > 1:
            raise InputError(f"A coin's chance is a probability, so it cannot be {chance:g}.")
        return bool(uniform(self._conditions.seed, self._next_draw(_COIN), np.zeros(1))[0] < chance)

    def batch(self, size: int) -> list[Array]:
        """A fresh minibatch for `gradient`: `size` different rows of each agent, or all it has."""
        require_count("A minibatch's size", size)
        key = [self._conditions.seed, *self._next_draw(_BATCH)]
        batch = []
        for agent, count in zip(self.team.ids.tolist(), self._row_counts, strict=True):
            random = np.random.default_rng(np.random.SeedSequence(key, spawn_key=(agent,)))
            batch.append(np.sort(random.choice(count, min(size, count), replace=False)))
        return batch

    @cached_property
    def _row_counts(self) -> Array:
        counts = [cost.row_count for cost in self._split[0].costs]
        if None in counts:
            raise InputError(
                f"The cost of {self.block.names[counts.index(None)]} has no rows to draw a "
                "minibatch from. On a table, give the method's class `minibatches = True`, and "
                "absorb no effects. Otherwise use costs.LeastSquares, Logistic or Huber."
            )
        return np.array(counts)

    def hear(
        self, *blocks: Array, size: int | None = None, held: bool = True
    ) -> Rounds[list[Array]]:
        """Send the blocks in one round; get each as a table that `links.senders` indexes.

        `size` is a compressed message's, in bytes. In the place of a message that does not come
        stands the last that did, or zero if not `held`.
        """
        faults = self._faults
        rows = faults.quantize(np.hstack(blocks))
        who = self.awake if faults.sleep else None
        table, fresh = yield from self.team.exchange(rows, self.graph, len(blocks), who, size)
        if faults.one_sided:
            table = np.vstack([rows, self._delivered(table, fresh, held)])
        self.state.rounds += 1
        self._exchanges += 1
        return np.hsplit(table, np.cumsum([block.shape[1] for block in blocks[:-1]], dtype=int))

    def _delivered(self, table: Array, fresh: Array | None, held: bool) -> Array:
        state, faults, seed = self.state, self._faults, self._conditions.seed
        links, graph = self.team.links[self.graph], str(self.graph)
        key = f"{graph} {self._exchanges} {table.shape[1]}"
        rows = faults.disturb(table[links.senders], seed, state.rounds, links.edges)
        down = faults.down(seed, state.rounds, links.edges, state.down.get(graph))
        state.down[graph] = down
        rows[down if fresh is None else down | ~fresh[links.senders]] = np.nan
        queue = state.in_flight[key] = [*state.in_flight.get(key, []), rows]
        rows = queue.pop(0) if len(queue) > math.ceil(faults.delay) else np.nan * rows
        missing = np.isnan(rows) | ~self.awake[links.receivers, None]
        if not held:
            return np.where(missing, 0.0, rows)
        rows = state.heard[key] = np.where(missing, state.heard.get(key, np.nan), rows)
        return np.where(np.isnan(rows), table[links.receivers], rows)

    def laplacian(self, *blocks: Array, **how: Any) -> Rounds[list[Array]]:
        """(I − W) applied to each block. The keywords are those of `hear`."""
        tables = yield from self.hear(*blocks, **how)
        return [self.links.laplacian(self.links.differences(table)) for table in tables]

    def mix(self, block: Array) -> Rounds[Array]:
        """W applied to a block."""
        return block - (yield from self.laplacian(block))[0]
